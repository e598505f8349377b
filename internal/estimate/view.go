// Package estimate turns a Report into figures with intervals. It does no I/O, and knows nothing of
// requests or tables. docs/architecture.md explains the estimators.
package estimate

import (
	"slices"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// View is a Report arranged for queries. Queries do not change it.
type View struct {
	source     string // the user's choice, or empty
	notes      []string
	start, end time.Time
	epoch      time.Duration
	exact      bool
	inputs     int
	uncovered  time.Duration
	records    func() *report.Digest
	journeys   func() *journeys // nil where packets are not known again from tap to tap
	// picked is set in a view of the records that a filter has picked, and is their size together.
	picked  *size
	tapList []report.Tap

	key     packet.KeyKind
	totals  report.Counters
	taps    int      // points that saw any packet
	names   []string // of those
	merges  bool     // one of them has offloads
	mirrors bool     // one of them sees packets twice
	plain   bool     // there is one, and it sees each packet once, as it is on the wire

	untallied int     // taps that take no samples, as a switch may
	noise     noise   // of the worst sampler
	floor     float64 // the most packets that a tally may have left out for a flow
	// The packets of small flows that the tallies have, and those that they have lost.
	smallTallied, unlisted float64
	drawn                  float64 // the most packets that a flow of a tally stands for beyond its own

	flows   []evidence
	index   map[packet.Key]int
	copies  hits            // the whole packet sample
	typical interval.Figure // the points that a packet passes

	repeating map[service]bool // true where some flow repeats packets, false where samples show none that does

	all          size
	fewest, most float64 // bounds on its packets

	disputed      bool // some points' word was dropped for others'
	loneFragments []string
	twiceShare    float64 // of the traffic, that NAT or a tunnel may have had counted again
	skews         []skew
	unlinked      bool // some points share no packet
	shifted       bool // clocks are so far apart that points saw different times

	packetScale, flowScale, pairScale aroma.Scale
	pairs                             []report.Pair

	optional report.Sketches
	sketches []*sketch // best first
	hasher   *packet.Hasher
}

// NewView arranges r, and keeps pointers into it. The notes go into every answer.
func NewView(r *report.Report, notes ...string) *View {
	v := &View{
		notes: slices.Concat(notes, foreignNotes(r.Taps)), start: r.Start, end: r.End, epoch: r.Profile.Epoch, tapList: r.Taps,
		key: r.Profile.Key, totals: r.Totals(), index: make(map[packet.Key]int, 2*r.Profile.Slots), noise: noise{rate: 1},
	}
	v.packetScale, v.flowScale, v.pairScale = r.Scales()
	for _, pair := range r.Pairs.All() {
		v.pairs = append(v.pairs, *pair)
	}
	v.survey(r)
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
		notes: foreignNotes(x.Taps), exact: true, inputs: len(x.Taps), start: x.Start, end: x.End, tapList: x.Taps,
		key: x.Key, totals: totals, taps: 1, plain: true, index: make(map[packet.Key]int, len(flows)), noise: noise{rate: 1},
		packetScale: aroma.Scale{Chance: 1}, flowScale: aroma.Scale{Filled: len(flows), Chance: 1},
		pairScale: aroma.Scale{Filled: len(x.Pairs), Chance: 1}, pairs: x.Pairs, flows: make([]evidence, 0, len(flows)),
	}
	for i := range flows {
		at := v.place(flows[i].Key)
		v.flows[at].count = countOf(&flows[i])
	}
	v.all = size{packets: interval.Figure{Value: float64(totals.Packets())}, bytes: interval.Figure{Value: float64(totals.IPBytes)}}
	if v.most, v.records = v.all.packets.Value, sync.OnceValue(x.Records); x.Records == nil {
		v.records = func() *report.Digest { return new(report.Digest) }
	}
	return v
}

// place returns where a flow's evidence is, and makes room for it if it is new.
func (v *View) place(key packet.Key) int {
	i, found := v.index[key]
	if !found {
		i = len(v.flows)
		v.index[key], v.flows = i, append(v.flows, evidence{key: key})
	}
	return i
}
