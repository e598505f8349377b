package distinct

import (
	"math"
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// stratum is the sizes of flows with about as many sampled packets. The flow sample ignores sizes, so
// those that it holds are a fair sample of the others (post-stratification).
type stratum struct{ held, unheld []interval.Figure }

// strata are flows of up to 1 sampled packet, of 2 to 3, 4 to 7 and 8 to 15, and those that have enough to size themselves.
type strata [5]stratum

// stratify keeps flows that repeat packets apart, because they have fewer samples for their size.
func stratify(v *reconcile.View, filter *traffic.Filter, matching bool) (plain, repeating strata) {
	during := v.Period()
	for i := range v.Evidence {
		e := &v.Evidence[i]
		if e.Vanished || (filter.OfKey(&e.Key, during) == traffic.Yes) != matching {
			continue
		}
		samples := e.Hits.Count
		if v.Chosen != estimate.FromAROMA {
			samples += e.Picks
		}
		level := min(bits.Len(uint(samples)/2), len(plain)-1)
		s := &plain[level]
		if e.Repeats {
			s = &repeating[level]
		}
		if e.Held {
			s.held = append(s.held, e.Packets)
		} else {
			s.unheld = append(s.unheld, e.Packets)
		}
	}
	return plain, repeating
}

// mass is what flows add to the sums that entropy is made of.
type mass struct {
	packets float64
	logs    float64 // the packets, each times log2 of its flow's size
	others  float64 // the packets of flows that the filter leaves out
}

func (m mass) plus(other mass, times float64) mass {
	return mass{m.packets + times*other.packets, m.logs + times*other.logs, m.others + times*other.others}
}

func (m mass) times(factor float64) mass { return mass{}.plus(m, factor) }

func (m mass) all() float64 { return m.packets + m.others }

// noiseIn is by how much the noise in a size raises its logs, and makes sizes look less even than they are (Miller and Madow).
func noiseIn(size interval.Figure) float64 {
	return min(size.Variance/max(size.Value, 1), size.Value) / (2 * math.Ln2)
}

func massOf(size interval.Figure) mass {
	packets := max(size.Value, 1)
	return mass{packets: packets, logs: max(0, packets*math.Log2(packets)-noiseIn(size))}
}

// slope is the mass of one more packet in a flow.
func slope(size interval.Figure) mass {
	return mass{packets: 1, logs: math.Log2(max(size.Value, 1)) + math.Log2E}
}

// sums are the mass of many flows, with its errors.
type sums struct {
	mass
	errors []mass // one standard deviation of each independent error
	doubts []mass // how far it can move for reasons other than chance
	// leeway is the packets in those doubts.
	leeway interval.Leeway
}

// sumFlows takes the flows that the filter leaves out too, since only all together have a known total.
func sumFlows(v *reconcile.View, filter *traffic.Filter) *sums {
	s := new(sums)
	for _, matching := range []bool{false, true} {
		s.leaveOut()
		plain, repeating := stratify(v, filter, matching)
		s.addStrata(&plain, v.FlowScale.Chance)
		s.addStrata(&repeating, v.FlowScale.Chance)
	}
	// Even where all flows that were seen are alike, one that was not may differ.
	s.addScatter(massOf(interval.Figure{Value: unseenFlow(v)}), min(1, 1/v.FlowScale.Chance-1))
	return s
}

// leaveOut turns all that has been added so far into other packets.
func (s *sums) leaveOut() {
	s.mass, s.doubts = mass{others: s.all()}, nil
	for i, e := range s.errors {
		s.errors[i] = mass{others: e.all()}
	}
}

// addStrata takes the chance that the flow sample holds a flow.
func (s *sums) addStrata(all *strata, chance float64) {
	first, last := &all[0], &all[len(all)-1]
	s.addFlows(last.held, 1)
	s.addFlows(last.unheld, 1)
	var second mass
	for level := len(all) - 2; level > 0; level-- {
		second = s.addSeen(&all[level])
	}
	// Most flows of the first stratum have not been seen, so only the flow sample can count them.
	others := 1/chance - 1
	s.addFlows(first.held, 1+others)
	for _, size := range first.held {
		s.addScatter(massOf(size), others)
	}
	// It may hold none of the largest among them, which are like those of the second, and about as many.
	s.addScatter(second, min(others, float64(len(all[1].unheld))))
}

// addSeen takes a stratum whose flows have all been seen, and returns its mean flow. The sizes of
// unheld flows may be high by luck (the winner's curse), so together they count only as one held flow.
func (s *sums) addSeen(of *stratum) (mean mass) {
	trust := 1 / float64(len(of.held)+1)
	others := trust * float64(len(of.unheld))
	held := s.addFlows(of.held, 1+others)
	unheld := s.addFlows(of.unheld, trust)
	mean = held.plus(unheld, 1).times(1 / max(1, float64(len(of.held)+len(of.unheld))))
	for _, size := range of.held {
		s.addScatter(massOf(size).plus(mean, -1), others)
	}
	if others > 0 {
		s.addScatter(unheld.times(1/others).plus(mean, -1), others)
	}
	// Luck has added between nothing and one sample to each, so half a sample goes, give or take as much.
	var luck mass
	for _, size := range of.unheld {
		luck = luck.plus(slope(size), trust*noiseIn(size)*math.Ln2)
	}
	s.mass = s.plus(luck, -1)
	s.errors = append(s.errors, luck)
	return mean
}

// addFlows lets each flow stand for so many, and returns what it added.
func (s *sums) addFlows(flows []interval.Figure, weight float64) (added mass) {
	for _, size := range flows {
		added = added.plus(massOf(size), weight)
		perPacket := slope(size).times(weight)
		if size.Variance > 0 {
			s.errors = append(s.errors, perPacket.times(math.Sqrt(size.Variance)), mass{logs: weight * math.Sqrt2 * noiseIn(size)})
		}
		if size.Below+size.Above > 0 {
			s.doubts = append(s.doubts, perPacket.times(-size.Below), perPacket.times(size.Above))
			s.leeway.Add(interval.Leeway{Below: size.Below, Above: size.Above}.Times(weight))
		}
	}
	s.mass = s.plus(added, 1)
	return added
}

// addScatter is the error of letting a flow stand for so many others, if it differs by so much from what is expected.
func (s *sums) addScatter(difference mass, others float64) {
	if others > 0 {
		s.errors = append(s.errors, difference.times(math.Sqrt(others*(others+1))))
	}
}
