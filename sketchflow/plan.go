package sketchflow

import (
	"math"
	"slices"
	"sync/atomic"
)

// MaxVectorBits is the largest vector: half a word, as the paper recommends.
const MaxVectorBits = wordBits / 2

// Layer is the shape of one layer: each key has a vector of Bits bits, which fires when
// Threshold of them are set. The paper uses 8 and 6.
type Layer struct {
	Bits, Threshold int
}

// Interval is the exact mean number of items between two firings of an undisturbed vector.
func (l Layer) Interval() float64 {
	mean, _ := l.moments()
	return mean
}

// moments sums the geometric waits for each new bit.
func (l Layer) moments() (mean, variance float64) {
	for set := range l.Threshold {
		hit := float64(l.Bits-set) / float64(l.Bits)
		mean += 1 / hit
		variance += (1 - hit) / (hit * hit)
	}
	return mean, variance
}

// stack is a list of layers, lowest first, with what it does to a key's samples.
type stack struct {
	layers   [maxLayers]Layer
	height   int
	interval float64
	noise    float64 // the squared coefficient of variation of the interval
	work     float64 // for each item that enters, in steps of a layer that fires when full
}

func (s stack) topped(l Layer, mean, variance float64) stack {
	s.layers[s.height] = l
	s.height++
	if s.work += 1 / s.interval; l.Threshold < l.Bits { // it has to count the bits
		s.work += 2 / s.interval
	}
	s.interval *= mean
	s.noise = variance/(mean*mean) + s.noise/mean
	return s
}

// cost weighs the error for large keys against the layer steps that an item takes.
func (s stack) cost(rate float64) float64 {
	if s.height == 0 {
		return math.Inf(1)
	}
	entry := s.interval / rate
	return s.noise + (1-entry)/s.interval + 0.065*math.Sqrt(entry*s.work)
}

// Plan returns the layers, lowest first, that New uses for a rate. The product of their
// intervals is at most rate; rates 1 and 2 are below any layer's interval and get none.
//
// Only the top layers' noise reaches the samples, so the lowest can fill its vectors
// completely, which is quicker to test. For the same reason, at high rates most items can be turned
// away at random before it.
func Plan(rate int) []Layer {
	last := lastPlan.Load()
	if last == nil || last.rate != rate {
		last = &ratePlan{rate, searchPlan(rate)}
		lastPlan.Store(last)
	}
	return slices.Clone(last.layers)
}

type ratePlan struct {
	rate   int
	layers []Layer
}

// lastPlan saves the search, because a program makes many samplers of one rate.
var lastPlan atomic.Pointer[ratePlan]

func searchPlan(rate int) []Layer {
	const freeLayers, freeRange = 3, 4000
	target := float64(rate)
	base := stack{interval: 1}
	for full := (Layer{Bits: 8, Threshold: 8}); target/base.interval > freeRange; {
		mean, variance := full.moments()
		base = base.topped(full, mean, variance)
	}

	type shape struct {
		Layer
		mean, variance float64
	}
	var shapes []shape
	for bits := 2; bits <= MaxVectorBits; bits++ {
		for threshold := max(2, (bits+1)/2); threshold <= bits; threshold++ {
			layer := Layer{Bits: bits, Threshold: threshold}
			mean, variance := layer.moments()
			shapes = append(shapes, shape{layer, mean, variance})
		}
	}

	best, bestCost := base, base.cost(target)
	var extend func(below stack)
	extend = func(below stack) {
		for _, s := range shapes {
			if below.interval*s.mean > target {
				continue
			}
			next := below.topped(s.Layer, s.mean, s.variance)
			if cost := next.cost(target); cost < bestCost {
				best, bestCost = next, cost
			}
			if next.height < base.height+freeLayers {
				extend(next)
			}
		}
	}
	extend(base)
	return best.layers[:best.height]
}
