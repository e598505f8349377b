package paths

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
)

// RouteChange is flows that have left one route for another.
type RouteChange struct {
	From []string `json:"from"`
	To   []string `json:"to"`
	// At is when the first of them was seen on the new route. Packets have taken it since.
	At      time.Time         `json:"at"`
	Packets interval.Estimate `json:"packets"`
}

// move gathers the flows that have been on two routes.
type move struct {
	RouteChange
	size            size
	moved, shuffled float64 // flows whose routes follow one another, and flows whose routes alternate
	surprise        float64 // how unlikely the first is by chance
}

// stage is a run of a flow's samples on one route.
type stage struct {
	taps    []string
	samples []int // nil in the range before
	count   float64
}

// within reports whether a route is an unbroken part of another, as that of a lost packet is.
func within(part, whole []string) bool {
	at := slices.Index(whole, part[0])
	return at >= 0 && at+len(part) <= len(whole) && slices.Equal(part, whole[at:at+len(part)])
}

// earlier gives the route that a flow took last in the range before, with how many of its samples did.
func (t *tracer) earlier(flow int) (last stage) {
	if t.before == nil {
		return last
	}
	past, found := t.before.Index[t.Evidence[flow].Key]
	if !found || t.before.Files[past].Repeating {
		return last
	}
	for _, i := range t.before.inTime(past) {
		switch taps := t.before.labels(t.before.routes[t.before.route[i]]); {
		case slices.Equal(taps, last.taps):
			last.count++
		case last.taps == nil || !within(taps, last.taps):
			last = stage{taps: taps, count: 1}
		}
	}
	return last
}

// compareRoutes takes a flow's samples in order.
func (t *tracer) compareRoutes(flow int, samples []int) {
	before, routes := t.earlier(flow), map[int][]string{}
	for _, i := range samples {
		if routes[t.route[i]] == nil {
			routes[t.route[i]] = t.labels(t.routes[t.route[i]])
		}
	}
	if len(routes) == 1 && before.taps != nil {
		t.noteEnd(routes[t.route[samples[0]]], before.taps, samples)
	}
	if len(routes) < 2 && before.taps == nil || t.Files[flow].Repeating {
		return
	}
	var stages []stage
	if before.taps != nil {
		stages = append(stages, before)
	}
	wholes := append(slices.Collect(maps.Values(routes)), before.taps)
	unordered := t.unorderedEpochs(samples)
	for _, i := range samples {
		taps := routes[t.route[i]]
		if t.clipped[t.route[i]] || unordered[t.epochOf(i)] || slices.ContainsFunc(wholes, func(whole []string) bool { return len(whole) > len(taps) && within(taps, whole) }) {
			continue
		}
		if len(stages) == 0 || !slices.Equal(stages[len(stages)-1].taps, taps) {
			stages = append(stages, stage{taps: taps})
		}
		last := &stages[len(stages)-1]
		last.samples, last.count = append(last.samples, i), last.count+1
	}
	for k := 1; k < len(stages); k++ {
		t.addMove(stages[k-1], stages[k], len(stages))
	}
}

func (t *tracer) epochOf(sample int) int64 { return t.ways[sample][0].First / t.Epoch.Microseconds() }

// unorderedEpochs are those in which a flow had two routes, and a switch without a clock leaves open which came first.
func (t *tracer) unorderedEpochs(samples []int) map[int64]bool {
	untimed, unordered := map[int64]int{}, map[int64]bool{}
	for _, i := range samples {
		if !t.ways[i][0].Timed {
			untimed[t.epochOf(i)] = t.route[i]
		}
	}
	for _, i := range samples {
		if route, found := untimed[t.epochOf(i)]; found && route != t.route[i] {
			unordered[t.epochOf(i)] = true
		}
	}
	return unordered
}

// noteEnd is for a flow whose samples all have one route. It may stop short of where it used to go.
func (t *tracer) noteEnd(now, before []string, samples []int) {
	if len(now) >= len(before) || !slices.Equal(now, before[:len(now)]) {
		return
	}
	near := t.ways[samples[0]][len(now)-1].Point
	if d := &t.Files[t.Samples[samples[0]].Flow]; len(d.Witnesses) > len(now) || d.Repeating { // something further on has counted it
		return
	}
	far := slices.IndexFunc(t.Points, func(p reconcile.Point) bool { return p.Label == before[len(now)] })
	if far < 0 { // a number of its own, for a tap that saw nothing
		far = -1 - slices.IndexFunc(t.before.Points, func(p reconcile.Point) bool { return p.Label == before[len(now)] })
	}
	h := t.hop(reconcile.Pair{A: near, B: far})
	for _, i := range samples {
		if h.to = before[len(now)]; t.picks[i] {
			h.ended = append(h.ended, t.ways[i][len(now)-1].First)
		}
	}
}

func (t *tracer) addMove(from, to stage, stages int) {
	const mostStages = 3 // there and back
	name := [2]string{fmt.Sprintf("%q", from.taps), fmt.Sprintf("%q", to.taps)}
	if t.moves[name] == nil {
		t.moves[name] = &move{RouteChange: RouteChange{From: from.taps, To: to.taps}}
	}
	m := t.moves[name]
	if stages > mostStages {
		m.shuffled += 1 / float64(stages)
		return
	}
	orders := func(n float64) float64 { logarithm, _ := math.Lgamma(n + 1); return logarithm }
	m.moved, m.surprise = m.moved+1, m.surprise+orders(from.count+to.count)-orders(from.count)-orders(to.count)-math.Log(2)
	for _, i := range to.samples {
		if at := moment(t.ways[i][0].First); t.picks[i] {
			if t.addSample(&m.size, i); m.At.IsZero() || at.Before(m.At) {
				m.At = at
			}
		}
	}
}

// isTapsDoing is for two routes of which one lacks only taps that may have missed packets, or did not measure throughout.
func (t *tracer) isTapsDoing(a, b []string) bool {
	if len(a) < len(b) {
		a, b = b, a
	}
	faulty := func(label string) bool {
		point := slices.IndexFunc(t.Points, func(p reconcile.Point) bool { return p.Label == label })
		since, until := t.Measured()
		const late = int64(time.Second / time.Microsecond)
		return t.measuredUntil(label) < until-late || point >= 0 && (t.unclean(point) || t.windows[point][0] > since+late)
	}
	return slices.Equal(b, slices.DeleteFunc(slices.Clone(a), func(label string) bool { return !slices.Contains(b, label) && faulty(label) }))
}

func (t *tracer) routeChanges() []RouteChange {
	const oneInAMillion = 14
	changes := []RouteChange{}
	for name, m := range t.moves {
		back := cmp.Or(t.moves[[2]string{name[1], name[0]}], &move{})
		// Flows that are balanced packet by packet move both ways as often, and most of them many times.
		oneWay := m.moved-back.moved > 4*math.Sqrt(m.moved+back.moved)
		if (oneWay || m.surprise > oneInAMillion*math.Max(1, m.moved/2)) && m.moved > 3*m.shuffled && m.size.Samples > 0 && !within(m.From, m.To) && !t.isTapsDoing(m.From, m.To) {
			m.Packets = m.size.Packets.Estimate()
			changes = append(changes, m.RouteChange)
		}
	}
	slices.SortFunc(changes, func(a, b RouteChange) int {
		return cmp.Or(cmp.Compare(b.Packets.Value, a.Packets.Value), slices.Compare(a.From, b.From), slices.Compare(a.To, b.To))
	})
	return changes[:min(len(changes), MaxPaths)]
}
