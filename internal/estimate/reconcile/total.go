package reconcile

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// amounts are packets and bytes.
type amounts [2]float64

func (s *Size) figures() [2]*interval.Figure { return [2]*interval.Figure{&s.Packets, &s.Bytes} }

// total sizes the network. Counted flows add up one by one. The rest is a share of what they leave of each point's
// exact counters, plus the hits for what those shares miss, which is far tighter than the sum of the flows' estimates.
func (s *Survey) total(flows []Evidence) (all Size) {
	left := make([]amounts, len(s.Points))
	for i := range s.Points {
		left[i] = amounts{float64(s.Points[i].Counters.Packets()), float64(s.Points[i].Counters.IPBytes)}
	}
	var summed, rest Size
	for i := range flows {
		d, e := &s.Files[i], &flows[i]
		all.addShared(e.shared)
		if s.countsByItself(d, e) {
			all.addValues(&e.Size)
			s.takeOut(d, left, &all)
			continue
		}
		summed.addValues(&e.Size)
		for _, at := range d.Samples {
			s.addUncovered(&rest, &s.Samples[at], e)
		}
	}
	s.addCovered(&rest, left)
	for i, f := range all.figures() {
		byCounters, byFlows := *rest.figures()[i], *summed.figures()[i]
		if byCounters.Variance > byFlows.Variance && byFlows.Variance > 0 {
			byCounters = byFlows
		}
		f.Add(byCounters)
	}
	all.least, all.most = s.bounds()
	all.keepPossible()
	return all
}

func (s *Size) addValues(other *Size) {
	s.Packets.Add(interval.Figure{Value: other.Packets.Value, Variance: other.Packets.Variance})
	s.Bytes.Add(interval.Figure{Value: other.Bytes.Value, Variance: other.Bytes.Variance})
}

// countsByItself must not turn on whether a flow has hits, or too few would be left to stand for the rest.
func (s *Survey) countsByItself(d *Dossier, e *Evidence) bool {
	switch {
	case !d.Counted:
		return e.Repeats && s.takesAnOddPath(d, e)
	case !slices.ContainsFunc(d.Witnesses, func(w Witness) bool { return s.Points[w.Point].copiesSome() }):
		return e.Repeats || !e.loose
	}
	// Only its hits tell whether a mirror copies it.
	return !e.loose && e.Hits.Count > 0 && (e.Repeats || e.Packets.Value*s.PacketScale.Chance >= interval.WellSampled)
}

// takesAnOddPath reports whether the points' covers are wrong for a large flow that has no hits to make up for that.
func (s *Survey) takesAnOddPath(d *Dossier, e *Evidence) bool {
	if e.sure < 1 || len(s.Points) == 1 {
		return false
	}
	covered := 0.0
	for i := range d.Witnesses {
		covered += d.Witnesses[i].own()[0] * s.coverOfFrame(d.Witnesses[i].Point)
	}
	packets := e.Packets.Value
	return math.Abs(covered-packets) > interval.BeyondChance*math.Sqrt(2*s.noise.variance(packets)+s.Rate*s.Rate)
}

// own is a point's frames of a flow, as it has counted or picked them.
func (w *Witness) own() amounts {
	if w.Frames > 0 {
		return amounts{w.Frames, w.bytes}
	}
	return amounts{w.tally.packets, w.tally.bytes}
}

// takeOut removes a flow from the points' counters.
func (s *Survey) takeOut(d *Dossier, left []amounts, all *Size) {
	for i := range d.Witnesses {
		w := &d.Witnesses[i]
		left[w.Point][0] -= w.own()[0]
		left[w.Point][1] -= w.own()[1]
		if w.Frames == 0 {
			packets, bytes := w.tally.figures(s.Points[w.Point].noise)
			cover := s.coverOfFrame(w.Point)
			all.Packets.Variance += cover * cover * packets.Variance
			all.Bytes.Variance += cover * cover * bytes.Variance
		}
	}
}

// addCovered adds each point's cover of the frames that are left.
func (s *Survey) addCovered(rest *Size, left []amounts) {
	var sum amounts
	for i := range s.Points {
		p := &s.Points[i]
		frames, bytes := max(0, left[i][0]), max(0, left[i][1])
		rest.Packets.Value += frames * s.coverOfFrame(i)
		rest.Bytes.Value += (bytes - frames*p.cooked) * s.coverOfFrame(i)
		sum[0], sum[1] = sum[0]+frames, sum[1]+bytes
	}
	if len(s.Points) == 1 && !s.mirrors || sum[0] == 0 {
		return
	}
	// A packet on a path that no hit shows adds to the scatter.
	unseen := min(s.hitUnit()/s.PacketScale.Chance, sum[0]*sum[0]/4) * (0.25 + s.coverError)
	length := sum[1] / sum[0]
	rest.Packets.Variance += unseen
	rest.Bytes.Variance += unseen * length * length
	rest.Packets.Value, rest.Bytes.Value = max(0, rest.Packets.Value), max(0, rest.Bytes.Value)
}

func (s *Survey) coverOfFrame(point int) float64 {
	if s.unnamed { // nothing tells the points apart
		return 1 / s.meanCopies
	}
	return s.Points[point].cover / s.Points[point].copies
}

// addUncovered adds what the covers leave out of a hit. A flood counts as a few packets, so that it does not decide the total.
func (s *Survey) addUncovered(rest *Size, taken *sample, e *Evidence) {
	if len(s.Points) == 1 && !s.mirrors {
		return
	}
	chance := s.PacketScale.Chance
	lack := amounts{(1 - taken.tail) * taken.hit.Count, (1 - taken.tail) * taken.hit.bytes}
	if taken.unnamed > 0 {
		lack[0] -= taken.unnamed / s.meanCopies
		lack[1] -= taken.unnamed / s.meanCopies * taken.Length
	}
	for i := range taken.Seen {
		seen := &taken.Seen[i]
		covered := float64(seen.Frames) * s.coverOfFrame(seen.Point)
		lack[0] -= covered
		lack[1] -= covered * (float64(seen.Length) - s.Points[seen.Point].cooked)
	}
	weight := 1 / chance
	if e.Repeats {
		weight = 1 + s.hitUnit()*min(1, interval.WellSampled/max(taken.hit.packets, 1))
	}
	for i, f := range rest.figures() {
		f.Value += weight * lack[i]
		f.Variance += lack[i] * lack[i] * (1 - chance) / (chance * chance)
	}
}

// bounds are what the exact counters allow for the network's packets.
func (s *Survey) bounds() (least, most float64) {
	tails := slices.ContainsFunc(s.Samples, func(taken sample) bool { return taken.tail > 0 })
	for i := range s.Points {
		p := &s.Points[i]
		if p.Mtu == 0 && p.Findings.Surplus == 0 && !tails && !s.disputed && len(s.skews) == 0 && s.TwiceShare == 0 {
			least = max(least, float64(p.Counters.Packets()))
		}
	}
	return least, float64(s.Summed.Packets())
}
