package paths

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/packet"
)

// pair is two points.
type pair struct{ from, to int }

func (p pair) reversed() pair { return pair{p.to, p.from} }

// order puts each packet's sightings in the order in which it travelled, and numbers the routes.
func (n *network) order() {
	levels, volumes, numbers := n.findLevels(), n.volumesByClass(), map[string]int32{}
	for _, f := range n.flows {
		votes := f.votes(levels)
		for _, s := range f.samples {
			slices.SortFunc(s.seen, func(a, b sighting) int {
				return cmp.Or(cmp.Compare(b.ttl, a.ttl), votes[pair{b.point, a.point}]-votes[pair{a.point, b.point}], a.point-b.point)
			})
			if s.guessed {
				s.guessOrder(volumes[f])
			}
			s.route = n.number(s.seen, numbers)
		}
		slices.SortStableFunc(f.samples, func(a, b *sample) int { return cmp.Compare(a.seen[0].at, b.seen[0].at) })
	}
	n.findComplete()
	n.findClipped()
}

func (n *network) number(way []sighting, numbers map[string]int32) int32 {
	name := make([]byte, 0, 64)
	for _, seen := range way {
		name = binary.AppendUvarint(name, uint64(seen.point))
	}
	number, known := numbers[string(name)]
	if known {
		return number
	}
	var route []int
	for _, seen := range way {
		route = append(route, seen.point)
	}
	numbers[string(name)] = int32(len(n.routes))
	n.routes = append(n.routes, route)
	return numbers[string(name)]
}

// findComplete supposes that points which share no sample share no traffic.
func (n *network) findComplete() {
	for i, p := range n.points {
		p.neighbours = []int{i}
	}
	for _, route := range n.routes {
		for _, p := range route {
			n.points[p].neighbours = append(n.points[p].neighbours, route...)
		}
	}
	for _, p := range n.points {
		slices.Sort(p.neighbours)
		p.neighbours = slices.Compact(p.neighbours)
		p.routeChance = n.chanceAt(p.neighbours...)
	}
	for _, f := range n.flows {
		for _, s := range f.samples {
			s.complete = n.canTell(n.quietest(s).neighbours, s)
		}
	}
}

// quietest is the point of a sample that knows whole routes best.
func (n *network) quietest(s *sample) *point {
	best := slices.MaxFunc(s.seen, func(a, b sighting) int {
		return cmp.Compare(n.points[a.point].routeChance, n.points[b.point].routeChance)
	})
	return n.points[best.point]
}

// findClipped looks for routes that occur only at the edges of the range, in flows that otherwise pass more points.
func (n *network) findClipped() {
	inside, clipped := map[int32]bool{}, map[int32]bool{}
	atEdge := func(s *sample) bool { return s.seen[0].timed && n.atEdge(s.seen[0].at) }
	for _, f := range n.flows {
		for _, s := range f.samples {
			inside[s.route] = inside[s.route] || s.complete && !atEdge(s)
		}
	}
	for _, f := range n.flows {
		for _, s := range f.samples {
			hasMore := func(other *sample) bool {
				return inside[other.route] && !slices.ContainsFunc(s.seen, func(seen sighting) bool { return other.find(seen.point) < 0 })
			}
			if atEdge(s) && !inside[s.route] && !clipped[s.route] {
				clipped[s.route] = slices.ContainsFunc(f.samples, hasMore)
			}
		}
	}
	for _, f := range n.flows {
		for _, s := range f.samples {
			s.clipped = atEdge(s) && clipped[s.route]
		}
	}
}

// atEdge is for a moment at which a packet may be in the range at one point, and outside it at another.
func (n *network) atEdge(at int64) bool {
	return at < n.survey.From.UnixMicro()+n.margin || at > n.survey.To.UnixMicro()-n.margin
}

// levelGaps lists, for two points with no router between them, how much later the second stamped each packet.
func (f *flow) levelGaps() (gaps map[pair][]float64) {
	for _, s := range f.samples {
		way := s.seen[:min(len(s.seen), reconcile.MaxPaired)]
		for _, a := range way {
			for _, b := range way {
				if a.point >= b.point || a.ttl != b.ttl || !a.timed || !b.timed {
					continue
				}
				if gaps == nil {
					gaps = map[pair][]float64{}
				}
				gaps[pair{a.point, b.point}] = append(gaps[pair{a.point, b.point}], float64(b.at-a.at))
			}
		}
	}
	return gaps
}

