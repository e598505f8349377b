package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// amounts are packets and bytes.
type amounts [2]float64

func (s *Size) figures() [2]*interval.Figure { return [2]*interval.Figure{&s.Packets, &s.Bytes} }

// isKnown is for a flow whose only doubt is one that the totals share.
func (s *Size) isKnown() bool {
	return s.Packets.Variance == 0 && s.Packets.Above <= s.shared.packets.Above && s.Packets.Below <= s.shared.packets.Below
}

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
		switch {
		case e.Vanished || d.Counted && (e.isKnown() || e.Repeats && !s.mirrors):
			all.addValues(&e.Size)
			s.takeOut(d, left)
			continue
		case e.Repeats && len(s.Points) > 1 && e.sure == 1:
			all.addValues(&e.Size)
			s.takeOut(d, left)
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

func (s *Survey) takeOut(d *Dossier, left []amounts) {
	for i := range d.Witnesses {
		w := &d.Witnesses[i]
		own := amounts{w.Frames, w.bytes}
		if w.Frames == 0 {
			own = amounts{w.tally.packets, w.tally.bytes}
		}
		left[w.Point][0] -= own[0]
		left[w.Point][1] -= own[1]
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
	lack := amounts{taken.hit.Count, taken.hit.bytes}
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
	for i := range s.Points {
		p := &s.Points[i]
		if p.Mtu == 0 && p.Findings.Surplus == 0 && !s.disputed && len(s.skews) == 0 && s.TwiceShare == 0 {
			least = max(least, float64(p.Counters.Packets()))
		}
	}
	return least, float64(s.Summed.Packets())
}

// fit makes sizes add up to the total. Each takes a part of the difference in proportion to its variance (generalised least
// squares), so a large flow that lost its slot gets what the counted ones leave.
func fit(count int, sizeAt func(int) *Size, total *Size) {
	const rounds = 4 // for the parts that some sizes had no room for
	for which, goal := range total.figures() {
		for range rounds {
			if !fitOnce(count, sizeAt, which, goal) {
				break
			}
		}
	}
}

func fitOnce(count int, sizeAt func(int) *Size, which int, goal *interval.Figure) (again bool) {
	gap := goal.Value
	for i := range count {
		gap -= sizeAt(i).figures()[which].Value
	}
	slack := 0.0
	for i := range count {
		slack += sizeAt(i).slack(which, gap)
	}
	if math.Abs(gap) < 1e-3 || slack == 0 {
		return false
	}
	// A difference beyond chance is traffic that the evidence has missed, and may belong to any flow or none.
	unexplained := max(0, 1-interval.BeyondChance*math.Sqrt(slack+goal.Variance)/math.Abs(gap))
	for i := range count {
		s := sizeAt(i)
		f := s.figures()[which]
		least, most := s.limits(which)
		step := max(least, min(most, f.Value+gap*s.slack(which, gap)/slack)) - f.Value
		f.Value += step
		if step > 0 {
			f.Above, f.Below = max(f.Above-step, min(f.Above, s.sharedOf(which).Above)), f.Below+max(unexplained*step, min(step, f.Above-s.sharedOf(which).Above))
		} else {
			f.Below, f.Above = max(f.Below+step, min(f.Below, s.sharedOf(which).Below)), f.Above+max(-unexplained*step, min(-step, f.Below-s.sharedOf(which).Below))
		}
	}
	return true
}

func (s *Size) sharedOf(which int) interval.Leeway {
	return [2]interval.Leeway{s.shared.packets, s.shared.bytes}[which]
}

// slack is a size's variance, and that of an even spread over its own leeway towards the gap.
func (s *Size) slack(which int, gap float64) float64 {
	f := s.figures()[which]
	least, most := s.limits(which)
	leeway := f.Above - s.sharedOf(which).Above
	if gap < 0 {
		leeway = f.Below - s.sharedOf(which).Below
	}
	if gap < 0 && f.Value <= least || gap > 0 && f.Value >= most {
		return 0
	}
	return f.Variance + leeway*leeway/3
}

func (s *Size) limits(which int) (least, most float64) {
	const shortestFrame = 20 // an IP header
	if which == 1 {
		return min(s.Bytes.Value, shortestFrame*s.Packets.Value), math.Inf(1)
	}
	return min(s.Packets.Value, max(s.least, 1)), s.most
}
