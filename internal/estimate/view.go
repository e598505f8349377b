// Package estimate turns a Report into figures with intervals. It does no I/O, and knows nothing of
// requests or tables. docs/architecture.md explains the estimators.
package estimate

import (
	"math"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// View is a Report arranged for queries. Queries do not change it.
type View struct {
	source     string // the user's choice, or empty
	notes      []string
	start, end time.Time
	exact      bool
	inputs     int
	tapList    []report.Tap

	key    packet.KeyKind
	totals report.Counters
	// busiest has the counters of the tap that saw most packets.
	busiest report.Counters
	taps    int // that saw any packet

	untallied int     // taps that take no samples, as a switch may
	noise     noise   // of the worst sampler
	floor     float64 // the most packets that a tally may have left out for a flow
	// makeUp scales the tallies of small flows to what the exact counters leave for them. They
	// fall short where a tally has lost flows, or SketchFlow has passed over mice.
	makeUp float64
	flows  []evidence
	index  map[packet.Key]int
	copies hits // the whole packet sample

	packetScale, flowScale, pairScale aroma.Scale
	pairs                             []report.Pair

	optional report.Sketches
	sketches []*sketch // best first
	hasher   *packet.Hasher
}

// NewView arranges r, and keeps pointers into it. The notes go into every answer.
func NewView(r *report.Report, notes ...string) *View {
	v := &View{
		notes: notes, start: r.Start, end: r.End, tapList: r.Taps,
		key: r.Profile.Key, totals: r.Totals(), index: make(map[packet.Key]int, 2*r.Profile.Slots), noise: noise{rate: 1},
		packetScale: r.Packets.Scale(), flowScale: r.Flows.Scale(), pairScale: r.Pairs.Scale(),
	}
	for _, flow := range r.Flows.All() {
		v.evidence(flow.Key).slot = flow
	}
	for _, p := range r.Packets.All() {
		copies, length := float64(p.Copies), float64(p.Length)
		hit := hits{count: 1, copies: copies, copiesSquared: copies * copies, bytes: length, lengths: span{length, length}}
		v.evidence(p.Key).hits.add(hit)
		v.copies.add(hit)
	}
	for _, pair := range r.Pairs.All() {
		v.pairs = append(v.pairs, *pair)
	}
	v.addTallies(r.Taps)
	v.calibrate()
	v.addSketches(r)
	return v
}

// Exact is a full count.
type Exact struct {
	Key        packet.KeyKind
	Start, End time.Time
	Taps       []report.Tap // without tallies
	Flows      []report.Flow
	Pairs      []report.Pair
}

// View arranges the count, and keeps pointers into it.
func (x Exact) View() *View {
	flows, totals := x.Flows, (&report.Report{Taps: x.Taps}).Totals()
	v := &View{
		exact: true, inputs: len(x.Taps), start: x.Start, end: x.End, tapList: x.Taps,
		key: x.Key, totals: totals, busiest: totals, taps: 1, index: make(map[packet.Key]int, len(flows)), noise: noise{rate: 1},
		packetScale: aroma.Scale{Chance: 1}, flowScale: aroma.Scale{Filled: len(flows), Chance: 1},
		pairScale: aroma.Scale{Filled: len(x.Pairs), Chance: 1}, pairs: x.Pairs, flows: make([]evidence, 0, len(flows)),
	}
	for i := range flows {
		v.evidence(flows[i].Key).slot = &flows[i]
	}
	return v
}

// evidence returns a flow's entry, which is valid until the next call.
func (v *View) evidence(key packet.Key) *evidence {
	i, found := v.index[key]
	if !found {
		i = len(v.flows)
		v.index[key], v.flows = i, append(v.flows, evidence{key: key})
	}
	return &v.flows[i]
}

func (v *View) addTallies(taps []report.Tap) {
	for _, tap := range taps {
		if tap.Packets() == 0 {
			continue
		}
		v.taps++
		if tap.Tally.Rate == 0 {
			v.untallied++
		}
		if tap.Packets() > v.busiest.Packets() {
			v.busiest = tap.Counters
		}
		noise := noiseOf(tap)
		v.noise, v.floor = v.noise.worst(noise), max(v.floor, float64(tap.Tally.Floor))
		for _, flow := range tap.Tally.Flows {
			e, packets := v.evidence(flow.Key), float64(flow.Packets)
			e.largest = max(e.largest, packets)
			e.seen.add(sightings{
				packets: packets, bytes: float64(flow.Bytes), missed: float64(flow.Missed), taps: 1,
				samples: packets / noise.rate, variance: noise.dispersion(packets),
				lengths: span{float64(flow.Shortest), float64(flow.Longest)},
			})
		}
	}
	// The largest of several noisy figures is too high; the mean of those near it is not.
	for _, tap := range taps {
		for _, flow := range tap.Tally.Flows {
			e := v.evidence(flow.Key)
			if e.largest-float64(flow.Packets) <= 4*math.Sqrt(2*v.noise.variance(e.largest)) {
				e.nearLargest += float64(flow.Packets)
				e.tapsNearLargest++
			}
		}
	}
}

func (v *View) calibrate() {
	const enoughSamples = 200
	var small sightings
	left := float64(v.totals.Packets())
	for i := range v.flows {
		if e := &v.flows[i]; e.wellSampled() {
			left -= e.seen.packets
		} else {
			small.add(e.seen)
		}
	}
	if v.makeUp = 1; small.samples >= enoughSamples && left > 0 {
		v.makeUp = left / small.packets
	}
}
