package estimate_test

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func near(got, want, tolerance float64) bool { return math.Abs(got/want-1) <= tolerance }

func notesOf(v *sum.Traffic) string {
	return strings.Join(testbed.Must(v.Top(selection("flow", "packets", 0))).Notes, "\n")
}

func TestAFloodFromManySourcesKeepsItsSize(t *testing.T) {
	t.Parallel()
	w := newWorld("one tap", 4, 16384, map[string]int{"swarm": 200_000, "bulk": 200_000})
	w.epochs = 5
	o := w.run(1)
	// Plain sFlow has the tallies and nothing else.
	plain := report.New(report.Profile{Hash: packet.NH, Slots: 1, Epoch: epoch})
	for _, r := range o.reports[0][:5] {
		one := report.New(plain.Profile)
		one.Start, one.End, one.Taps = r.Start, r.End, []report.Tap{{Agent: "switch", Counters: r.Taps[0].Counters, Tally: r.Taps[0].Tally}}
		one.Taps[0].Tally.Floor = 0 // a collector's table of a device's samples has no buckets to overflow
		for i := range one.Taps[0].Tally.Flows {
			flow := &one.Taps[0].Tally.Flows[i]
			flow.Bytes, flow.Packets, flow.Missed = flow.Bytes/flow.Packets*(flow.Packets+flow.Missed), flow.Packets+flow.Missed, 0
		}
		testbed.Check(plain.Append(testbed.Must(report.Unmarshal(testbed.Must(one.Marshal())))))
	}
	if tally := plain.Taps[0].Tally; tally.Floor == 0 || len(tally.Flows) > report.MaxTallied {
		t.Fatalf("the tally has %d flows above %d, so it was not trimmed", len(tally.Flows), tally.Floor)
	}
	for name, v := range map[string]*sum.Traffic{"an agent": o.traffic(0, 5), "a merge": ofMerge(o.view(0, 5)), "plain sFlow": ofMerge(reconcile.NewView(plain))} {
		row := testbed.Must(v.Top(selection("dst", "packets", 1))).Top[0]
		if row.Key().Dst != victim || !near(row.Packets.Value, 200_000, 0.03) || !holds(row.Packets, 200_000) {
			t.Errorf("from %s the top destination is %+v", name, row)
		}
	}
}

func TestFlowsWhosePacketsShareIdentitiesKeepTheirSize(t *testing.T) {
	t.Parallel()
	for _, layout := range []string{"one tap", "three in a row"} {
		w := newWorld(layout, 100, 1024, map[string]int{"hellos": 15_000, "QUIC": 15_000, "swarm": 10_000})
		s, got, want := score{}, 0.0, 0.0
		for seed := range uint64(5) {
			o := w.run(seed)
			v := o.traffic(0, 2)
			for key, a := range o.truth(0, 2) {
				if key.Proto == udp {
					packets := sizeOf(v, key).Packets
					s.check("flows", packets, a.packets)
					got, want = got+packets.Value, want+a.packets
				}
			}
		}
		if t.Logf("%s: %+.1f%% on average, and %.0f%% of the intervals hold", layout, 100*(got/want-1), 100*s["flows"].coverage()); !near(got, want, 0.06) || s["flows"].coverage() < 0.92 {
			t.Error("that is not good enough")
		}
	}
}

func TestOnePacketFlowsHaveLowLowerBounds(t *testing.T) {
	t.Parallel()
	for _, layout := range []string{"one tap", "three in a row"} {
		v := newWorld(layout, 100, 4096, map[string]int{"swarm": 150_000}).run(1).traffic(0, 2)
		for _, group := range []string{"flow", "src"} {
			for _, row := range testbed.Must(v.Top(selection(group, "packets", 10))).Top {
				// Of so many random sources, a few come two or three times.
				if row.Packets.Low > 3 {
					t.Errorf("%s, by %s: %+v", layout, group, row)
				}
			}
		}
	}
}

