package billing

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/order"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// fromTop says which of so many values is the percentile by nearest rank, counted from the highest: of 20, the 95th is the second.
func fromTop(count int, percentile float64) int {
	const roundingError = 1e-9
	return count + 1 - max(1, int(math.Ceil(percentile/100*float64(count)-roundingError)))
}

// ranking keeps a series' highest rates, and those of its bounds. A step that it was not given is zero.
type ranking struct {
	steps  int
	bounds *[2]highest // nil while every rate is exact
	values highest
}

// rankingSize is the most bytes that a ranking takes.
func rankingSize(depth int) int { return 3 * (2*depth + len(highest{}.pending)) * 8 }

// add returns by how many bytes the ranking has grown.
func (r *ranking) add(rate *interval.Figure, depth int) (grown int) {
	r.steps++
	if r.bounds == nil && rate.Variance+rate.Below+rate.Above == 0 {
		return r.values.add(rate.Value, depth)
	}
	if r.bounds == nil {
		r.bounds = &[2]highest{r.values.clone(), r.values.clone()}
		grown = 2 * 8 * len(r.values.rates)
	}
	low, high := boundsOf(rate)
	return grown + r.values.add(rate.Value, depth) + r.bounds[0].add(low, depth) + r.bounds[1].add(high, depth)
}

// boundsOf gives a score interval, which leans upwards as the errors of small counts do.
func boundsOf(f *interval.Figure) (low, high float64) {
	unit := f.Variance / max(f.Value, math.SmallestNonzeroFloat64)
	if f.Value <= 0 {
		unit = 0
	}
	below, above := interval.Reach(f.Variance, unit, unit)
	return max(0, f.Value-below-f.Below), f.Value + above + f.Above
}

// at is the rate that is so far from the top. A percentile only rises with its values, so those of the bounds bound it.
func (r *ranking) at(place int) interval.Estimate {
	e := interval.Exactly(r.values.at(place))
	if r.bounds != nil {
		e.Low, e.High = r.bounds[0].at(place), r.bounds[1].at(place)
	}
	return e
}

// highest keeps at least the highest so many of the rates that it is given. It gathers twice as many before it
// sorts any out, which is several times as quick as a heap.
type highest struct {
	floor float64
	// A few rates wait here, because reaching those of one among many hosts misses the cache.
	waiting int
	pending [7]float64
	rates   []float64
}

func (h *highest) clone() highest {
	clone := *h
	clone.rates = slices.Clone(h.rates)
	return clone
}

func (h *highest) add(rate float64, depth int) (grown int) {
	if rate <= h.floor {
		return 0
	}
	h.pending[h.waiting] = rate
	h.waiting++
	if h.waiting < len(h.pending) {
		return 0
	}
	return h.takePending(depth)
}

func (h *highest) takePending(depth int) (grown int) {
	room := 2*depth + len(h.pending)
	if len(h.rates)+h.waiting > room {
		order.Highest(h.rates, depth)
		h.rates = h.rates[:depth]
		h.floor = slices.Min(h.rates)
	}
	if len(h.rates)+h.waiting > cap(h.rates) {
		grown = -8 * cap(h.rates)
		h.rates = append(make([]float64, 0, min(4*len(h.rates)+h.waiting, room)), h.rates...)
		grown += 8 * cap(h.rates)
	}
	h.rates = append(h.rates, h.pending[:h.waiting]...)
	h.waiting = 0
	return grown
}

func (h *highest) at(place int) float64 {
	h.rates = append(h.rates, h.pending[:h.waiting]...)
	h.waiting = 0
	if place > len(h.rates) {
		return 0
	}
	order.Highest(h.rates, place)
	return slices.Min(h.rates[:place])
}
