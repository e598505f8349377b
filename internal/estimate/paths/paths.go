// Package paths follows sampled packets from tap to tap, and finds routes, loss and delay.
package paths

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Path is the taps that some traffic passed, in order. It has none for traffic whose way no sample shows.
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

// Range is the traffic of some time.
type Range struct {
	View *reconcile.View
	// Total is all that the filter picks. The paths add up to it.
	Total interval.Basis
	// Unseen goes into the answer.
	Unseen *float64
	// EachTap, unless nil, visits some taps' own Reports of that time.
	EachTap func(taps []report.TapID, visit func(*report.Report)) error
}

// ErrTooMuch is for a [Range.EachTap] that would have to read too many Reports, and has visited none.
var ErrTooMuch = errors.New("too many Reports")

// Options are what the query paths takes beside a Selection.
type Options struct {
	// Before is an earlier range, or nil.
	Before *Range
	// Absent is, by a tap's name, the share of its Reports that are missing.
	Absent map[string]float64
	// HopFrom and HopTo, unless empty, pick hops. With both, the hop has about so many Steps in time.
	HopFrom, HopTo string
	Steps          int
	// Quick reads fewer taps' own samples.
	Quick bool
}

// tracer answers one query.
type tracer struct {
	*network
	Options
	traffic.Selection
	total   interval.Basis
	past    *network // or nil
	floods  []flood
	notes   []string
	remarks map[string][]string // the hops that each note is about
}

// Trace gives the routes of the traffic that the filter picks, and what happens to it from tap to tap.
func Trace(now Range, r traffic.Selection, options Options) (Paths, error) {
	v := now.View
	if v.Surveyed == nil || v.Chosen != "" && v.Chosen != estimate.FromAROMA {
		return Paths{}, &traffic.SelectionError{Name: "source", Problem: "paths need the packet sample of agents, which knows a packet again at the next tap; " +
			"--exact, sketches, sFlow and NetFlow do not"}
	}
	err := r.Filter.CheckKey(v.Key)
	if err != nil {
		return Paths{}, err
	}
	t := &tracer{Options: options, Selection: r, total: now.Total, remarks: map[string][]string{}}
	err = t.loadRanges(now)
	if err != nil {
		return Paths{}, err
	}
	answer := Paths{Paths: t.listPaths(), Changes: t.routeChanges(), Loops: t.loops()}
	answer.Hops, answer.Flows = t.listHops()
	if t.renamed {
		t.notes = append(t.notes, "a name in the filter may be valid for only a part of this range; hops then leave out its flows that repeat packets, "+
			"and the epoch in which it changes")
	}
	for _, note := range slices.Sorted(maps.Keys(t.remarks)) {
		t.notes = append(t.notes, note+estimate.ListNames(t.remarks[note]))
	}
	switch points := len(v.Surveyed.Points); {
	case len(answer.Hops) > 0:
	case points == 1:
		t.notes = append(t.notes, "there is one tap, and a hop needs two")
	case points > 1 && t.HopFrom == "":
		t.notes = append(t.notes, "no sampled packet was seen at two taps")
	}
	answer.Meta = v.Describe(estimate.FromAROMA, t.notes...)
	answer.Unseen = now.Unseen
	return answer, nil
}

func (t *tracer) loadRanges(now Range) (err error) {
	var shared bool
	slots := maxOwnSlots
	if t.Quick {
		slots = fewOwnSlots
	}
	t.network, shared, err = t.load(now, slots)
	if err != nil {
		return err
	}
	if shared {
		t.notes = append(t.notes, "there are too many taps or Reports to read each tap's own sample, so quiet hops rest on their share of the network's, "+
			"and may be missing; name one with hop-from and hop-to")
	}
	for _, p := range t.points {
		p.absent = t.Absent[p.Label]
	}
	if t.Before != nil && t.Before.View.Surveyed != nil && len(t.Before.View.Surveyed.Points) > 0 {
		t.past, _, err = t.load(*t.Before, fewOwnSlots)
	}
	return err
}

