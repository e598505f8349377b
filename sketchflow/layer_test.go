package sketchflow

import (
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

func TestStepFullEqualsThePortableOne(t *testing.T) {
	for vectorBits := 1; vectorBits <= MaxVectorBits; vectorBits++ {
		source := rng.Source(vectorBits)
		fast := newLayer(Layer{Bits: vectorBits, Threshold: vectorBits}, 1<<(vectorBits%6), vectorBits%3 == 0, &source)
		portable := *fast
		portable.words = slices.Clone(fast.words)
		hashes, rows := make([]uint64, 64), make([]int, 64)
		for round := range 500 {
			for i := range hashes {
				hashes[i], rows[i] = source.Uint64(), int(source.Below(64))
			}
			random, some := source.Uint64(), rows[:1+round%64]
			got, want := fast.stepFull(hashes, some, random), portable.stepFullPortable(hashes, some, random)
			if got != want || !slices.Equal(fast.words, portable.words) {
				t.Fatalf("%d bits, round %d: fired %b, want %b, or the words differ", vectorBits, round, got, want)
			}
		}
	}
}
