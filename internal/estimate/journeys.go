package estimate

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// journeys puts each sampled packet's sightings in the order in which it travelled.
type journeys struct {
	*survey
	ways   [][]*sighting // by sample; nil for one that loops
	routes [][]int       // of points
	route  []int         // by sample; -1 for one that loops
	weight []float64     // by sample: the packets that it stands for
	// guessed are the routes with a point that tells neither TTL nor time.
	guessed map[int]bool
	// clipped are the routes that are only what the range's edges have left of longer ones.
	clipped map[int]bool

	// level is, for two points with no router between, the difference of their stamps that parts the two directions.
	level   map[pointPair]float64
	offsets map[pointPair][]clockFit
	windows [][2]int64 // when each point measured, in Unix microseconds
	heard   [][]int64  // the times of each point's sightings, in order
}

// loopFall is more routers in a row than one mirror shows.
const loopFall = 8

func (s *sample) loops() bool {
	return slices.ContainsFunc(s.seen, func(seen sighting) bool { return seen.Fallen >= loopFall && seen.Mirrored >= loopFall/2 })
}

// single is for a sighting of one packet, whose time is therefore that packet's.
func (s *sighting) single() bool { return s.packets == 1 && s.Frames == uint64(1+s.Mirrored+s.Echoes) }

func (s *survey) trace() *journeys {
	n := len(s.samples)
	j := &journeys{survey: s, ways: make([][]*sighting, n), route: make([]int, n), weight: make([]float64, n), guessed: map[int]bool{}}
	j.findWindows()
	j.findLevels()
	volumes, numbers := j.volumesByClass(), map[string]int{}
	for flow := range s.files {
		votes := j.votes(&s.files[flow])
		for _, i := range s.files[flow].samples {
			taken := &s.samples[i]
			if j.route[i], j.weight[i] = -1, s.hitOf(taken).count/s.packetScale.Chance; taken.loops() || len(taken.seen) == 0 {
				continue
			}
			for k := range taken.seen {
				j.ways[i] = append(j.ways[i], &taken.seen[k])
			}
			guessed := len(taken.seen) > 1 && slices.ContainsFunc(taken.seen, taken.hasNoPlace)
			if guessed {
				j.guessOrder(j.ways[i], volumes[j.classOf(flow)])
			} else {
				slices.SortStableFunc(j.ways[i], func(a, b *sighting) int { return compareOnTheWay(a, b, votes) })
			}
			j.route[i] = j.number(j.ways[i], numbers)
			j.guessed[j.route[i]] = guessed
		}
	}
	j.fitClocks()
	j.findClipped()
	return j
}

// hasNoPlace reports whether neither a TTL nor a time orders a sighting among the packet's others.
func (s *sample) hasNoPlace(seen sighting) bool {
	return !seen.Described || !seen.Timed && slices.ContainsFunc(s.seen, func(other sighting) bool { return other.point != seen.point && other.TTL == seen.TTL })
}

func (j *journeys) findClipped() {
	edge := min(250*time.Millisecond, j.end.Sub(j.start)/10).Microseconds()
	inside := map[int]bool{}
	for i, route := range j.route {
		if route >= 0 {
			first := j.ways[i][0]
			inside[route] = inside[route] || !first.Timed || first.First > j.start.UnixMicro()+edge && first.First < j.end.UnixMicro()-edge
		}
	}
	j.clipped = map[int]bool{}
	for flow := range j.files {
		samples := j.files[flow].samples
		for _, i := range samples {
			if route := j.route[i]; route >= 0 && !inside[route] && !j.clipped[route] {
				j.clipped[route] = slices.ContainsFunc(samples, func(k int) bool {
					return inside[j.route[k]] && !slices.ContainsFunc(j.routes[route], func(point int) bool { return j.samples[k].at(point) == nil })
				})
			}
		}
	}
}

