package estimate_test

import (
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// An error that chance does not average out would leave a long range wrong, with a narrow interval.

func TestPacketsOnTheirWayBetweenEpochsCountOnce(t *testing.T) {
	t.Parallel()
	const seeds, delay = 6, 18 * time.Millisecond // too short to pass for a wrong clock
	w := chain(4096, map[string]int{"short flows": 30_000, "equal flows": 30_000}, sight{}, sight{hop: 1, late: delay})
	w.epochs = 4
	var excess, onTheirWay float64
	s := score{}
	for seed := range uint64(seeds) {
		o := w.run(seed)
		got, want := totalOf(o.traffic(1, 4)).Packets, o.truth(1, 4).total().packets
		s.check("totals", got, want)
		excess += got.Value - want
		for _, p := range o.sent {
			if p.at%epoch >= epoch-delay && p.at < 3*epoch {
				onTheirWay++
			}
		}
	}
	if t.Logf("%.0f packets too many, of %.0f on their way", excess, onTheirWay); math.Abs(excess) > onTheirWay/2 || s["totals"].held < seeds-1 {
		t.Fail()
	}
}

// Flows near eight picks an epoch are sized now as small ones and now as large, by their own samples.
func TestSteadyFlowsOfAnySizeAreRightOnAverage(t *testing.T) {
	t.Parallel()
	const rate, seeds = 10, 12
	w := newWorld("one tap", rate, 4096, map[string]int{"steady flows": 80_000, "swarm": 30_000})
	got, want := map[uint16]float64{}, map[uint16]float64{}
	for seed := range uint64(seeds) {
		o := w.run(seed)
		for _, row := range testbed.Must(o.traffic(0, 2).Top(selection("port", "packets", 10))).Top {
			got[row.DstPort] += row.Packets.Value
		}
		for key, a := range o.truth(0, 2) {
			want[key.DstPort] += a.packets
		}
	}
	for _, port := range slices.Sorted(maps.Keys(want)) {
		deviation := math.Sqrt(want[port] * rate / 2)
		if t.Logf("port %d: %+.2f%%", port, 100*(got[port]/want[port]-1)); math.Abs(got[port]-want[port]) > 3*deviation {
			t.Errorf("that is beyond %.2f%%", 300*deviation/want[port])
		}
	}
}

func TestABurstOnItsWayBetweenEpochsCountsOnce(t *testing.T) {
	t.Parallel()
	const short, long = 18 * time.Millisecond, 200 * time.Millisecond
	notAll := func(p *sent) bool { return p.key.DstPort == 873 || p.flow%2 == 0 } // so traffic enters at the second tap too
	for _, taps := range [][]sight{
		{{}, {hop: 1, late: short}}, {{passes: notAll}, {hop: 1, late: short}},
		{{}, {hop: 1, late: long}}, {{passes: notAll}, {hop: 1, late: long}},
	} {
		w, delay := chain(4096, map[string]int{"equal flows": 12_000}, taps...), taps[1].late
		w.epochs = 3
		w.more = func(m *maker) {
			for before := range 6 { // some end before the epoch does, and some cross its end
				start := epoch - time.Duration(before+1)*delay/4
				m.flow(m.key(tcp, 873, false), 400, 1, func(p *sent) { p.at = start + time.Duration(m.Int64N(int64(delay/2))) })
			}
		}
		o := w.run(1)
		v := o.traffic(0, w.epochs)
		for key, want := range o.truth(0, w.epochs) {
			if key.DstPort != 873 {
				continue
			}
			// A flow has at least one packet in each epoch in which it was seen.
			if got := sizeOf(v, key).Packets; got.Low > want.packets+1 || got.High < want.packets {
				t.Errorf("%v apart, %v packets come out as %+v", delay, want.packets, got)
			}
		}
	}
}

func TestDuplicateACKsThatWaitInAQueueCountOnce(t *testing.T) {
	t.Parallel()
	const packets, duplicates = 300, 40
	queued := func(p *sent) time.Duration { return map[bool]time.Duration{true: time.Millisecond}[p.serial == 0] }
	for _, others := range []int{0, 2000} {
		w := chain(4096, map[string]int{"equal flows": others}, sight{}, sight{hop: 1, wait: queued})
		w.epochs = 1
		var key packet.Key
		w.more = func(m *maker) {
			key = m.key(tcp, 873, true)
			m.flow(key, packets-duplicates, 1, func(*sent) {})
			m.flow(key, duplicates, 1e-5, func(p *sent) { p.serial = 0 })
		}
		if got := sizeOf(w.run(1).traffic(0, 1), key).Packets; got.Value != packets {
			t.Errorf("among %d others, %d packets come out as %+v", others, packets, got)
		}
	}
}
