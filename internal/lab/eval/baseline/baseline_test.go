package baseline

import (
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// stream has keys 1 to 999, where key k is about 1/k as frequent as the first.
func stream() (items, hashes []uint64, counts []float64) {
	source := rng.Source(1)
	counts = make([]float64, 1000)
	for range 200_000 {
		key := int(math.Pow(999, source.Float()))
		items = append(items, rng.Mix(uint64(key)))
		counts[key]++
	}
	for key := range counts {
		hashes = append(hashes, rng.Mix(uint64(key)))
	}
	return items, hashes, counts
}

func TestSketchesKeepTheirPromises(t *testing.T) {
	items, hashes, counts := stream()
	filled := func(s Sketch) Sketch {
		for _, item := range items {
			s.Add(item)
		}
		return s
	}
	for name, build := range map[string]func(int) Sketch{
		"countmin": CountMin, "conservative": ConservativeUpdate, "countsketch": CountSketch, "spacesaving": SpaceSaving, "elastic": Elastic,
	} {
		roomy, tight := filled(build(8<<20)), filled(build(2400))
		for key, count := range counts {
			if got := roomy.Estimate(hashes[key]); got != count {
				t.Fatalf("%s with room to spare says %v for %v", name, got, count)
			}
		}
		if got := tight.Estimate(hashes[1]); math.Abs(got/counts[1]-1) > 0.05 {
			t.Errorf("%s says %v for the largest key's %v", name, got, counts[1])
		}
	}

	plain, conservative, saving, gain := filled(CountMin(2400)), filled(ConservativeUpdate(2400)), filled(SpaceSaving(2400)), 0.0
	for key, count := range counts {
		above, closer, below := plain.Estimate(hashes[key]), conservative.Estimate(hashes[key]), saving.Estimate(hashes[key])
		if gain += above - closer; above < closer || closer < count || below > count || below < count-float64(len(items))/200 {
			t.Fatalf("a key of %v has %v, %v and %v", count, above, closer, below)
		}
	}
	if gain == 0 {
		t.Error("conservative update gains nothing")
	}
}

func TestSamplersKeepTheirRate(t *testing.T) {
	items, hashes, counts := stream()
	guided, samples, total := NewGuided(1<<16, 20, hashes, counts, 2), 0.0, 0.0
	for _, item := range items {
		weight := guided.Weight(item)
		samples, total = samples+min(weight, 1), total+weight
	}
	if math.Abs(samples/10_000-1) > 0.04 || math.Abs(total/200_000-1) > 0.1 {
		t.Errorf("%v guided samples stand for %v items", samples, total)
	}
	systematic := &Systematic{Every: 7}
	if first, second := systematic.Pick(items[:10], nil), systematic.Pick(items[:10], nil); len(first) != 2 || len(second) != 1 || second[0] != 4 {
		t.Errorf("every seventh item is %v, then %v", first, second)
	}
}
