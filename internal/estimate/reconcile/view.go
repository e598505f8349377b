// Package reconcile turns what several taps saw into the network's traffic, with each packet once.
// Mirrors, offloads, NAT and clocks end here.
package reconcile

import (
	"slices"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// View is a Report arranged for queries. Queries do not change it.
type View struct {
	Chosen    string // the user's choice, or empty
	notes     []string
	From, To  time.Time
	Epoch     time.Duration
	IsExact   bool
	inputs    int
	uncovered time.Duration
	records   func() *report.Digest
	Surveyed  *Survey // nil where packets are not known again from tap to tap
	// Picked is set in a view of the records that a filter has picked, and is their size together.
	Picked *Size
	Taps   []report.Tap

	Key        packet.KeyKind
	Summed     report.Counters
	PointCount int      // points that saw any packet
	names      []string // of those
	Merges     bool     // one of them has offloads
	mirrors    bool     // one of them sees packets twice
	Plain      bool     // there is one, and it sees each packet once, as it is on the wire

	untallied int     // taps that take no samples, as a switch may
	Noise     noise   // of the worst sampler
	Floor     float64 // the most packets that a tally may have left out for a flow
	// The packets of small flows that the tallies have, and those that they have lost.
	smallTallied, unlisted float64
	drawn                  float64 // the most packets that a flow of a tally stands for beyond its own

	Evidence []evidence
	Index    map[packet.Key]int
	copies   hits            // the whole packet sample
	typical  interval.Figure // the points that a packet passes

	repeating map[service]bool // true where some flow repeats packets, false where samples show none that does

	all          Size
	fewest, most float64 // bounds on its packets

	disputed      bool // some points' word was dropped for others'
	loneFragments []string
	TwiceShare    float64 // of the traffic, that NAT or a tunnel may have had counted again
	skews         []skew
	unlinked      bool // some points share no packet
	Shifted       bool // clocks are so far apart that points saw different times

	PacketScale, FlowScale, PairScale aroma.Scale
	PairSample                        []report.Pair

	Optional report.Sketches
	Sketches []*Sketch // best first
	hasher   *packet.Hasher
}

// NewView arranges r, and keeps pointers into it. The notes go into every answer.
func NewView(r *report.Report, notes ...string) *View {
	v := &View{
		notes: slices.Concat(notes, estimate.ForeignNotes(r.Taps)), From: r.Start, To: r.End, Epoch: r.Profile.Epoch, Taps: r.Taps,
		Key: r.Profile.Key, Summed: r.Totals(), Index: make(map[packet.Key]int, 2*r.Profile.Slots), Noise: noise{Rate: 1},
	}
	v.PacketScale, v.FlowScale, v.PairScale = r.Scales()
	for _, pair := range r.Pairs.All() {
		v.PairSample = append(v.PairSample, *pair)
	}
	v.runSurvey(r)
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
	// Records have what each packet was like, if that was counted.
	Records func() *report.Digest
}

// View arranges the count.
func (x Exact) View() *View {
	flows, totals := x.Flows, (&report.Report{Taps: x.Taps}).Totals()
	v := &View{
		notes: estimate.ForeignNotes(x.Taps), IsExact: true, inputs: len(x.Taps), From: x.Start, To: x.End, Taps: x.Taps,
		Key: x.Key, Summed: totals, PointCount: 1, Plain: true, Index: make(map[packet.Key]int, len(flows)), Noise: noise{Rate: 1},
		PacketScale: aroma.Scale{Chance: 1}, FlowScale: aroma.Scale{Filled: len(flows), Chance: 1},
		PairScale: aroma.Scale{Filled: len(x.Pairs), Chance: 1}, PairSample: x.Pairs, Evidence: make([]evidence, 0, len(flows)),
	}
	for i := range flows {
		at := v.place(flows[i].Key)
		v.Evidence[at].Count = countOf(&flows[i])
	}
	v.all = Size{Packets: interval.Figure{Value: float64(totals.Packets())}, Bytes: interval.Figure{Value: float64(totals.IPBytes)}}
	if v.most, v.records = v.all.Packets.Value, sync.OnceValue(x.Records); x.Records == nil {
		v.records = func() *report.Digest { return new(report.Digest) }
	}
	return v
}

// place returns where a flow's evidence is, and makes room for it if it is new.
func (v *View) place(key packet.Key) int {
	i, found := v.Index[key]
	if !found {
		i = len(v.Evidence)
		v.Index[key], v.Evidence = i, append(v.Evidence, evidence{Key: key})
	}
	return i
}

// Pairs is a sample of the distinct pairs of addresses, with the chance that each had.
func (v *View) Pairs() (pairs []report.Pair, chance float64) { return v.PairSample, v.PairScale.Chance }

// Note adds to what every answer of a view from [View.Using] says.
func (v *View) Note(notes ...string) { v.notes = slices.Concat(v.notes, notes) }

// Source is the one that the view answers from, or "" for the best.
func (v *View) Source() string { return v.Chosen }

// Start is when the view's first epoch began, or zero if it has none.
func (v *View) Start() time.Time { return v.From }
