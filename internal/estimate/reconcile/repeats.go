package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Packets that share an identity are sampled all or none. A flow of them is mostly absent from the
// packet sample, whose silence then says nothing of its size.

// service is what flows that repeat packets tend to have in common.
type service struct {
	kind kind
	port uint16
}

func serviceOf(key *packet.Key) service { return service{KindOf(key), min(key.SrcPort, key.DstPort)} }

// tooFewHits reports whether the packet sample is too poor in some traffic for chance to explain it.
func (v *View) tooFewHits(packets interval.Figure, samples float64) bool {
	const deviations = 3.7
	chance := v.PacketScale.Chance
	expected := packets.Value * chance
	// Square roots make a Poisson count's error nearly normal, with variance 1/4.
	variance := (1-chance)/4 + expected*packets.Variance/(4*packets.Value*packets.Value)
	return expected > 0 && math.Sqrt(expected)-math.Sqrt(samples+0.25) > deviations*math.Sqrt(variance)
}

func (s *Survey) findRepeats() {
	type record struct {
		packets          interval.Figure
		samples          float64
		sizes, squares   float64 // of the flows that repeat
		repeating, plain int     // flows that are known to be so
	}
	services := map[service]*record{}
	for i := range s.Evidence {
		e := &s.Evidence[i]
		packets := interval.Figure{Value: e.Count.most}
		if !e.Count.Held {
			copies, _, _ := s.copiesOf(e)
			packets = interval.Figure{Value: e.Seen.Packets / copies}
			if packets.Variance = s.Noise.variance(packets.Value) / copies; e.Seen.Samples < 2*copies { // one sample may be any mouse's
				packets.Variance = packets.Value * s.Noise.Rate
			}
		}
		// A mirror's two copies can be sampled one after the other, but then the packet sample has the flow.
		e.Repeats = e.Hits.squares > 1.5*e.Hits.Count || s.tooFewHits(packets, e.Hits.samples) ||
			e.Seen.repeats > 0 && 8*e.Seen.repeats >= e.Seen.Samples && e.Hits.Singles == 0

		r := services[serviceOf(&e.Key)]
		if r == nil {
			r = &record{}
			services[serviceOf(&e.Key)] = r
		}
		if e.Repeats {
			r.repeating++
			size := max(packets.Value, e.Hits.least)
			r.sizes, r.squares = r.sizes+size, r.squares+size*size
			continue
		}
		if r.samples += e.Hits.samples; e.Hits.Singles >= WellSampled/2 {
			r.plain++
		}
		r.packets.Add(packets)
	}
	s.repeating = map[service]bool{}
	for name, r := range services {
		if r.repeating > 0 || r.samples > 0 {
			s.repeating[name] = r.repeating > 0
		}
	}
	for i := range s.Evidence {
		e := &s.Evidence[i]
		r := services[serviceOf(&e.Key)]
		if e.clumping = s.Noise.Rate; r.sizes > 0 {
			e.clumping = min(r.squares/r.sizes, s.Noise.Rate)
		}
		if !e.Repeats && e.Hits.Singles < WellSampled {
			e.Repeats = r.repeating >= 2 && 2*r.repeating > r.plain && r.sizes > r.packets.Value/2 || r.samples < 0.7*r.packets.Value*s.PacketScale.Chance && s.tooFewHits(r.packets, r.samples)
			if e.Repeats {
				s.repeating[serviceOf(&e.Key)] = true
			}
		}
	}
}

// mayRepeat is for a flow or a group that no sample has.
func (v *View) mayRepeat(key *packet.Key) bool {
	if key.Proto == 0 || key.SrcPort == 0 != (key.DstPort == 0) { // a group
		return v.AnyRepeat()
	}
	repeats, known := v.repeating[serviceOf(key)]
	return repeats || !known && key.Proto != traffic.TCP
}

func (v *View) AnyRepeat() bool {
	for _, repeats := range v.repeating {
		if repeats {
			return true
		}
	}
	return false
}