func compareOnTheWay(a, b *sighting, votes map[pointPair]int) int {
	return cmp.Or(cmp.Compare(b.TTL, a.TTL), votes[pointPair{b.point, a.point}]-votes[pointPair{a.point, b.point}], cmp.Compare(a.point, b.point))
}

func (j *journeys) number(way []*sighting, numbers map[string]int) int {
	var name []byte
	for _, seen := range way {
		name = binary.AppendUvarint(name, uint64(seen.point))
	}
	number, known := numbers[string(name)]
	if !known {
		route := make([]int, len(way))
		for i, seen := range way {
			route[i] = seen.point
		}
		number, numbers[string(name)], j.routes = len(j.routes), len(j.routes), append(j.routes, route)
	}
	return number
}

func (j *journeys) findWindows() {
	j.windows, j.heard = slices.Repeat([][2]int64{{math.MaxInt64, 0}}, len(j.points)), make([][]int64, len(j.points))
	for i := range j.tapList {
		if tap, point := &j.tapList[i], j.pointOf[i]; point >= 0 {
			first, last := max(tap.Since, tap.First, j.start.UnixMicro()), cmp.Or(max(tap.Until, tap.Last), j.end.UnixMicro())
			j.windows[point] = [2]int64{min(j.windows[point][0], first), max(j.windows[point][1], last)}
		}
	}
	for i := range j.samples {
		for _, seen := range j.samples[i].seen {
			j.heard[seen.point] = append(j.heard[seen.point], seen.First)
		}
	}
	for _, times := range j.heard {
		slices.Sort(times)
	}
}

// eachLevelPair visits two timed sightings of one packet that have the same TTL, the lower point first.
func (j *journeys) eachLevelPair(d *dossier, visit func(pair pointPair, gap float64)) {
	for _, i := range d.samples {
		seen := j.samples[i].seen[:min(len(j.samples[i].seen), maxPaired)]
		for x := range seen {
			for y := range seen {
				if a, b := &seen[x], &seen[y]; a.point < b.point && a.TTL == b.TTL && a.Timed && b.Timed {
					visit(pointPair{a.point, b.point}, float64(b.First-a.First))
				}
			}
		}
	}
}

// findLevels compares the two directions of conversations: whatever the clocks, one has the larger differences.
func (j *journeys) findLevels() {
	type extremes struct{ least, most float64 }
	gaps := func(flow int) (byPair map[pointPair]extremes) {
		j.eachLevelPair(&j.files[flow], func(pair pointPair, gap float64) {
			e, known := byPair[pair]
			if !known {
				if e = (extremes{gap, gap}); byPair == nil {
					byPair = map[pointPair]extremes{}
				}
			}
			byPair[pair] = extremes{min(e.least, gap), max(e.most, gap)}
		})
		return byPair
	}
	candidates := map[pointPair][]extremes{}
	for flow := range j.files {
		key := &j.flows[flow].key
		back, found := j.index[packet.Key{Src: key.Dst, Dst: key.Src, SrcPort: key.DstPort, DstPort: key.SrcPort, Proto: key.Proto}]
		if !found || back <= flow || j.files[flow].repeating || j.files[back].repeating {
			continue
		}
		answers := gaps(back)
		for pair, there := range gaps(flow) {
			if answer, known := answers[pair]; known {
				candidates[pair] = append(candidates[pair], extremes{min(there.most, answer.most), max(there.least, answer.least)})
			}
		}
	}
	j.level = make(map[pointPair]float64, len(candidates))
	for pair, list := range candidates { // each bounds it from both sides; a few may be wrong
		slices.SortFunc(list, func(a, b extremes) int { return cmp.Compare(b.least, a.least) })
		below := list[len(list)/10].least
		slices.SortFunc(list, func(a, b extremes) int { return cmp.Compare(a.most, b.most) })
		if above := list[len(list)/10].most; below > 0 || above < 0 {
			j.level[pair] = (below + above) / 2
		}
	}
}