// findLevels gives the gap that parts the two directions. Whatever the clocks, one direction of a conversation has the larger gaps.
func (n *network) findLevels() map[pair]float64 {
	floors, ceilings := map[pair][]float64{}, map[pair][]float64{}
	for _, f := range n.flows {
		back := n.byKey[packet.Key{Src: f.key.Dst, Dst: f.key.Src, SrcPort: f.key.DstPort, DstPort: f.key.SrcPort, Proto: f.key.Proto}]
		if back == nil || back.key.Compare(f.key) <= 0 || f.repeats || back.repeats {
			continue
		}
		answers := back.levelGaps()
		for points, gaps := range f.levelGaps() {
			if answers[points] != nil {
				floors[points] = append(floors[points], min(slices.Max(gaps), slices.Max(answers[points])))
				ceilings[points] = append(ceilings[points], max(slices.Min(gaps), slices.Min(answers[points])))
			}
		}
	}
	levels := map[pair]float64{}
	for points := range floors {
		floor, ceiling := quantile(floors[points], 0.9), quantile(ceilings[points], 0.1) // a few may be wrong
		if floor > 0 || ceiling < 0 {
			levels[points] = (floor + ceiling) / 2
		}
	}
	return levels
}

// quantile sorts the values.
func quantile(values []float64, share float64) float64 {
	slices.Sort(values)
	return values[int(share*float64(len(values)))]
}

// votes counts, for two points with one TTL, how many of a flow's packets were at the first one first.
func (f *flow) votes(levels map[pair]float64) map[pair]int {
	gaps := f.levelGaps()
	if gaps == nil {
		return nil
	}
	votes := map[pair]int{}
	for points := range gaps {
		for _, gap := range gaps[points] {
			votes[points] += cmp.Compare(gap, levels[points])
		}
	}
	return votes
}

func (s *sample) hasNoPlace(seen sighting) bool {
	level := func(other sighting) bool { return other.point != seen.point && other.ttl == seen.ttl }
	return !seen.described || !seen.timed && slices.ContainsFunc(s.seen, level)
}

// volumesByClass serves where nothing else tells the order: packets only get fewer on their way. A class is
// the flows that pass the same points, likely in one direction. It has their samples at each point.
func (n *network) volumesByClass() map[*flow]map[int]int {
	byClass, byFlow := map[uint64]map[int]int{}, map[*flow]map[int]int{}
	for _, f := range n.flows {
		guessed := false
		for _, s := range f.samples {
			s.guessed = len(s.seen) > 1 && slices.ContainsFunc(s.seen, s.hasNoPlace)
			guessed = guessed || s.guessed
		}
		if !guessed {
			continue
		}
		points := f.points()
		class := setOf(points) + uint64(slices.Compare(f.key.Src[:], f.key.Dst[:]))
		if byClass[class] == nil {
			byClass[class] = map[int]int{}
		}
		byFlow[f] = byClass[class]
		for _, s := range f.samples {
			for _, seen := range s.seen {
				if n.canTell(points, s) {
					byClass[class][seen.point]++
				}
			}
		}
	}
	return byFlow
}

// points lists those that hold a sample of the flow.
func (f *flow) points() (points []int) {
	for _, s := range f.samples {
		for _, seen := range s.seen {
			if !slices.Contains(points, seen.point) {
				points = append(points, seen.point)
			}
		}
	}
	return points
}

// setOf hashes points without their order.
func setOf(points []int) (hash uint64) {
	for _, p := range points {
		hash += rng.Mix(uint64(p) + 1)
	}
	return hash
}

// guessOrder sorts by volume. The sightings that have a TTL keep their order among themselves.
func (s *sample) guessOrder(volumes map[int]int) {
	slices.SortFunc(s.seen, func(a, b sighting) int { return cmp.Or(volumes[b.point]-volumes[a.point], a.point-b.point) })
	described := slices.DeleteFunc(slices.Clone(s.seen), func(seen sighting) bool { return !seen.described })
	slices.SortStableFunc(described, func(a, b sighting) int { return cmp.Compare(b.ttl, a.ttl) })
	for i := range s.seen {
		if s.seen[i].described {
			s.seen[i], described = described[0], described[1:]
		}
	}
}
