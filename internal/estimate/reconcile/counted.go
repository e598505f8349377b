package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// countedSize is for a flow in the flow sample, which every point counted exactly.
func (v *View) countedSize(e *evidence) Size {
	most, sum := e.Count.most, e.Count.sum
	if e.Hits.Count < e.Hits.Seen { // some of its packets are in the range by one clock only
		most *= e.Hits.Count / e.Hits.Seen
	}
	s := Size{Packets: interval.Figure{Value: most}, source: estimate.FromAROMA, Samples: math.Inf(1), repeats: e.Repeats}
	switch {
	case sum == most && !e.Count.mirrored && e.doubt == doubt{}:
		s.source = estimate.FromExact
	case e.split:
		s.Packets.Value = sum
	case sum == most || e.Count.whole && e.Hits.Count == 0 && !e.Repeats:
	case e.Hits.Count == 0 || !e.hitsShowPath(most):
		s.Packets.Above = sum - most
	case math.Abs(e.Hits.copies*most-e.Hits.Count*sum) < 0.5: // every hit agrees that it passed whole
	case e.serial && e.Count.equal: // the counters say that it passed whole, and the hits that it did not
		s.Packets.Above = sum - most
	default:
		copies, variance := e.Hits.meanCopies(0.5, v.PacketScale.Chance)
		value := min(max(most, sum/copies), sum)
		s.Packets = interval.Figure{Value: value, Variance: value * value * variance / (copies * copies)}
		// If the busiest point saw it all, chance can only err upwards, and over many flows that adds up.
		if excess := value - most; excess < 3*math.Sqrt(s.Packets.Variance) {
			s.Packets.Below = excess
		}
	}
	// What it has beyond the busiest point's count has the other points' lengths.
	s.Bytes = s.Packets.Times(interval.Figure{Value: e.Count.length})
	if beyond := sum - e.Count.most; beyond > 0 {
		length := e.Count.otherBytes / beyond
		s.Bytes.Value += max(0, s.Packets.Value-e.Count.most) * (length - e.Count.length)
		s.Bytes.Above, s.Bytes.Below = s.Packets.Above*length, s.Packets.Below*length
	}
	s.Bytes.Value = math.Round(s.Bytes.Value)
	unsure := e.Hits.doubtShare()
	if unsure.add(e.mirrorDoubt); unsure != (doubt{}) {
		s.allow(unsure)
		s.source = estimate.FromAROMA
	}
	if !v.IsExact {
		v.unmerge(&s, v.countedMerging(e, &s))
	}
	s.allow(e.doubt)
	return s
}
