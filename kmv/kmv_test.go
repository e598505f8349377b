package kmv_test

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/kmv"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestItKeepsTheSmallestDistinctHashes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size, hashes := rapid.IntRange(2, 40).Draw(t, "size"), rapid.SliceOfN(rapid.Map(rapid.Uint64Range(1, 300), rng.Mix), 0, 600).Draw(t, "hashes")
		sketch, summary := testbed.Must(kmv.New(size)), new(kmv.Summary)
		sketch.Add(hashes)
		testbed.Check(summary.UnmarshalBinary(testbed.Must(sketch.Summary().MarshalBinary())))
		slices.Sort(hashes)
		hashes = slices.Compact(hashes)
		want := float64(len(hashes))
		if len(hashes) >= size {
			want = float64(size-1) / (float64(hashes[size-1]) / (1 << 64))
		}
		if got, low, high := summary.Count(); math.Abs(got-want) > 1e-6*want || len(hashes) < size && low != high {
			t.Fatalf("got %v (%v to %v), want %v", got, low, high, want)
		}
	})
}

func TestTwoHundredNodes(t *testing.T) {
	const k, nodes, flows, seeds = 1024, 200, 60_000, 120
	if kmv.Budget(k) != 7098 {
		t.Errorf("the budget is %d", kmv.Budget(k))
	}
	sketch := testbed.Must(kmv.New(kmv.Budget(k)))
	var bias, mostSent, held float64
	for seed := range uint64(seeds) {
		source, seen := rng.Source(rng.Mix(seed)), make([][]uint64, nodes)
		for range flows {
			hash := source.Uint64()
			for range 1 + source.Below(3) { // the busiest node has about five times the load of the quietest
				node := int(nodes * (math.Sqrt(1+24*(1-source.Float())) - 1) / 4)
				seen[node] = append(seen[node], hash)
			}
		}
		summaries, counts := make([]*kmv.Summary, nodes), make([]float64, nodes)
		for node, hashes := range seen {
			sketch.Reset()
			sketch.Add(hashes)
			summaries[node] = sketch.Summary()
			counts[node], _, _ = summaries[node].Count()
		}
		sketch.Reset()
		union, sent := sketch.Summary(), 0
		for node, share := range kmv.Shares(counts, k) {
			cut := summaries[node].Cut(share)
			union, sent = kmv.Union(union, cut), sent+cut.Len()
		}
		estimate, low, high := union.Count()
		bias, mostSent = bias+(estimate/flows-1)/seeds, max(mostSent, float64(sent))
		if low <= flows && flows <= high {
			held++
		}
	}
	t.Logf("bias %+.2f%%; at most %.2f%% of the baseline's hashes; %.0f%% of intervals hold", 100*bias, 100*mostSent/(nodes*k), 100*held/seeds)
	if math.Abs(bias) > 0.01 || mostSent > 0.04*nodes*k || held < 0.9*seeds {
		t.Error("off target")
	}
}
