package paths

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/packet"
)

// journeys puts each sampled packet's sightings in the order in which it travelled.
type journeys struct {
	*reconcile.Survey
	ways   [][]*reconcile.Sighting // by sample; nil for one that loops
	routes [][]int                 // of points
	route  []int                   // by sample; -1 for one that loops
	weight []float64               // by sample: the packets that it stands for
	// guessed are the routes with a point that tells neither TTL nor time.
	guessed map[int]bool
	// clipped are the routes that are only what the range's edges have left of longer ones.
	clipped map[int]bool

	// level is, for two points with no router between, the difference of their stamps that parts the two directions.
	level   map[reconcile.Pair]float64
	offsets map[reconcile.Pair][]clockFit
	windows [][2]int64 // when each point measured, in Unix microseconds
	heard   [][]int64  // the times of each point's sightings, in order
}

func trace(s *reconcile.Survey) *journeys {
	n := len(s.Samples)
	j := &journeys{Survey: s, ways: make([][]*reconcile.Sighting, n), route: make([]int, n), weight: make([]float64, n), guessed: map[int]bool{}}
	j.findWindows()
	j.findLevels()
	volumes, numbers := j.volumesByClass(), map[string]int{}
	for flow := range s.Files {
		votes := j.votes(&s.Files[flow])
		for _, i := range s.Files[flow].Samples {
			taken := &s.Samples[i]
			if j.route[i], j.weight[i] = -1, s.HitOf(taken).Count/s.PacketScale.Chance; taken.Loops() || len(taken.Seen) == 0 {
				continue
			}
			for k := range taken.Seen {
				j.ways[i] = append(j.ways[i], &taken.Seen[k])
			}
			guessed := len(taken.Seen) > 1 && slices.ContainsFunc(taken.Seen, taken.HasNoPlace)
			if guessed {
				j.guessOrder(j.ways[i], volumes[j.classOf(flow)])
			} else {
				slices.SortStableFunc(j.ways[i], func(a, b *reconcile.Sighting) int { return compareOnTheWay(a, b, votes) })
			}
			j.route[i] = j.number(j.ways[i], numbers)
			j.guessed[j.route[i]] = guessed
		}
	}
	j.fitClocks()
	j.findClipped()
	return j
}

func (j *journeys) findClipped() {
	edge := min(250*time.Millisecond, j.To.Sub(j.From)/10).Microseconds()
	inside := map[int]bool{}
	for i, route := range j.route {
		if route >= 0 {
			first := j.ways[i][0]
			inside[route] = inside[route] || !first.Timed || first.First > j.From.UnixMicro()+edge && first.First < j.To.UnixMicro()-edge
		}
	}
	j.clipped = map[int]bool{}
	for flow := range j.Files {
		samples := j.Files[flow].Samples
		for _, i := range samples {
			if route := j.route[i]; route >= 0 && !inside[route] && !j.clipped[route] {
				j.clipped[route] = slices.ContainsFunc(samples, func(k int) bool {
					return inside[j.route[k]] && !slices.ContainsFunc(j.routes[route], func(point int) bool { return j.Samples[k].At(point) == nil })
				})
			}
		}
	}
}

func compareOnTheWay(a, b *reconcile.Sighting, votes map[reconcile.Pair]int) int {
	return cmp.Or(cmp.Compare(b.TTL, a.TTL), votes[reconcile.Pair{A: b.Point, B: a.Point}]-votes[reconcile.Pair{A: a.Point, B: b.Point}], cmp.Compare(a.Point, b.Point))
}

func (j *journeys) number(way []*reconcile.Sighting, numbers map[string]int) int {
	var name []byte
	for _, seen := range way {
		name = binary.AppendUvarint(name, uint64(seen.Point))
	}
	number, known := numbers[string(name)]
	if !known {
		route := make([]int, len(way))
		for i, seen := range way {
			route[i] = seen.Point
		}
		number, numbers[string(name)], j.routes = len(j.routes), len(j.routes), append(j.routes, route)
	}
	return number
}

func (j *journeys) findWindows() {
	j.windows, j.heard = slices.Repeat([][2]int64{{math.MaxInt64, 0}}, len(j.Points)), make([][]int64, len(j.Points))
	for i := range j.Taps {
		if tap, point := &j.Taps[i], j.PointOf[i]; point >= 0 {
			first, last := max(tap.Since, tap.First, j.From.UnixMicro()), cmp.Or(max(tap.Until, tap.Last), j.To.UnixMicro())
			j.windows[point] = [2]int64{min(j.windows[point][0], first), max(j.windows[point][1], last)}
		}
	}
	for i := range j.Samples {
		for _, seen := range j.Samples[i].Seen {
			j.heard[seen.Point] = append(j.heard[seen.Point], seen.First)
		}
	}
	for _, times := range j.heard {
		slices.Sort(times)
	}
}

// eachLevelPair visits two timed sightings of one packet that have the same TTL, the lower point first.
func (j *journeys) eachLevelPair(d *reconcile.Dossier, visit func(pair reconcile.Pair, gap float64)) {
	for _, i := range d.Samples {
		seen := j.Samples[i].Seen[:min(len(j.Samples[i].Seen), reconcile.MaxPaired)]
		for x := range seen {
			for y := range seen {
				if a, b := &seen[x], &seen[y]; a.Point < b.Point && a.TTL == b.TTL && a.Timed && b.Timed {
					visit(reconcile.Pair{A: a.Point, B: b.Point}, float64(b.First-a.First))
				}
			}
		}
	}
}

