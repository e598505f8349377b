package estimate_test

import (
	"maps"
	"math"
	"slices"
	"testing"
	"time"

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
