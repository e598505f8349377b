package countmin_test

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/countmin"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func overTheWire(s *countmin.Summary) *countmin.Summary {
	received := new(countmin.Summary)
	testbed.Check(received.UnmarshalBinary(testbed.Must(s.MarshalBinary())))
	return received
}

func TestCompressedSumsNeverUnderestimate(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		counts := map[uint64]uint64{}
		var sum *countmin.Summary
		for range rapid.IntRange(1, 3).Draw(t, "nodes") {
			sketch := testbed.Must(countmin.New(rapid.IntRange(1, 4).Draw(t, "depth"), 1<<rapid.IntRange(0, 8).Draw(t, "bits")))
			for _, key := range rapid.SliceOfN(rapid.Uint64Range(0, 200), 0, 500).Draw(t, "keys") {
				sketch.Add([]uint64{rng.Mix(key)})
				counts[rng.Mix(key)]++
			}
			summary := sketch.Summary()
			for _, width := range rapid.SliceOfN(rapid.IntRange(-300, 300), 0, 2).Draw(t, "widths") {
				if width < 0 {
					summary = summary.MaxMerge(-width)
				} else if summary = summary.Compress(width); summary.Width() > max(width, 1) {
					t.Fatalf("it is %d wide", summary.Width())
				}
			}
			if summary = overTheWire(summary); sum != nil {
				summary = countmin.Sum(sum, summary)
			}
			sum = summary
		}
		for hash, count := range counts {
			if sum.Estimate(hash) < count {
				t.Fatalf("%d is estimated as %d", count, sum.Estimate(hash))
			}
		}
	})
}

func TestCountersDoNotWrap(t *testing.T) {
	sketch := testbed.Must(countmin.New(2, 2))
	sketch.Add([]uint64{1})
	sum := sketch.Summary()
	for doublings := 1; doublings < 70; doublings++ {
		if sum = overTheWire(countmin.Sum(sum, sum)); float64(sum.Estimate(1)) != math.Ldexp(1, min(doublings, 64)) {
			t.Fatalf("2^%d is %d", doublings, sum.Estimate(1))
		}
	}
}

func TestThePapersSavings(t *testing.T) {
	const even = 1 << 20
	for ratio, want := range map[uint64]float64{1: 1, 3: 0.8, 7: 0.64, 10: 0.599} {
		widths := countmin.Widths([]uint64{1000 * ratio * ratio, 1000}, even, 4*even)
		if got := float64(widths[0]+widths[1]) / (2 * even); math.Abs(got-want) > 0.0005 {
			t.Errorf("a ratio of %d sends %.4f of the even split", ratio, got)
		}
	}
	if widths := countmin.Widths([]uint64{0, 1e9, 1e7, 1e7}, 100, 110); widths[0] != 1 || widths[1] != 110 || countmin.Widths([]uint64{0}, 8, 8)[0] != 1 {
		t.Errorf("idle and overloaded nodes get %v", widths)
	}
}

func TestTrafficAwareWidthsKeepEpsilonAndDelta(t *testing.T) {
	const depth, even, origin, nodes = 3, 1024, 4096, 10
	traffic, sizes, volumes := synth.Defaults(), map[uint64]uint64{}, make([]uint64, nodes)
	var sketches []*countmin.Sketch
	for range nodes {
		sketches = append(sketches, testbed.Must(countmin.New(depth, origin)))
	}
	source := rng.Source(1)
	for p := range traffic.Traffic() {
		node := int(nodes * math.Pow(1-source.Float(), 3))
		sketches[node].Add([]uint64{p.FlowID})
		volumes[node]++
		sizes[p.FlowID]++
	}
	sum, sent := testbed.Must(countmin.New(depth, origin)).Summary(), 0
	for node, width := range countmin.Widths(volumes, even, origin) {
		sum, sent = countmin.Sum(sum, sketches[node].Summary().Compress(width)), sent+width
	}
	delta, allowed, beyond := math.Exp(-depth), math.E/even*float64(traffic.Packets), 0.0
	for hash, size := range sizes {
		if float64(sum.Estimate(hash)-size) > allowed {
			beyond++
		}
	}
	if beyond > delta*float64(len(sizes)) || sent > nodes*even*9/10 || math.Abs(sum.Excess(delta)/allowed-1) > 0.01 {
		t.Errorf("%v of %d flows are beyond %v, with %d columns sent and a stated bound of %v", beyond, len(sizes), allowed, sent, sum.Excess(delta))
	}
}
