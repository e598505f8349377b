package baseline

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// Systematic takes every Nth item of the whole stream. It is a sampler.Sampler.
type Systematic struct {
	Every int
	skip  int
}

// Rate is N.
func (s *Systematic) Rate() int { return s.Every }

// Pick appends the indexes of the sampled items.
func (s *Systematic) Pick(hashes []uint64, picked []int) []int {
	for ; s.skip < len(hashes); s.skip += s.Every {
		picked = append(picked, s.skip)
	}
	s.skip -= len(hashes)
	return picked
}

// Guided is Kumar and Xu's sketch-guided sampling: an item that brings its key's counter to n is
// sampled with chance 1/(1 + ε²n).
type Guided struct {
	counters       []uint32
	epsilonSquared float64
	source         rng.Source
}

// NewGuided looks at the whole stream's keys and counts, which no real sampler could, to choose the
// ε that takes one item in rate.
func NewGuided(bytes, rate int, hashes []uint64, counts []float64, seed uint64) *Guided {
	g := &Guided{counters: make([]uint32, bytes/4), source: rng.Source(seed)}
	loads, total := make([]float64, len(g.counters)), 0.0
	for i, hash := range hashes {
		loads[reduce(hash, len(loads))] += counts[i]
		total += counts[i]
	}
	low, high := 1e-9, 1e9
	for range 40 {
		e, samples := math.Sqrt(low*high), 0.0
		for _, load := range loads {
			if load > 0 { // the first term, and the midpoint rule for the rest
				samples += 1/(1+e) + math.Log((1+e*(load+0.5))/(1+e*1.5))/e
			}
		}
		if g.epsilonSquared = e; samples > total/float64(rate) {
			low = e
		} else {
			high = e
		}
	}
	return g
}

// Weight is how many items this one stands for, or 0 if it is not sampled.
func (g *Guided) Weight(hash uint64) float64 {
	counter := &g.counters[reduce(hash, len(g.counters))]
	*counter++
	if weight := 1 + g.epsilonSquared*float64(*counter); g.source.Float()*weight < 1 {
		return weight
	}
	return 0
}
