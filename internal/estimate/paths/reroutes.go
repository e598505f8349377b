package paths

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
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
	size            interval.Figure
	moved, shuffled float64 // flows whose routes follow one another, and flows whose routes alternate
	surprise        float64 // minus the logarithm of the chance that balancing gives the first
}

// stage is a run of a flow's samples on one route.
type stage struct {
	taps    []string
	samples []*sample
}

// within reports whether a route is an unbroken part of another, as that of a lost packet is.
func within(part, whole []string) bool {
	at := slices.Index(whole, part[0])
	return at >= 0 && at+len(part) <= len(whole) && slices.Equal(part, whole[at:at+len(part)])
}

// stages goes on from an earlier one, if there is one. It leaves out the routes of lost packets.
func (n *network) stages(f *flow, earlier []stage) []stage {
	routes, epoch := map[int32][]string{}, n.survey.Epoch.Microseconds()
	untimed, unordered := map[int64]int32{}, map[int64]bool{} // without a clock, two routes in one epoch have no order
	samples := slices.DeleteFunc(slices.Clone(f.samples), func(s *sample) bool { return !s.complete || s.clipped || s.loops })
	var wholes [][]string
	for _, s := range samples {
		if routes[s.route] == nil {
			routes[s.route] = n.labels(n.routes[s.route])
			wholes = append(wholes, routes[s.route])
		}
		if !s.seen[0].timed {
			untimed[s.seen[0].at/epoch] = s.route
		}
	}
	for _, s := range samples {
		if route, found := untimed[s.seen[0].at/epoch]; found && route != s.route {
			unordered[s.seen[0].at/epoch] = true
		}
	}
	stages := slices.Clone(earlier)
	for _, last := range earlier {
		wholes = append(wholes, last.taps)
	}
	for _, s := range samples {
		taps := routes[s.route]
		if unordered[s.seen[0].at/epoch] || slices.ContainsFunc(wholes, func(whole []string) bool { return len(whole) > len(taps) && within(taps, whole) }) {
			continue
		}
		if len(stages) == 0 || !slices.Equal(stages[len(stages)-1].taps, taps) {
			stages = append(stages, stage{taps: taps})
		}
		last := &stages[len(stages)-1]
		last.samples = append(last.samples, s)
	}
	return stages
}

func (t *tracer) findMoves() map[[2]string]*move {
	moves := map[[2]string]*move{}
	for _, f := range t.flows {
		var earlier []stage
		if t.past != nil && t.past.byKey[f.key] != nil && !t.past.byKey[f.key].repeats {
			earlier = t.past.stages(t.past.byKey[f.key], nil)
			earlier = earlier[max(0, len(earlier)-1):]
		}
		if f.repeats || len(earlier)+len(f.samples) < 2 {
			continue
		}
		stages := t.stages(f, earlier)
		for i := 1; i < len(stages); i++ {
			name := [2]string{fmt.Sprintf("%q", stages[i-1].taps), fmt.Sprintf("%q", stages[i].taps)}
			moves[name] = cmp.Or(moves[name], &move{RouteChange: RouteChange{From: stages[i-1].taps, To: stages[i].taps}})
			t.addMove(moves[name], stages[i-1], stages[i], len(stages))
		}
	}
	return moves
}

func (n *network) addMove(m *move, from, to stage, stages int) {
	const thereAndBack = 3
	if stages > thereAndBack {
		m.shuffled += 1 / float64(stages)
		return
	}
	orders := func(samples int) float64 {
		logarithm, _ := math.Lgamma(float64(samples + 1))
		return logarithm
	}
	m.moved++
	m.surprise += orders(len(from.samples)+len(to.samples)) - orders(len(from.samples)) - orders(len(to.samples)) - math.Ln2
	for _, s := range to.samples {
		if !s.picked {
			continue
		}
		m.size.Add(sampledSize(1, n.quietest(s).routeChance))
		if at := time.UnixMicro(s.seen[0].at).UTC(); m.At.IsZero() || at.Before(m.At) {
			m.At = at
		}
	}
}

// isTapsDoing is for two routes of which one lacks only taps that may have missed packets, or did not measure throughout.
func (n *network) isTapsDoing(a, b []string) bool {
	if len(a) < len(b) {
		a, b = b, a
	}
	since, until := n.survey.Measured()
	mayHaveMissed := func(label string) bool {
		at := n.pointNamed(label)
		if at < 0 {
			return true
		}
		const late = int64(time.Second / time.Microsecond)
		began := slices.ContainsFunc(n.points[at].spans, func(span [2]int64) bool { return span[0] <= since+late })
		lasted := slices.ContainsFunc(n.points[at].spans, func(span [2]int64) bool { return span[1] >= until-late })
		return n.points[at].unclean() || !began || !lasted
	}
	return slices.Equal(b, slices.DeleteFunc(slices.Clone(a), func(label string) bool { return !slices.Contains(b, label) && mayHaveMissed(label) }))
}

func (t *tracer) routeChanges() []RouteChange {
	const oneInAMillion = 14
	changes, moves := []RouteChange{}, t.findMoves()
	for name, m := range moves {
		// Flows that are balanced packet by packet move both ways as often, and most of them many times.
		back := cmp.Or(moves[[2]string{name[1], name[0]}], &move{})
		oneWay := m.moved-back.moved > deviations*math.Sqrt(m.moved+back.moved)
		sure := (oneWay || m.surprise > oneInAMillion*max(1, m.moved/2)) && m.shuffled < balancedShare*m.moved
		if sure && m.size.Value > 0 && !within(m.From, m.To) && !t.isTapsDoing(m.From, m.To) {
			m.Packets = m.size.Estimate()
			changes = append(changes, m.RouteChange)
		}
	}
	slices.SortFunc(changes, func(a, b RouteChange) int {
		return cmp.Or(cmp.Compare(b.Packets.Value, a.Packets.Value), slices.Compare(a.From, b.From), slices.Compare(a.To, b.To))
	})
	return changes[:min(len(changes), MaxPaths)]
}
