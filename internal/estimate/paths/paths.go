// Package paths follows sampled packets from tap to tap, and finds routes, loss and delay.
package paths

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Path is the taps that some traffic passed, in order.
type Path struct {
	Taps    []string          `json:"taps"`
	Packets interval.Estimate `json:"packets"`
	Bytes   interval.Estimate `json:"bytes"`
	interval.Rates
	// Before is its packets a second in the range before, if that has traffic.
	Before *interval.Estimate `json:"packets_per_second_before,omitempty"`
}

// Loop is a tap that sees packets again and again, with a falling TTL.
type Loop struct {
	Tap         string            `json:"tap"`
	Packets     interval.Estimate `json:"packets"`
	Destination string            `json:"destination"` // the commonest
}

// Paths is the answer of the query paths.
type Paths struct {
	estimate.Meta
	Paths   []Path        `json:"paths"`
	Hops    []Hop         `json:"hops"`
	Flows   []Sufferer    `json:"flows"`
	Changes []RouteChange `json:"changes"`
	Loops   []Loop        `json:"loops"`
}

// PathOptions are what the query paths takes beside a Selection.
type PathOptions struct {
	// Total is all that the filter picks.
	Total interval.Basis
	// Before is an earlier range, or nil.
	Before *reconcile.View
	// Absent is, by a tap's name, the share of its Reports that are missing.
	Absent map[string]float64
	// Hop, unless empty, is the only one to give. It then has about so many Steps in time.
	HopFrom, HopTo string
	Steps          int
}

// MaxPaths bounds the paths and the hops of an answer.
const MaxPaths = 1000

// tracer answers one query.
type tracer struct {
	*journeys
	PathOptions
	r      *traffic.Selection
	picks  []bool // by sample
	hops   map[reconcile.Pair]*hopSum
	notes  []string
	of     interval.Basis
	scale  float64 // fits the samples to the total
	moves  map[[2]string]*move
	before *journeys
}

// Trace gives the routes of the traffic that the filter picks, and what happens to it from tap to tap.
func Trace(v *reconcile.View, r traffic.Selection, options PathOptions) (Paths, error) {
	if v.Surveyed == nil || v.Chosen != "" && v.Chosen != estimate.FromAROMA {
		return Paths{}, &traffic.SelectionError{Name: "source", Problem: "paths need the packet sample of agents, which knows a packet again at the next tap; " +
			"--exact, sketches, sFlow and NetFlow do not"}
	}
	t, err := newTracer(v, &r, options)
	if err != nil {
		return Paths{}, err
	}
	for flow := range t.Files {
		t.follow(flow)
	}
	answer := Paths{Paths: t.paths(), Hops: t.judgeHops(), Loops: t.loops()}
	answer.Flows, answer.Changes = t.sufferers(), t.routeChanges()
	if len(answer.Hops) == 0 && len(t.Points) > 1 && t.HopFrom == "" {
		t.note("no sampled packet was seen at two taps")
	} else if len(t.Points) == 1 {
		t.note("there is one tap, and a hop needs two")
	}
	answer.Meta = v.Describe(estimate.FromAROMA, t.notes...)
	return answer, nil
}

func newTracer(v *reconcile.View, r *traffic.Selection, options PathOptions) (t *tracer, err error) {
	t = &tracer{journeys: trace(v.Surveyed), PathOptions: options, r: r, hops: map[reconcile.Pair]*hopSum{}, moves: map[[2]string]*move{}, scale: 1}
	t.of = options.Total
	if err := r.Filter.CheckKey(v.Key); err != nil {
		return nil, err
	}
	if options.Before != nil && options.Before.Surveyed != nil && options.Before.PointCount > 0 {
		t.before = trace(options.Before.Surveyed)
	}
	t.picks = make([]bool, len(t.Samples))
	var routes record.Routes
	router, sampled := record.NewRouter(&routes), 0.0
	for i := range t.Samples {
		traits := t.TraitsOf(&t.Samples[i], router)
		t.picks[i], sampled = r.Filter.Of(&traits, &routes) == traffic.Yes, sampled+t.weight[i]
	}
	if factor := v.Overall().Packets.Value / sampled; math.Abs(factor-1) < 0.05 {
		t.scale = factor
	}
	return t, nil
}

