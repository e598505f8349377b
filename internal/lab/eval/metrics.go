package eval

import (
	"maps"
	"math"
	"slices"
)

// The metrics compare estimates with true sizes, both by flow number. One with nothing to score
// is NaN, and is left out of its figure.

func sum(values []float64) (total float64) {
	for _, value := range values {
		total += value
	}
	return total
}

func rmse(estimates, sizes []float64) float64 {
	squares := 0.0
	for flow, size := range sizes {
		squares += (estimates[flow] - size) * (estimates[flow] - size)
	}
	return math.Sqrt(squares / float64(len(sizes)))
}

func meanRelativeError(estimates, sizes []float64) float64 {
	total := 0.0
	for flow, size := range sizes {
		total += math.Abs(estimates[flow]/size - 1)
	}
	return total / float64(len(sizes))
}

// relativeRMS is over the flows with a size from low to below high.
func relativeRMS(estimates, sizes []float64, low, high float64) (rms float64, flows int) {
	for flow, size := range sizes {
		if size >= low && size < high {
			relative := estimates[flow]/size - 1
			rms, flows = rms+relative*relative, flows+1
		}
	}
	return math.Sqrt(rms / float64(flows)), flows
}

// detection scores the items whose estimate reaches one threshold against those whose size reaches another.
type detection struct {
	found, wanted, right float64
}

func detect(estimates []float64, foundAt float64, sizes []float64, wantedAt float64) (d detection) {
	for i, size := range sizes {
		found, wanted := estimates[i] >= foundAt, size >= wantedAt
		if found {
			d.found++
		}
		if wanted {
			d.wanted++
		}
		if found && wanted {
			d.right++
		}
	}
	return d
}

func (d detection) precision() float64 { return d.right / d.found }
func (d detection) recall() float64    { return d.right / d.wanted }
func (d detection) f1() float64        { return 2 * d.right / (d.found + d.wanted) }

func entropy(sizes []float64) (bits float64) {
	total := sum(sizes)
	for _, size := range sizes {
		bits -= size / total * math.Log2(size/total)
	}
	return bits
}

// histogram counts flows by size.
type histogram map[uint64]float64

func histogramOf(sizes []float64, weight float64) histogram {
	h := histogram{}
	for _, size := range sizes {
		h[uint64(size)] += weight
	}
	return h
}

// wmrd is the weighted mean relative difference: 0 for equal histograms, 2 for disjoint ones.
func wmrd(a, b histogram) float64 {
	sizes := slices.Concat(slices.Collect(maps.Keys(a)), slices.Collect(maps.Keys(b)))
	slices.Sort(sizes)
	var difference, total float64
	for _, size := range slices.Compact(sizes) {
		difference, total = difference+math.Abs(a[size]-b[size]), total+a[size]+b[size]
	}
	return 2 * difference / total
}

// nthLargest counts from 1, and stops at the smallest.
func nthLargest(values []float64, n int) float64 {
	return slices.Sorted(slices.Values(values))[max(0, len(values)-max(n, 1))]
}
