package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// countedSize is for a flow in the flow sample, which every point counted exactly.
func (v *View) countedSize(e *evidence) size {
	most, sum := e.count.most, e.count.sum
	if e.hits.count < e.hits.seen { // some of its packets are in the range by one clock only
		most *= e.hits.count / e.hits.seen
	}
	s := size{packets: interval.Figure{Value: most}, source: FromAROMA, samples: math.Inf(1), repeats: e.repeats}
	switch {
	case sum == most && !e.count.mirrored && e.doubt == doubt{}:
		s.source = FromExact
	case e.split:
		s.packets.Value = sum
	case sum == most || e.count.whole && e.hits.count == 0 && !e.repeats:
	case e.hits.count == 0 || !e.hitsShowPath(most):
		s.packets.Above = sum - most
	case math.Abs(e.hits.copies*most-e.hits.count*sum) < 0.5: // every hit agrees that it passed whole
	case e.serial && e.count.equal: // the counters say that it passed whole, and the hits that it did not
		s.packets.Above = sum - most
	default:
		copies, variance := e.hits.meanCopies(0.5, v.packetScale.Chance)
		value := min(max(most, sum/copies), sum)
		s.packets = interval.Figure{Value: value, Variance: value * value * variance / (copies * copies)}
		// If the busiest point saw it all, chance can only err upwards, and over many flows that adds up.
		if excess := value - most; excess < 3*math.Sqrt(s.packets.Variance) {
			s.packets.Below = excess
		}
	}
	// What it has beyond the busiest point's count has the other points' lengths.
	s.bytes = s.packets.Times(interval.Figure{Value: e.count.length})
	if beyond := sum - e.count.most; beyond > 0 {
		length := e.count.otherBytes / beyond
		s.bytes.Value += max(0, s.packets.Value-e.count.most) * (length - e.count.length)
		s.bytes.Above, s.bytes.Below = s.packets.Above*length, s.packets.Below*length
	}
	s.bytes.Value = math.Round(s.bytes.Value)
	unsure := e.hits.doubtShare()
	if unsure.add(e.mirrorDoubt); unsure != (doubt{}) {
		s.allow(unsure)
		s.source = FromAROMA
	}
	if !v.exact {
		v.unmerge(&s, v.countedMerging(e, &s))
	}
	s.allow(e.doubt)
	return s
}