// load reads the quiet taps' own samples. If those are too many it reads only the named hop's, and says that the others share one.
func (t *tracer) load(r Range, slots int) (n *network, shared bool, err error) {
	l := newLoader(r.View.Surveyed)
	taps := l.quietTaps(func(string) bool { return true })
	if len(taps)*l.survey.Slots > slots {
		shared = t.HopFrom == "" || t.HopTo == ""
		taps = l.quietTaps(func(label string) bool { return label == t.HopFrom || label == t.HopTo })
		taps = taps[:min(len(taps), max(2, slots/l.survey.Slots))]
	}
	if len(taps) > 0 && r.EachTap != nil {
		err = r.EachTap(taps, l.addOwn)
	}
	if errors.Is(err, ErrTooMuch) {
		shared, err = true, nil
	}
	return l.finish(&t.Filter), shared, err
}

// size gives the packets and bytes of each route, by its taps' names.
func (n *network) size(filter *traffic.Filter, total interval.Basis) (paths []Path, floods []flood) {
	floods, flooded := n.findFloods(filter)
	paths = []Path{}
	for route, size := range sizeRoutes(n.strata(floods, flooded), total) {
		p := Path{Taps: []string{}, Packets: size[inPackets], Bytes: size[inBytes]}
		if route != unknownRoute {
			p.Taps = n.labels(n.routes[route])
		}
		p.Rates = total.Rates(p.Packets, p.Bytes)
		paths = append(paths, p)
	}
	return paths, floods
}

func (t *tracer) listPaths() (paths []Path) {
	paths, t.floods = t.size(&t.Filter, t.total)
	slices.SortFunc(paths, func(a, b Path) int {
		return cmp.Or(cmp.Compare(b.Share.Value, a.Share.Value), slices.Compare(a.Taps, b.Taps))
	})
	if len(paths) > MaxPaths {
		t.notes = append(t.notes, fmt.Sprintf("only the %d largest of %d paths are listed", MaxPaths, len(paths)))
		paths = paths[:MaxPaths]
	}
	if t.past == nil {
		return paths
	}
	earlier, _ := t.past.size(&t.Filter, t.Before.Total)
	rates := map[string]interval.Estimate{}
	for _, p := range earlier {
		rates[fmt.Sprintf("%q", p.Taps)] = p.PacketsPerSecond
	}
	unseen := interval.Estimate{High: interval.Unseen(1/t.past.survey.PacketScale.Chance - 1)}.Times(1 / t.Before.Total.Seconds)
	for i, p := range paths {
		paths[i].Before = new(cmp.Or(rates[fmt.Sprintf("%q", p.Taps)], unseen))
	}
	return paths
}

func (n *network) loops() []Loop {
	loops := []Loop{}
	for at, p := range n.points {
		samples, destinations := 0.0, map[string]int{}
		for _, s := range p.samples {
			if s.picked && s.loops && s.seen[s.find(at)].loops {
				samples++
				destinations[s.flow.key.Dst.IP().String()]++
			}
		}
		if samples > 0 {
			commonest := slices.MaxFunc(slices.Sorted(maps.Keys(destinations)), func(a, b string) int { return destinations[a] - destinations[b] })
			loops = append(loops, Loop{p.Label, sampledSize(samples, p.chance).Estimate(), commonest})
		}
	}
	return loops
}

// UsualRoute is the taps that most of a flow's samples passed, in order.
func UsualRoute(v *reconcile.View, key packet.Key) []string {
	if v.Surveyed == nil {
		return []string{}
	}
	n := newLoader(v.Surveyed).finish(&traffic.Filter{})
	var best []int
	sightings, most := map[int32]int{}, 0
	for _, s := range cmp.Or(n.byKey[key], &flow{}).samples {
		sightings[s.route] += len(s.seen)
		if !s.loops && sightings[s.route] > most {
			best, most = n.routes[s.route], sightings[s.route]
		}
	}
	return n.labels(best)
}
