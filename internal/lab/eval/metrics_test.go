package eval

import (
	"math"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

func TestMetricsByHand(t *testing.T) {
	sizes, estimates := []float64{1, 1, 2, 4}, []float64{0, 3, 2, 6}
	rms, _ := relativeRMS(estimates, sizes, 2, 5)
	for name, pair := range map[string][2]float64{
		"RMSE":           {rmse(estimates, sizes), 1.5},
		"mean relative":  {meanRelativeError(estimates, sizes), 3.5 / 4},
		"RMS relative":   {rms, math.Sqrt(0.125)},
		"precision":      {detect(estimates, 2, sizes, 2).precision(), 2.0 / 3},
		"recall":         {detect(estimates, 3, sizes, 2).recall(), 0.5},
		"F1":             {detect(estimates, 2, sizes, 2).f1(), 0.8},
		"entropy":        {entropy(sizes), 1.75},
		"WMRD":           {wmrd(histogramOf(estimates, 1), histogramOf(sizes, 1)), 1.5},
		"second largest": {nthLargest(sizes, 2), 2},
	} {
		if !(math.Abs(pair[0]-pair[1]) < 1e-9) {
			t.Errorf("%s is %v, want %v", name, pair[0], pair[1])
		}
	}
}

func TestPathsHaveTheirMeanAndNoLoop(t *testing.T) {
	const flows = 20_000
	for want, network := range map[float64]topology{(1 + 3*3 + 28*5) / 32.0: fatTree, 1: ring(1), 12: ring(12)} {
		hops := 0
		for flow := range uint64(flows) {
			path := network.route(rng.Mix(flow), nil)
			hops += len(path)
			if distinct := slices.Compact(slices.Sorted(slices.Values(path))); len(distinct) != len(path) || int(slices.Max(path)) >= network.switches {
				t.Fatalf("a path is %v", path)
			}
		}
		if got := float64(hops) / flows; math.Abs(got/want-1) > 0.01 {
			t.Errorf("paths have %v hops, want %v", got, want)
		}
	}
}

func TestGeneratedTrafficHasTheBackbonesFlows(t *testing.T) {
	whole, err := loadTrace(t.Context(), Config{Packets: 1 << 22, Seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	for packets, want := range map[int]float64{1 << 20: 107_000, 1 << 22: 314_000} {
		if got := float64(len(whole.first(packets).sizes)); math.Abs(got/want-1) > 0.2 {
			t.Errorf("%d packets have %v flows, want %v", packets, got, want)
		}
	}
}

// With slots to spare, the frames that stand for the trace must give its exact sizes.
func TestFramesKeepTheirKeys(t *testing.T) {
	small, _ := loadTrace(t.Context(), Config{Packets: 300, Seed: 1})
	a, err := small.measure(ring(3), 1<<15, 1)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := a.flowSizes(""); err != nil || !slices.Equal(got, small.sizes) {
		t.Errorf("got %v, want %v: %v", got, small.sizes, err)
	}
}