// note says something of a kind of hop, and names a few of them.
func (t *tracer) note(what string, hops ...string) {
	if len(hops) > estimate.MaxNoted {
		hops = append(hops[:estimate.MaxNoted:estimate.MaxNoted], fmt.Sprint(len(hops)-estimate.MaxNoted, " more"))
	}
	t.notes = append(t.notes, strings.Replace(what, "%s", strings.Join(hops, ", "), 1))
}

// addSample adds what a sample stands for.
func (t *tracer) addSample(s *size, i int) {
	packets := t.weight[i] * t.scale
	variance, length := packets*packets*(1-t.PacketScale.Chance), t.Samples[i].Length
	s.Packets.Add(interval.Figure{Value: packets, Variance: variance})
	s.Bytes.Add(interval.Figure{Value: packets * length, Variance: variance * length * length})
	s.Samples++
}

func (t *tracer) paths() []Path {
	sizes := t.routeSizes()
	var earlier map[string]size
	if t.before != nil {
		past, _ := newTracer(t.Before, t.r, PathOptions{}) // the filter has passed once
		earlier = map[string]size{}
		for route, s := range past.routeSizes() {
			earlier[fmt.Sprintf("%q", past.labels(past.routes[route]))] = s
		}
	}
	routes := slices.SortedFunc(maps.Keys(sizes), func(a, b int) int {
		return cmp.Or(cmp.Compare(sizes[b].By(t.r.By).Value, sizes[a].By(t.r.By).Value), slices.Compare(t.routes[a], t.routes[b]))
	})
	paths, unit := []Path{}, 1/t.PacketScale.Chance-1
	for _, route := range routes[:min(len(routes), MaxPaths)] {
		s := sizes[route].AllowUnseen(unit)
		p := Path{Taps: t.labels(t.routes[route]), Packets: s.Packets.Estimate(), Bytes: s.Bytes.Estimate()}
		if p.Rates = t.of.Rates(p.Packets, p.Bytes); earlier != nil {
			p.Before = new(earlier[fmt.Sprintf("%q", p.Taps)].AllowUnseen(1/t.before.PacketScale.Chance - 1).Packets.Estimate().Times(1 / t.Before.Seconds()))
		}
		paths = append(paths, p)
	}
	if len(routes) > MaxPaths {
		t.notes = append(t.notes, fmt.Sprintf("only the %d largest of %d paths are listed", MaxPaths, len(routes)))
	}
	return paths
}

func (t *tracer) routeSizes() map[int]size {
	sizes := map[int]size{}
	for i, route := range t.route {
		if route >= 0 && t.picks[i] && t.weight[i] > 0 && !t.clipped[route] {
			s := sizes[route]
			t.addSample(&s, i)
			sizes[route] = s
		}
	}
	return sizes
}

func (t *tracer) loops() []Loop {
	sizes, destinations := map[int]*size{}, map[int]map[string]int{}
	for i := range t.Samples {
		for _, seen := range t.Samples[i].Seen {
			if t.route[i] < 0 && t.picks[i] && seen.Fallen >= reconcile.LoopFall {
				if sizes[seen.Point] == nil {
					sizes[seen.Point], destinations[seen.Point] = &size{}, map[string]int{}
				}
				chance := t.PacketScale.Chance
				sizes[seen.Point].Packets.Add(interval.Figure{Value: 1 / chance, Variance: (1 - chance) / (chance * chance)})
				destinations[seen.Point][t.Evidence[t.Samples[i].Flow].Key.Dst.IP().String()]++
			}
		}
	}
	loops := []Loop{}
	for _, point := range slices.Sorted(maps.Keys(sizes)) {
		counts := destinations[point]
		commonest := slices.MaxFunc(slices.Sorted(maps.Keys(counts)), func(a, b string) int { return counts[a] - counts[b] })
		loops = append(loops, Loop{t.Points[point].Label, sizes[point].Packets.Estimate(), commonest})
	}
	return loops
}

func moment(micros int64) time.Time { return time.UnixMicro(micros).UTC() }

// UsualRoute is the taps that most of a flow's samples passed, in order.
func UsualRoute(v *reconcile.View, key packet.Key) []string {
	if v.Surveyed == nil {
		return []string{}
	}
	return append([]string{}, trace(v.Surveyed).usualRoute(key)...)
}
