package distinct

import (
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// With so many seeds, a variance that is wrong by a quarter shows.
func TestACountErrsAsMuchAsItsIntervalSays(t *testing.T) {
	const seeds, slots = 4000, 128
	source, sample := rng.Source(1), aroma.New[struct{}](slots)
	for _, items := range []int{2 * slots, 16 * slots} {
		held := 0.0
		for range seeds {
			sample.Reset()
			for range items {
				sample.Offer(source.Uint64())
			}
			scale := sample.Scale()
			count := scaledUp(float64(scale.Filled), scale.Chance)
			if count.Low <= float64(items) && float64(items) <= count.High {
				held += 1.0 / seeds
			}
		}
		if math.Abs(held-0.955) > 0.014 { // rounding outwards adds a little
			t.Errorf("%.1f%% of the intervals hold %d items", 100*held, items)
		}
	}
}
