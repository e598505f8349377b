// Package baseline has the sketches and samplers that the papers compare themselves with. They
// are for the evaluation only. Each sketch is sized in bytes, with 4-byte counters and keys, and
// takes well-mixed hashes.
package baseline

import (
	"math"
	"math/bits"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// Sketch estimates how often each hash was added.
type Sketch interface {
	Add(hash uint64)
	Estimate(hash uint64) float64
}

// depth is what the LSS and Jellyfish papers give their baselines.
const depth = 3

func reduce(hash uint64, size int) int {
	index, _ := bits.Mul64(hash, uint64(size))
	return int(index)
}

// grid is rows of counters, each with a hash of its own.
type grid []int32

func newGrid(bytes int) grid { return make(grid, max(1, bytes/4/depth)*depth) }

func (g grid) cell(row int, hash uint64) (counter *int32, sign int32) {
	mixed, width := rng.Mix(hash+uint64(row+1)*rng.Golden), len(g)/depth
	return &g[row*width+reduce(mixed, width)], int32(mixed&1)*2 - 1
}

func (g grid) least(hash uint64) int32 {
	least := int32(math.MaxInt32)
	for row := range depth {
		counter, _ := g.cell(row, hash)
		least = min(least, *counter)
	}
	return least
}

type countMin struct {
	grid
	conservative bool
}

// CountMin is Cormode and Muthukrishnan's sketch, at any width.
func CountMin(bytes int) Sketch { return countMin{newGrid(bytes), false} }

// ConservativeUpdate is Estan and Varghese's Count-Min, which raises only a key's lowest counters.
func ConservativeUpdate(bytes int) Sketch { return countMin{newGrid(bytes), true} }

func (s countMin) Add(hash uint64) {
	ceiling := int32(math.MaxInt32)
	if s.conservative {
		ceiling = s.least(hash)
	}
	for row := range depth {
		if counter, _ := s.cell(row, hash); *counter <= ceiling {
			*counter++
		}
	}
}

func (s countMin) Estimate(hash uint64) float64 { return float64(s.least(hash)) }

type countSketch struct {
	grid
}

// CountSketch is that of Charikar, Chen and Farach-Colton.
func CountSketch(bytes int) Sketch { return countSketch{newGrid(bytes)} }

func (s countSketch) Add(hash uint64) {
	for row := range depth {
		counter, sign := s.cell(row, hash)
		*counter += sign
	}
}

func (s countSketch) Estimate(hash uint64) float64 {
	var estimates [depth]int32
	for row := range estimates {
		counter, sign := s.cell(row, hash)
		estimates[row] = *counter * sign
	}
	slices.Sort(estimates[:])
	return float64(estimates[depth/2])
}
