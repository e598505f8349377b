// Package reconcile turns what several taps saw into the network's traffic, with each packet once.
// Mirrors, offloads, NAT and clocks end here.
package reconcile

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// View is a merge of Reports, with the evidence and the size of each flow in it. Queries do not change it.
type View struct {
	Chosen   string // the source that the user named, or empty
	From, To time.Time
	Epoch    time.Duration
	Key      packet.KeyKind
	IsExact  bool
	Taps     []report.Tap
	Summed   report.Counters
	// Surveyed is nil where packets are not known again from tap to tap.
	Surveyed *Survey

	Evidence []Evidence
	Index    map[packet.Key]int

	PacketScale, FlowScale, PairScale aroma.Scale
	PairSample                        []report.Pair
	// Rate is the highest of the samplers', and Floor the most packets that a tally may have left out for a flow.
	Rate, Floor float64

	Findings
	Optional report.Sketches
	Sketches []*Sketch // best first

	notes          []string
	uncovered      time.Duration
	hasher         *packet.Hasher
	exported       func() *record.Table  // nil unless its records were made elsewhere
	exportedDigest func() *report.Digest // nil unless devices made them

	profile    report.Profile
	flowSample *aroma.Sample[report.Flow]
	parts      []part // nil unless it joins several hashings

	all Size
	// unit is the most packets that a sample of any kind stands for beyond itself, and uncounted those in no counted flow.
	unit, uncounted float64
}

// Findings are what a survey has learned of the taps.
type Findings struct {
	PointCount int  // points that saw any packet
	Merges     bool // one of them has offloads
	Plain      bool // there is one, and it sees each packet once, as it is on the wire
	Repeating  bool // some flows repeat packets
	Shifted    bool // clocks are so far apart that points saw different times
	// TwiceShare is of the traffic, that NAT or a tunnel may have had counted again.
	TwiceShare float64

	names     []string // of the points
	mirrors   bool     // one of them sees packets twice
	unlinked  bool     // some of them share no packet
	skews     []skew
	untallied int // taps that pick no packets, as a switch may
	// The packets that the tallies have, and those that they have lost.
	small, unlisted float64
}

// Period is the time that the samples were merged over.
func (v *View) Period() traffic.Period {
	return traffic.Period{From: v.From.UnixNano(), Until: v.To.UnixNano()}
}

// NewView reconciles r, and keeps pointers into it. The notes go into every answer.
func NewView(r *report.Report, notes ...string) *View { return newView(r, nil, notes) }

func newView(r *report.Report, counts []ownCount, notes []string) *View {
	v := &View{
		notes: slices.Concat(notes, estimate.ForeignNotes(r.Taps)), From: r.Start, To: r.End, Epoch: r.Profile.Epoch, Taps: r.Taps,
		Key: r.Profile.Key, Summed: r.Totals(), profile: r.Profile, flowSample: r.Flows,
	}
	v.PacketScale, v.FlowScale, v.PairScale = r.Scales()
	v.PairSample = make([]report.Pair, 0, v.PairScale.Filled)
	for _, pair := range r.Pairs.All() {
		v.PairSample = append(v.PairSample, *pair)
	}
	s := v.survey(r, counts)
	if isExported(r) {
		v.exported = sync.OnceValue(func() *record.Table { return exportedTable(r) })
		v.exportedDigest = r.Exported
	} else {
		v.Surveyed = s
	}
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

// View arranges the count.
func (x Exact) View() *View {
	totals := (&report.Report{Taps: x.Taps}).Totals()
	v := &View{
		notes: estimate.ForeignNotes(x.Taps), IsExact: true, From: x.Start, To: x.End, Taps: x.Taps, Key: x.Key, Summed: totals,
		Findings: Findings{PointCount: 1, Plain: true}, Rate: 1, PairSample: x.Pairs, Evidence: make([]Evidence, len(x.Flows)),
		PacketScale: aroma.Scale{Chance: 1}, FlowScale: aroma.Scale{Filled: len(x.Flows), Chance: 1}, PairScale: aroma.Scale{Filled: len(x.Pairs), Chance: 1},
	}
	exactly := func(packets, bytes uint64) Size {
		return Size{Packets: interval.Figure{Value: float64(packets)}, Bytes: interval.Figure{Value: float64(bytes)}, basis: record.Counted, sure: 1}
	}
	for i, flow := range x.Flows {
		v.Evidence[i] = Evidence{Key: flow.Key, Held: true, Size: exactly(flow.Packets, flow.Bytes)}
	}
	v.all = exactly(totals.Packets(), totals.IPBytes)
	return v
}

// Holds reports whether the flow sample has counted a flow from its first packet to its last.
func (v *View) Holds(key packet.Key) bool {
	i, found := v.Index[key]
	return v.IsExact || found && v.Evidence[i].Held && v.parts == nil
}

// Overall is the size of all traffic.
func (v *View) Overall() Size {
	s := v.all
	s.allow(sameFor(interval.Leeway{Below: v.TwiceShare}))
	if v.Shifted {
		s.allow(sameFor(twice))
	}
	return s
}

// Pairs is a sample of the distinct pairs of addresses, with the chance that each had.
func (v *View) Pairs() (pairs []report.Pair, chance float64) { return v.PairSample, v.PairScale.Chance }

// Note adds to what every answer of a view from [View.Using] says.
func (v *View) Note(notes ...string) { v.notes = slices.Concat(v.notes, notes) }

// Notes are what every answer says.
func (v *View) Notes() []string { return slices.Clip(v.notes) }

// Source is the one that the view answers from, or "" for the best.
func (v *View) Source() string { return v.Chosen }

// Start is when the view's first epoch began, or zero if it has none.
func (v *View) Start() time.Time { return v.From }

// Measured is from the first tap's beginning to the last one's end, in Unix microseconds.
func (v *View) Measured() (since, until int64) {
	since = math.MaxInt64
	for i := range v.Taps {
		tap := &v.Taps[i]
		first, last := max(tap.Since, tap.First), max(tap.Until, tap.Last)
		if first == 0 || last == 0 {
			first, last = v.From.UnixMicro(), v.To.UnixMicro()
		}
		since, until = min(since, first), max(until, last)
	}
	if until < since {
		return v.From.UnixMicro(), v.To.UnixMicro()
	}
	return since, until
}

// Seconds is the time that the view's rates are over: from when measuring began to when it ended, less
// any time without a Report.
func (v *View) Seconds() float64 {
	since, until := v.Measured()
	return max(float64(until-since)/1e6-v.uncovered.Seconds(), float64(until-since)/1e12)
}

// Uncover says for how long no tap reported. It may be called only before the view is shared.
func (v *View) Uncover(gaps time.Duration) { v.uncovered = gaps }
