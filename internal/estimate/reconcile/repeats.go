package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
)

// Packets that share an identity are sampled all or none. A flow of them is mostly absent from the
// packet sample, whose silence then says nothing of its size.

// service is what flows that repeat packets tend to have in common.
type service struct {
	kind kind
	port uint16
}

func serviceOf(key *packet.Key) service { return service{kindOf(key), min(key.SrcPort, key.DstPort)} }

// tooFewHits reports whether the packet sample is too poor in some traffic for chance to explain it.
func (v *View) tooFewHits(packets interval.Figure, samples float64) bool {
	chance := v.PacketScale.Chance
	expected := packets.Value * chance
	found := samples + 0.5 // a count stands for all up to the next
	if found >= expected {
		return false
	}
	// The root of a Poisson count's deviance is nearly normal, even for a count of none.
	deviance := 2 * (expected - found + found*math.Log(found/expected))
	dispersion := 1 - chance + expected*packets.Variance/(packets.Value*packets.Value)
	return math.Sqrt(deviance) > interval.BeyondChance*math.Sqrt(dispersion)
}

// serviceSum is what a service's flows show together.
type serviceSum struct {
	packets          interval.Figure // of the flows that do not seem to repeat
	hits             float64
	sizes, squares   float64 // of the flows that do
	repeating, plain int     // flows that are known to be so
	repeats          bool
}

// findRepeats goes by each flow's own evidence, and for a small one by that of its service.
func (s *Survey) findRepeats() {
	services := map[service]*serviceSum{}
	sums := make([]*serviceSum, len(s.Evidence))
	for i := range s.Evidence {
		e := &s.Evidence[i]
		name := serviceOf(&e.Key)
		if services[name] == nil {
			services[name] = new(serviceSum)
		}
		sums[i] = services[name]
		packets, repeatedPicks := s.sizeWithoutHits(&s.Files[i], e)
		// A mirror's two copies can be picked one after the other, but then the packet sample has the flow.
		e.Repeats = e.Hits.squares > 1.5*e.Hits.Count || s.tooFewHits(packets, e.Hits.Samples) || repeatedPicks && e.Hits.Singles == 0
		sums[i].add(e, packets)
	}
	for _, sum := range services {
		mostDo := sum.repeating >= 2 && 2*sum.repeating > sum.plain && sum.sizes > sum.packets.Value/2
		sum.repeats = mostDo || sum.hits < 0.7*sum.packets.Value*s.PacketScale.Chance && s.tooFewHits(sum.packets, sum.hits)
	}
	for i, sum := range sums {
		e := &s.Evidence[i]
		e.clumping = s.Rate
		if sum.sizes > 0 {
			e.clumping = min(sum.squares/sum.sizes, s.Rate)
		}
		e.Repeats = e.Repeats || sum.repeats && e.Hits.Singles < interval.WellSampled
		s.Repeating = s.Repeating || e.Repeats
	}
}

func (sum *serviceSum) add(e *Evidence, packets interval.Figure) {
	if e.Repeats {
		size := max(packets.Value, e.Hits.least)
		sum.repeating++
		sum.sizes += size
		sum.squares += size * size
		return
	}
	sum.hits += e.Hits.Samples
	sum.packets.Add(packets)
	if e.Hits.Singles >= interval.WellSampled/2 {
		sum.plain++
	}
}

// sizeWithoutHits errs on the low side. It also reports whether picks often had the identity of the one before.
func (s *Survey) sizeWithoutHits(d *Dossier, e *Evidence) (packets interval.Figure, repeatedPicks bool) {
	counted, covered := 0.0, 0.0
	for i := range d.Witnesses {
		if w := &d.Witnesses[i]; !w.dropped {
			copies, _ := s.CopiesAt(w)
			counted = max(counted, w.Frames/copies)
			covered += w.tally.picks * s.Points[w.Point].rate * s.Points[w.Point].cover / copies
			repeatedPicks = repeatedPicks || w.tally.repeats > 0 && interval.WellSampled*w.tally.repeats >= w.tally.picks
		}
	}
	if counted > 0 {
		return interval.Figure{Value: counted}, repeatedPicks
	}
	packets.Value = min(covered, e.Picks*s.Rate)
	packets.Variance = s.noise.variance(packets.Value)
	if e.Picks < 2 { // one pick may be any tiny flow's
		packets.Variance = packets.Value * s.Rate
	}
	return packets, repeatedPicks
}
