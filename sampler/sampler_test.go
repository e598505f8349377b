package sampler_test

import (
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
)

var constructors = map[string]func(rate int, seed uint64) (sampler.Sampler, error){
	"random": func(rate int, seed uint64) (sampler.Sampler, error) { return sampler.NewRandom(rate, seed) },
	"stride": func(rate int, seed uint64) (sampler.Sampler, error) { return sampler.NewStride(rate, seed) },
	"sketchflow": func(rate int, seed uint64) (sampler.Sampler, error) {
		return sketchflow.New(sketchflow.Options{Rate: rate, Seed: seed})
	},
}

func TestOneKeyIsSampledAtTheRate(t *testing.T) {
	hashes := make([]uint64, 1000)
	for i := range hashes {
		hashes[i] = rng.Mix(1)
	}
	for name, construct := range constructors {
		for _, rate := range []int{1, 2, 3, 7, 10, 100, 1000, 4096, 70_000, sampler.MaxRate} {
			s, err := construct(rate, 9)
			if err != nil {
				t.Fatal(err)
			}
			items, samples := min(max(rate*20_000, 1000), 40_000_000), 0
			var picked []int
			for range items / len(hashes) {
				picked = s.Pick(hashes, picked[:0])
				samples += len(picked)
			}
			want := float64(items) / float64(rate)
			if tolerance := 4 * math.Sqrt(want*(1-1/float64(rate))); math.Abs(float64(samples)-want) > tolerance || s.Rate() != rate {
				t.Errorf("%s at 1 in %d: %d samples, want %.0f ± %.0f", name, rate, samples, want, tolerance)
			}
		}
	}
}

func TestPickAppendsInOrderWithoutAllocating(t *testing.T) {
	source, hashes := rng.Source(1), make([]uint64, 131)
	for i := range hashes {
		hashes[i] = source.Uint64()
	}
	for name, construct := range constructors {
		s, _ := construct(3, 1)
		picked := append(make([]int, 0, len(hashes)+1), -1)
		if allocations := testing.AllocsPerRun(100, func() { picked = s.Pick(hashes, picked[:1]) }); allocations != 0 {
			t.Errorf("%s allocates %v times", name, allocations)
		}
		if len(picked) < 2 || picked[0] != -1 || picked[len(picked)-1] >= len(hashes) {
			t.Fatalf("%s picked %v", name, picked)
		}
		for i := 1; i < len(picked); i++ {
			if picked[i] <= picked[i-1] {
				t.Errorf("%s picked out of order: %v", name, picked)
			}
		}
	}
}

func TestRatesOutOfRangeAreRefused(t *testing.T) {
	for name, construct := range constructors {
		for _, rate := range []int{-1, 0, sampler.MaxRate + 1} {
			if _, err := construct(rate, 0); err == nil {
				t.Errorf("%s took a rate of %d", name, rate)
			}
		}
	}
}

func TestStrideIsUnbiasedFromTheFirstItem(t *testing.T) {
	const rate, keys = 50, 100_000
	s, _ := sampler.NewStride(rate, 4)
	source, hashes := rng.Source(2), make([]uint64, keys)
	for i := range hashes {
		hashes[i] = source.Uint64()
	}
	if got := len(s.Pick(hashes, nil)); math.Abs(float64(got)-keys/rate) > 4*math.Sqrt(keys/rate) {
		t.Errorf("%d samples of one-item keys, want about %d", got, keys/rate)
	}
}

func TestStrideDoesNotLockStep(t *testing.T) {
	s, _ := sampler.NewStride(100, 4)
	var turns [2]int // two keys that share a countdown and take turns
	for _, i := range s.Pick(make([]uint64, 400_000), nil) {
		turns[i%2]++
	}
	if math.Abs(float64(turns[0]-turns[1])) > 300 {
		t.Errorf("the samples split %v", turns)
	}
}