// findLevels compares the two directions of conversations: whatever the clocks, one has the larger differences.
func (j *journeys) findLevels() {
	type extremes struct{ least, most float64 }
	gaps := func(flow int) (byPair map[reconcile.Pair]extremes) {
		j.eachLevelPair(&j.Files[flow], func(pair reconcile.Pair, gap float64) {
			e, known := byPair[pair]
			if !known {
				if e = (extremes{gap, gap}); byPair == nil {
					byPair = map[reconcile.Pair]extremes{}
				}
			}
			byPair[pair] = extremes{min(e.least, gap), max(e.most, gap)}
		})
		return byPair
	}
	candidates := map[reconcile.Pair][]extremes{}
	for flow := range j.Files {
		key := &j.Evidence[flow].Key
		back, found := j.Index[packet.Key{Src: key.Dst, Dst: key.Src, SrcPort: key.DstPort, DstPort: key.SrcPort, Proto: key.Proto}]
		if !found || back <= flow || j.Files[flow].Repeating || j.Files[back].Repeating {
			continue
		}
		answers := gaps(back)
		for pair, there := range gaps(flow) {
			if answer, known := answers[pair]; known {
				candidates[pair] = append(candidates[pair], extremes{min(there.most, answer.most), max(there.least, answer.least)})
			}
		}
	}
	j.level = make(map[reconcile.Pair]float64, len(candidates))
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
func (j *journeys) votes(d *reconcile.Dossier) (votes map[reconcile.Pair]int) {
	j.eachLevelPair(d, func(pair reconcile.Pair, gap float64) {
		if votes == nil {
			votes = map[reconcile.Pair]int{}
		}
		if gap > j.level[pair] {
			votes[pair]++
		} else if gap < j.level[pair] {
			votes[reconcile.Pair{A: pair.B, B: pair.A}]++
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
	key := &j.Evidence[flow].Key
	c := class{ascending: slices.Compare(key.Src[:], key.Dst[:]) < 0}
	for _, w := range j.Files[flow].Witnesses {
		c.points += rng.Mix(uint64(w.Point) + 1)
	}
	return c
}

// volumesByClass serves where nothing else tells the order: packets only get fewer on their way.
func (j *journeys) volumesByClass() map[class]map[int]float64 {
	volumes := map[class]map[int]float64{}
	if !slices.ContainsFunc(j.Points, func(p reconcile.Point) bool { return p.Findings.Examined < p.Counters.Packets() }) {
		return volumes
	}
	for flow := range j.Files {
		d, c := &j.Files[flow], j.classOf(flow)
		if volumes[c] == nil {
			volumes[c] = map[int]float64{}
		}
		for _, w := range d.Witnesses {
			volumes[c][w.Point] += map[bool]float64{true: w.Frames, false: w.Samples / j.PacketScale.Chance}[d.Counted]
		}
	}
	return volumes
}

// guessOrder sorts by volume, and then puts the sightings that have a TTL in their own order, in their places.
func (j *journeys) guessOrder(way []*reconcile.Sighting, volumes map[int]float64) {
	slices.SortFunc(way, func(a, b *reconcile.Sighting) int {
		return cmp.Or(cmp.Compare(volumes[b.Point], volumes[a.Point]), cmp.Compare(a.Point, b.Point))
	})
	described := slices.DeleteFunc(slices.Clone(way), func(seen *reconcile.Sighting) bool { return !seen.Described })
	slices.SortStableFunc(described, func(a, b *reconcile.Sighting) int { return cmp.Compare(b.TTL, a.TTL) })
	for i, seen := range way {
		if seen.Described {
			way[i], described = described[0], described[1:]
		}
	}
}

func (j *journeys) labels(route []int) []string {
	labels := make([]string, len(route))
	for i, point := range route {
		labels[i] = j.Points[point].Label
	}
	return labels
}

// inTime lists a flow's samples that do not loop, by when they were first seen. One that started
// further on is placed by its time at a point of the others, as far as the clocks are known.
func (j *journeys) inTime(flow int) []int {
	samples := slices.DeleteFunc(slices.Clone(j.Files[flow].Samples), func(i int) bool { return j.route[i] < 0 })
	if len(samples) > 1 {
		reference := j.ways[slices.MaxFunc(samples, func(a, b int) int { return len(j.ways[a]) - len(j.ways[b]) })][0].Point
		slices.SortStableFunc(samples, func(a, b int) int { return cmp.Compare(j.timeAt(a, reference), j.timeAt(b, reference)) })
	}
	return samples
}

// timeAt is when a point saw a sample, or would have, by its own clock.
func (j *journeys) timeAt(sample, point int) int64 {
	if seen := j.Samples[sample].At(point); seen != nil {
		return seen.First
	}
	first := j.ways[sample][0]
	return first.First + int64(j.usualGap(first.Point, point))
}

// usualRoute is the one that most of a flow's samples took, or nil.
func (j *journeys) usualRoute(key packet.Key) []string {
	flow, found := j.Index[key]
	if !found {
		return nil
	}
	counts, best := map[int]int{}, -1
	for _, i := range j.Files[flow].Samples {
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