func TestRecordingsOfOneLinkAddUp(t *testing.T) {
	t.Parallel()
	w := newWorld("", 100, 4096, map[string]int{"hellos": 3000, "heavy tails": 3000})
	for part := range time.Duration(10) {
		w.sights = append(w.sights, sight{passes: func(p *sent) bool { return p.at/(2*time.Second) == part }})
	}
	o := w.run(1)
	v, flows := o.traffic(0, 2), o.truth(0, 2)
	if got, want := totalOf(v).Packets, flows.total().packets; got != interval.Exactly(want) {
		t.Errorf("%v packets in ten files come out as %+v", want, got)
	}
	for _, row := range testbed.Must(v.Top(selection("flow", "packets", 10))).Top {
		if want := flows[row.Key()].packets; !holds(row.Packets, want) || row.Source == estimate.FromExact && row.Packets != interval.Exactly(want) {
			t.Errorf("%+v has %v packets", row, want)
		}
	}

	// The same traffic under a clock that is a minute off also has times that do not overlap.
	w = newWorld("", 100, 4096, w.traffic)
	w.sights = []sight{{}, {hop: 1, late: time.Minute}}
	o = w.run(1)
	o.reports[0] = append(o.reports[0], slices.Repeat([]*report.Report{report.New(w.options.Profile)}, 8)...)
	merged := o.view(0, 8)
	if got, want := totalOf(ofMerge(merged)).Packets, o.truth(0, 2).total().packets; !near(got.Value, want, 0.01) || !merged.HasFarClocks() {
		t.Errorf("%v packets, seen under two clocks, come out as %+v", want, got)
	}
}

func TestNoFalseAlarmIn100Seeds(t *testing.T) {
	t.Parallel()
	traffic := map[string]int{"heavy tails": 4000, "bulk": 1000, "equal flows": 1000, "swarm": 1000, "hellos": 600, "QUIC": 500, "flood": 500}
	for _, layout := range []string{"three in a row", "ECMP by flow", "ECMP by packet", "a route change"} {
		for _, slots := range []int{512, 4096} {
			w := newWorld(layout, 100, slots, traffic)
			for seed := range uint64(100) {
				notes := notesOf(w.run(seed).traffic(int(seed%2), 2))
				for _, alarm := range []string{"NAT", "--decap", "clock", "seen twice", "rewrites", "offloads", "capture", "fragment"} {
					if strings.Contains(notes, alarm) {
						t.Fatalf("%v, seed %d: %s", w, seed, notes)
					}
				}
			}
		}
	}
}

// On a busy link few packets are in both samples, and the flow sample has to show it.
func TestNATIsNotedWhereFewPacketsAreSampled(t *testing.T) {
	t.Parallel()
	w := newWorld("", 1000, 2048, map[string]int{"heavy tails": 100_000})
	w.sights = []sight{{}, {hop: 1, rewrite: func(p *sent) { p.key.Src[15]++ }}}
	for seed := range uint64(5) {
		o := w.run(seed)
		if v := o.traffic(0, 2); !strings.Contains(notesOf(v), `NAT between "tap1" and "tap2"`) || !holds(totalOf(v).Packets, o.truth(0, 2).total().packets) {
			t.Errorf("seed %d: %+v packets, and the notes are %q", seed, totalOf(v).Packets, notesOf(v))
		}
	}
}

// One tap sees all, so a flow's own hits can only make it seem larger than that tap counted.
func TestFlowsOnSeveralPathsDoNotInflateTheTotal(t *testing.T) {
	t.Parallel()
	w, s := newWorld("", 1000, 16384, map[string]int{"equal flows": 60_000}), score{}
	w.sights = []sight{{}, {hop: 1, passes: byPacket(0)}, {hop: 2, passes: byPacket(0)}}
	for seed := range uint64(8) {
		o := w.run(seed)
		s.check("total", totalOf(o.traffic(0, 2)).Packets, o.truth(0, 2).total().packets)
	}
	if s["total"].coverage() < 0.8 {
		t.Errorf("%.0f%% of the intervals hold", 100*s["total"].coverage())
	}
}

func TestAMirrorIsRememberedThroughQuietEpochs(t *testing.T) {
	t.Parallel()
	w := newWorld("", 100, 1024, map[string]int{"equal flows": 120})
	w.epochs, w.sights = 3, slices.Clone(layouts["a two-way SPAN"])
	w.sights[0].passes = func(p *sent) bool { return p.at < epoch || p.at%epoch < time.Second }
	if got := totalOf(w.run(1).traffic(1, 3)).Packets; got.Value != 8 {
		t.Errorf("four packets in each of two epochs come out as %+v", got)
	}
}

func TestAHostThatSendsInPairsIsNoMirror(t *testing.T) {
	t.Parallel()
	w := newWorld("", 100, 16384, map[string]int{"heavy tails": 3000})
	w.sights = []sight{{mirror: func(*sent) (bool, bool) { return true, true }}}
	var key packet.Key
	w.more = func(m *maker) {
		key = m.key(udp, 3784, true)
		m.flow(key, 400, 1, func(p *sent) {
			p.serial, p.payload = 0, 24
			p.at = p.at.Truncate(100 * time.Millisecond)
		})
	}
	if got := sizeOf(w.run(1).traffic(0, 2), key).Packets; !near(got.Value, 400, 0.01) || !holds(got, 200) {
		t.Errorf("200 pairs of equal packets, each seen on two links, come out as %+v", got)
	}
}