// votes counts, for two points with one TTL, how many of a flow's packets were at the first one first.
func (j *journeys) votes(d *dossier) (votes map[pointPair]int) {
	j.eachLevelPair(d, func(pair pointPair, gap float64) {
		if votes == nil {
			votes = map[pointPair]int{}
		}
		if gap > j.level[pair] {
			votes[pair]++
		} else if gap < j.level[pair] {
			votes[pointPair{pair.b, pair.a}]++
		}
	})
	return votes
}

// class is flows that pass the same points, and likely in one direction.
type class struct {
	points    uint64 // a hash
	ascending bool
}

func (j *journeys) classOf(flow int) class {
	key := &j.flows[flow].key
	c := class{ascending: slices.Compare(key.Src[:], key.Dst[:]) < 0}
	for _, w := range j.files[flow].witnesses {
		c.points += rng.Mix(uint64(w.point) + 1)
	}
	return c
}

// volumesByClass serves where nothing else tells the order: packets only get fewer on their way.
func (j *journeys) volumesByClass() map[class]map[int]float64 {
	volumes := map[class]map[int]float64{}
	if !slices.ContainsFunc(j.points, func(p point) bool { return p.findings.Examined < p.counters.Packets() }) {
		return volumes
	}
	for flow := range j.files {
		d, c := &j.files[flow], j.classOf(flow)
		if volumes[c] == nil {
			volumes[c] = map[int]float64{}
		}
		for _, w := range d.witnesses {
			volumes[c][w.point] += map[bool]float64{true: w.frames, false: w.samples / j.packetScale.Chance}[d.counted]
		}
	}
	return volumes
}

// guessOrder sorts by volume, and then puts the sightings that have a TTL in their own order, in their places.
func (j *journeys) guessOrder(way []*sighting, volumes map[int]float64) {
	slices.SortFunc(way, func(a, b *sighting) int {
		return cmp.Or(cmp.Compare(volumes[b.point], volumes[a.point]), cmp.Compare(a.point, b.point))
	})
	described := slices.DeleteFunc(slices.Clone(way), func(seen *sighting) bool { return !seen.Described })
	slices.SortStableFunc(described, func(a, b *sighting) int { return cmp.Compare(b.TTL, a.TTL) })
	for i, seen := range way {
		if seen.Described {
			way[i], described = described[0], described[1:]
		}
	}
}

func (j *journeys) labels(route []int) []string {
	labels := make([]string, len(route))
	for i, point := range route {
		labels[i] = j.points[point].label
	}
	return labels
}

// inTime lists a flow's samples that do not loop, by when they were first seen. One that started
// further on is placed by its time at a point of the others, as far as the clocks are known.
func (j *journeys) inTime(flow int) []int {
	samples := slices.DeleteFunc(slices.Clone(j.files[flow].samples), func(i int) bool { return j.route[i] < 0 })
	if len(samples) > 1 {
		reference := j.ways[slices.MaxFunc(samples, func(a, b int) int { return len(j.ways[a]) - len(j.ways[b]) })][0].point
		slices.SortStableFunc(samples, func(a, b int) int { return cmp.Compare(j.timeAt(a, reference), j.timeAt(b, reference)) })
	}
	return samples
}

// timeAt is when a point saw a sample, or would have, by its own clock.
func (j *journeys) timeAt(sample, point int) int64 {
	if seen := j.samples[sample].at(point); seen != nil {
		return seen.First
	}
	first := j.ways[sample][0]
	return first.First + int64(j.usualGap(first.point, point))
}

// usualRoute is the one that most of a flow's samples took, or nil.
func (j *journeys) usualRoute(key packet.Key) []string {
	flow, found := j.index[key]
	if !found {
		return nil
	}
	counts, best := map[int]int{}, -1
	for _, i := range j.files[flow].samples {
		if route := j.route[i]; route >= 0 {
			if counts[route] += len(j.routes[route]); best < 0 || counts[route] > counts[best] {
				best = route
			}
		}
	}
	if best < 0 {
		return nil
	}
	return j.labels(j.routes[best])
}
