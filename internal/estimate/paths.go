package estimate

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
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
	Meta
	Paths   []Path        `json:"paths"`
	Hops    []Hop         `json:"hops"`
	Flows   []Sufferer    `json:"flows"`
	Changes []RouteChange `json:"changes"`
	Loops   []Loop        `json:"loops"`
}

// PathOptions are what the query paths takes beside a Selection.
type PathOptions struct {
	// Before is an earlier range, or nil.
	Before *View
	// Absent is, by a tap's name, the share of its Reports that are missing.
	Absent map[string]float64
	// Hop, unless empty, is the only one to give. It then has about so many Points in time.
	HopFrom, HopTo string
	Points         int
}

// MaxPaths bounds the paths and the hops of an answer.
const MaxPaths = 1000

// tracer answers one query.
type tracer struct {
	*journeys
	PathOptions
	r      *traffic.Selection
	picks  []bool // by sample
	hops   map[pointPair]*hopSum
	notes  []string
	of     interval.Basis
	scale  float64 // fits the samples to the total
	moves  map[[2]string]*move
	before *journeys
}

// Paths gives the routes of the traffic that the filter picks, and what happens to it from tap to tap.
func (v *View) Paths(r traffic.Selection, options PathOptions) (Paths, error) {
	if v.journeys == nil || v.source != "" && v.source != FromAROMA {
		return Paths{}, &traffic.SelectionError{Name: "source", Problem: "paths need the packet sample of agents, which knows a packet again at the next tap; " +
			"--exact, sketches, sFlow and NetFlow do not"}
	}
	t, err := v.newTracer(&r, options)
	if err != nil {
		return Paths{}, err
	}
	for flow := range t.files {
		t.follow(flow)
	}
	answer := Paths{Paths: t.paths(), Hops: t.judgeHops(), Loops: t.loops()}
	answer.Flows, answer.Changes = t.sufferers(), t.routeChanges()
	if len(answer.Hops) == 0 && len(t.points) > 1 && t.HopFrom == "" {
		t.note("no sampled packet was seen at two taps")
	} else if len(t.points) == 1 {
		t.note("there is one tap, and a hop needs two")
	}
	answer.Meta = v.meta(FromAROMA, t.notes...)
	return answer, nil
}

func (v *View) newTracer(r *traffic.Selection, options PathOptions) (t *tracer, err error) {
	t = &tracer{journeys: v.journeys(), PathOptions: options, r: r, hops: map[pointPair]*hopSum{}, moves: map[[2]string]*move{}, scale: 1}
	if t.of, err = v.basisOf(*r); err != nil {
		return nil, err
	} else if err := v.checkFields(*r, ""); err != nil {
		return nil, err
	}
	if options.Before != nil && options.Before.journeys != nil && options.Before.taps > 0 {
		t.before = options.Before.journeys()
	}
	t.picks = make([]bool, len(t.samples))
	router, sampled := report.Router{Digest: new(report.Digest)}, 0.0
	for i := range t.samples {
		record := report.Record{}
		if r.Filter.Expression.NeedsPackets() {
			record = t.describe(&t.samples[i], &router)
			record.Length = uint32(t.samples[i].length)
		}
		record.Key = t.flows[t.samples[i].flow].key
		t.picks[i], sampled = r.Filter.Of(&record, router.Digest) == traffic.Yes, sampled+t.weight[i]
	}
	if factor := v.Packets().Value / sampled; math.Abs(factor-1) < 0.05 {
		t.scale = factor
	}
	return t, nil
}

// note says something of a kind of hop, and names a few of them.
func (t *tracer) note(what string, hops ...string) {
	if len(hops) > maxNoted {
		hops = append(hops[:maxNoted:maxNoted], fmt.Sprint(len(hops)-maxNoted, " more"))
	}
	t.notes = append(t.notes, strings.Replace(what, "%s", strings.Join(hops, ", "), 1))
}

// addSample adds what a sample stands for.
func (t *tracer) addSample(s *size, i int) {
	packets := t.weight[i] * t.scale
	variance, length := packets*packets*(1-t.packetScale.Chance), t.samples[i].length
	s.packets.Add(interval.Figure{Value: packets, Variance: variance})
	s.bytes.Add(interval.Figure{Value: packets * length, Variance: variance * length * length})
	s.samples++
}

func (t *tracer) paths() []Path {
	sizes := t.routeSizes()
	var earlier map[string]size
	if t.before != nil {
		past, _ := t.Before.newTracer(t.r, PathOptions{}) // the filter has passed once
		earlier = map[string]size{}
		for route, s := range past.routeSizes() {
			earlier[fmt.Sprintf("%q", past.labels(past.routes[route]))] = s
		}
	}
	routes := slices.SortedFunc(maps.Keys(sizes), func(a, b int) int {
		return cmp.Or(cmp.Compare(sizes[b].by(t.r.By).Value, sizes[a].by(t.r.By).Value), slices.Compare(t.routes[a], t.routes[b]))
	})
	paths, unit := []Path{}, 1/t.packetScale.Chance-1
	for _, route := range routes[:min(len(routes), MaxPaths)] {
		s := sizes[route].allowUnseen(unit)
		p := Path{Taps: t.labels(t.routes[route]), Packets: s.packets.Estimate(), Bytes: s.bytes.Estimate()}
		if p.Rates = t.of.Rates(p.Packets, p.Bytes); earlier != nil {
			p.Before = new(earlier[fmt.Sprintf("%q", p.Taps)].allowUnseen(1/t.before.packetScale.Chance - 1).packets.Estimate().Times(1 / t.Before.Seconds()))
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
	for i := range t.samples {
		for _, seen := range t.samples[i].seen {
			if t.route[i] < 0 && t.picks[i] && seen.Fallen >= loopFall {
				if sizes[seen.point] == nil {
					sizes[seen.point], destinations[seen.point] = &size{}, map[string]int{}
				}
				chance := t.packetScale.Chance
				sizes[seen.point].packets.Add(interval.Figure{Value: 1 / chance, Variance: (1 - chance) / (chance * chance)})
				destinations[seen.point][t.flows[t.samples[i].flow].key.Dst.IP().String()]++
			}
		}
	}
	loops := []Loop{}
	for _, point := range slices.Sorted(maps.Keys(sizes)) {
		counts := destinations[point]
		commonest := slices.MaxFunc(slices.Sorted(maps.Keys(counts)), func(a, b string) int { return counts[a] - counts[b] })
		loops = append(loops, Loop{t.points[point].label, sizes[point].packets.Estimate(), commonest})
	}
	return loops
}

func moment(micros int64) time.Time { return time.UnixMicro(micros).UTC() }
