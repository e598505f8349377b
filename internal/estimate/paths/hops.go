package paths

import (
	"cmp"
	"maps"
	"slices"
)

// hop is the way from one point to the next.
type hop struct {
	pair
	// needed are the points that must be able to tell of a sample: the two, and those that some packets pass
	// between them. Any of those that would cost most of the samples is skipped instead.
	needed, skipped []int
	chance          float64
	guessed         bool
	legs            []leg
	clocks          []clockFit
}

// leg is a flow on a hop.
type leg struct {
	flow *flow
	pair      // the hop's, or the reverse where both directions are one hop
	past bool // it crossed only in the range before
}

// eachPair visits the places of any two sightings of each sample, the earlier first.
func (n *network) eachPair(visit func(s *sample, points pair, i, j int)) {
	for _, f := range n.flows {
		for _, s := range f.samples {
			for j := 1; j < len(s.seen) && !s.loops; j++ {
				for i := range j {
					visit(s, pair{s.seen[i].point, s.seen[j].point}, i, j)
				}
			}
		}
	}
}

func (n *network) findHops() map[pair]*hop {
	hops := map[pair]*hop{}
	n.eachPair(func(s *sample, points pair, i, j int) {
		if j == i+1 && !s.clipped && hops[points] == nil {
			hops[points] = &hop{pair: points}
		}
	})
	between := map[pair][]int{}
	n.eachPair(func(s *sample, points pair, i, j int) {
		for _, seen := range s.seen[i+1 : j] {
			if hops[points] != nil && !slices.Contains(between[points], seen.point) {
				between[points] = append(between[points], seen.point)
			}
		}
	})
	for points, h := range hops {
		n.chooseNeeded(h, between[points])
	}
	n.eachPair(func(s *sample, points pair, i, j int) {
		h := hops[points]
		if h == nil || !h.skips(s.seen[i+1:j]) || !n.canTell(h.needed, s) {
			return
		}
		h.guessed = h.guessed || s.guessed
		if len(h.legs) == 0 || h.legs[len(h.legs)-1].flow != s.flow {
			h.legs = append(h.legs, leg{flow: s.flow, pair: points})
		}
	})
	maps.DeleteFunc(hops, func(_ pair, h *hop) bool { return len(h.legs) == 0 })
	n.fitClocks(hops)
	return hops
}

func (n *network) chooseNeeded(h *hop, between []int) {
	slices.Sort(between)
	h.needed = []int{h.from, h.to}
	alone := n.chanceAt(h.needed...)
	for _, p := range between {
		if muchSharper*n.chanceAt(h.from, h.to, p) <= alone {
			h.skipped = append(h.skipped, p)
		} else {
			h.needed = append(h.needed, p)
		}
	}
	h.chance = n.chanceAt(h.needed...)
}

func (h *hop) skips(way []sighting) bool {
	return !slices.ContainsFunc(way, func(seen sighting) bool { return !slices.Contains(h.skipped, seen.point) })
}

// addPastLegs adds the flows that crossed a hop in the range before, and now go no further than its near point.
func (n *network) addPastLegs(hops map[pair]*hop, past *network) {
	latest := map[leg]int64{} // when each flow last crossed from each near point
	taken := map[leg]*hop{}
	var order []leg
	for _, old := range sortedHops(past.findHops()) {
		near := n.pointNamed(past.points[old.from].Label)
		for _, l := range old.legs {
			start := leg{flow: n.byKey[l.flow.key], pair: pair{from: near}}
			if start.flow == nil || near < 0 || old.guessed {
				continue
			}
			if taken[start] == nil {
				order = append(order, start)
			}
			if at := l.lastCrossed(); at > latest[start] {
				latest[start], taken[start] = at, old
			}
		}
	}
	for _, l := range order {
		old := taken[l]
		l.to, l.past = n.pointNamed(past.points[old.to].Label), true
		if l.to < 0 || slices.Contains(l.flow.points(), l.to) {
			continue
		}
		if hops[l.pair] == nil {
			hops[l.pair] = &hop{pair: l.pair}
			n.chooseNeeded(hops[l.pair], n.pointsNamed(past.labels(old.skipped)))
		}
		hops[l.pair].legs = append(hops[l.pair].legs, l)
	}
}

func (n *network) pointsNamed(labels []string) (points []int) {
	for i, p := range n.points {
		if slices.Contains(labels, p.Label) {
			points = append(points, i)
		}
	}
	return points
}

func (l leg) lastCrossed() (at int64) {
	for _, s := range l.flow.samples {
		if near := s.find(l.from); near >= 0 && s.find(l.to) >= 0 {
			at = max(at, s.seen[near].at)
		}
	}
	return at
}

func sortedHops(hops map[pair]*hop) []*hop {
	return slices.SortedFunc(maps.Values(hops), func(a, b *hop) int { return cmp.Or(a.from-b.from, a.to-b.to) })
}

// mergeUnordered makes one hop of the two directions, where it is a guess which packets took which.
func mergeUnordered(hops map[pair]*hop) {
	for _, h := range sortedHops(hops) {
		back := hops[h.reversed()]
		if h.from < h.to && back != nil && h.guessed && back.guessed {
			h.legs = append(h.legs, back.legs...)
			delete(hops, back.pair)
		}
	}
}
