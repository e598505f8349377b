package reconcile

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// findTails is for packets that were on their way from one point to the next when the epoch began. The epoch before
// has counted them already. Each sample gets the chance that it is such a tail, from how many of the packets at its
// first point had been seen elsewhere long enough before.
func (s *Survey) findTails() {
	if len(s.Points) < 2 || len(s.skews) > 0 { // weighEdges has dealt with those
		return
	}
	delays, entering := make([][]int64, len(s.Points)), make([]float64, len(s.Points))
	for i := range s.Samples {
		seen := s.Samples[i].Seen // in order of time
		if !s.Samples[i].isTimed() {
			continue
		}
		for j := 1; j < len(seen); j++ {
			delays[seen[j].Point] = append(delays[seen[j].Point], seen[j].First-seen[j-1].First)
		}
	}
	for _, list := range delays {
		slices.Sort(list)
	}
	slowerThan := func(first *Sighting) float64 {
		quicker, _ := slices.BinarySearch(delays[first.Point], first.First-s.From.UnixMicro()+1)
		return float64(len(delays[first.Point]) - quicker)
	}
	for i := range s.Samples {
		if taken := &s.Samples[i]; taken.isTimed() { // what may be a tail is no sign that packets enter there
			first := &taken.Seen[0]
			entering[first.Point] += 1 - slowerThan(first)/float64(max(1, len(delays[first.Point])))
		}
	}
	for i := range s.Samples {
		if taken := &s.Samples[i]; taken.isTimed() {
			slower := slowerThan(&taken.Seen[0])
			taken.tail = slower / max(1, slower+entering[taken.Seen[0].Point])
		}
	}
}

// allowTails is for a flow's hits that may be tails. If one is, so are the others, so their errors add up.
func (z *sizer) allowTails(s *Size, skipEdges bool) {
	deviation := 0.0
	for _, at := range z.d.Samples {
		if taken := &z.Samples[at]; !skipEdges || !z.atEdge(taken) {
			deviation += math.Sqrt(taken.tail*(1-taken.tail)) * taken.hit.Count / z.PacketScale.Chance
		}
	}
	if deviation > 0 {
		z.addVariance(s, deviation*deviation)
	}
}

func (s *sample) isTimed() bool {
	return len(s.Seen) > 0 && !slices.ContainsFunc(s.Seen, func(seen Sighting) bool { return !seen.Timed || !seen.Single() })
}

// atEdge reports whether a sample is near enough to the epoch's ends for another point to have it in another epoch.
func (s *Survey) atEdge(taken *sample) bool {
	margin := int64(interval.FarClock * float64(s.Epoch.Microseconds()))
	return taken.isTimed() && (taken.Seen[0].First < s.From.UnixMicro()+margin || taken.Seen[0].First > s.To.UnixMicro()-margin)
}

// settleEdges is for a counted flow that passes several points in a row. Their counts differ by what crossed the epoch's ends
// between them, so the larger count would be too high, epoch after epoch. It hands the flow to the point that comes first, unless
// the hits show that one to have missed packets, and returns as doubt a difference too small for them to explain.
// It reports whether all points are in that row.
func (z *sizer) settleEdges() (unsure doubt, inRow bool) {
	head := &z.measures[0]
	for i := 1; i < len(z.measures); i++ {
		m := &z.measures[i]
		if m.head != &z.measures[0] || !z.sawSamePackets(z.d, head.Witness, m.Witness) {
			return unsure, false
		}
		surplus := head.packets.Value - m.packets.Value
		if surplus <= 0 || !z.mayComeBefore(m.Witness, head.Witness) {
			continue
		}
		edge, inner := z.loneHits(head.Witness, m.Witness)
		small := sameFor(interval.Leeway{Below: 1}).times(surplus, surplus*head.bytes.Value/head.packets.Value)
		unseen := surplus <= interval.Unseen(z.hitUnit())
		switch {
		case unseen && (m.Samples == 0 || head.Samples == 0): // nothing tells which comes first
			unsure.widen(small)
		case unseen && edge == 0: // if the surplus came another way, its hits make up for it
			unsure.widen(doubt{interval.Leeway{Above: small.packets.Below}, interval.Leeway{Above: small.bytes.Below}})
			head.part, m.part, head = 0, 1, m
		case edge > 0 && inner == 0:
			head.part, m.part, head = 0, 1, m
		}
	}
	return unsure, true
}

// mayComeBefore goes by the TTL. Between equals any order will do that is the same in every epoch.
func (z *sizer) mayComeBefore(a, b *Witness) bool {
	switch {
	case a.Samples == 0 || b.Samples == 0:
		return true
	case a.ttl == b.ttl:
		return z.Points[a.Point].Label < z.Points[b.Point].Label
	}
	return a.ttl > b.ttl
}

// loneHits counts the flow's hits that one point has and another lacks.
func (z *sizer) loneHits(has, lacks *Witness) (edge, inner int) {
	for _, at := range z.d.Samples {
		switch taken := &z.Samples[at]; {
		case taken.At(has.Point) == nil || taken.At(lacks.Point) != nil:
		case z.atEdge(taken):
			edge++
		default:
			inner++
		}
	}
	return edge, inner
}
