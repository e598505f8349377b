package aroma_test

import (
	"fmt"
	"maps"
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/simd"
)

func filled(slots, items int, seed uint64) *aroma.Sample[int] {
	sample, source := aroma.New[int](slots), rng.Source(rng.Mix(seed))
	for range items {
		sample.Offer(source.Uint64())
	}
	return sample
}

func TestCountHoldsFromEmptyToOverfull(t *testing.T) {
	for _, items := range []int{0, 1, 100, 5000, 16384, 2_000_000} {
		if got := filled(16384, items, 1).Count(); math.Abs(got.Value-float64(items)) > 0.025*float64(items) {
			t.Errorf("%d items count as %+v", items, got)
		}
	}
}

func TestIntervalsHoldTheTruth(t *testing.T) {
	const seeds = 1000
	for _, items := range []int{400, 20_000} {
		held := 0
		for seed := range uint64(seeds) {
			if e := filled(512, items, seed).Count(); e.Low <= float64(items) && float64(items) <= e.High {
				held++
			}
		}
		if held < 930 || held > 980 {
			t.Errorf("%d of %d intervals hold %d items", held, seeds, items)
		}
	}
}

func TestThePapersSizes(t *testing.T) {
	size := aroma.SampleSize(0.01, 0.01)
	if packets := aroma.Convergence(size, 2, 0.01); size != 259_316 || packets/1000 != 633 {
		t.Errorf("%d slots, converging by %d packets", size, packets)
	}
}

func TestMergeRefusesOtherSizes(t *testing.T) {
	if aroma.New[int](8).Merge(aroma.New[int](16), nil) == nil {
		t.Error("samples of different sizes merged")
	}
}

func counts(sample *aroma.Sample[int]) map[uint64]int {
	all := map[uint64]int{}
	for hash, count := range sample.All() {
		all[hash] = *count
	}
	return all
}

func count(sample *aroma.Sample[int], hash uint64) {
	if item, fresh := sample.Offer(hash); fresh {
		*item = 1
	} else if item != nil {
		*item++
	}
}

func TestSievesChangeNothing(t *testing.T) {
	for _, level := range simd.Supported() {
		for _, holders := range []bool{true, false} {
			plain, sifted := aroma.New[int](128), aroma.New[int](128)
			sieve, source := sifted.Sieve(aroma.SieveOptions{Vector: level.String(), Holders: holders}), rng.Source(7)
			for _, distinct := range []uint64{50, 100_000, 3000} { // each after a Reset, so a stale bound would show
				passed, group := 0, new([aroma.Group]uint64)
				for range 4000 {
					for i := range group {
						group[i] = rng.Mix(distinct + source.Below(distinct))
					}
					group[source.Below(aroma.Group)] = math.MaxUint64
					worth := sieve.Sift(group)
					for i, hash := range group {
						if count(plain, hash); worth>>i&1 != 0 {
							count(sifted, hash)
							passed++
						}
					}
				}
				same := maps.EqualFunc(counts(plain), counts(sifted), func(a, b int) bool { return a == b || !holders })
				if !same || distinct == 100_000 && passed > 4000*aroma.Group/20 {
					t.Errorf("%v, holders %v, %d items: same %v, %d passed", level, holders, distinct, same, passed)
				}
				plain.Reset()
				sifted.Reset()
			}
		}
	}
}

func Example() {
	east, west := aroma.New[uint64](4096), aroma.New[uint64](4096)
	see := func(sample *aroma.Sample[uint64], user uint64) {
		if item, fresh := sample.Offer(rng.Mix(user)); fresh { // any well-mixed 64-bit hash
			*item = user
		}
	}
	for user := range uint64(60_000) {
		see(east, user)
		see(west, user+40_000)
	}
	if err := east.Merge(west, nil); err != nil {
		panic(err)
	}
	fmt.Printf("%.1f hundred thousand users\n", east.Count().Value/1e5)
	// Output: 1.0 hundred thousand users
}
