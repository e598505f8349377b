package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/aroma"
)

// z95 is how many standard deviations a 95% interval reaches.
const z95 = 1.96

// Estimate is a value with its 95% interval. All three are equal only when it is exact.
type Estimate struct {
	Value float64 `json:"estimate"`
	Low   float64 `json:"low"`
	High  float64 `json:"high"`
}

// Exactly is a value with no doubt.
func Exactly(value float64) Estimate { return Estimate{value, value, value} }

// whole rounds a count outwards.
func whole(value, low, high float64) Estimate {
	return Estimate{math.Round(value), math.Floor(min(low, value)), math.Ceil(max(high, value))}
}

func fromSample(e aroma.Estimate) Estimate { return whole(e.Value, e.Low, e.High) }

// figure is an estimate that is still being worked with.
type figure struct {
	value, variance float64
	above, below    float64 // how much more or less it can be, for reasons other than chance
}

func (f *figure) add(other figure) {
	f.value += other.value
	f.variance += other.variance
	f.above += other.above
	f.below += other.below
}

// estimate gives a score interval, which leans upwards as the errors of small counts do.
func (f figure) estimate() Estimate {
	if f.value <= 0 {
		return whole(0, 0, f.above)
	}
	lean := z95 * z95 * f.variance / f.value
	half := math.Sqrt(lean*f.value + lean*lean/4)
	return whole(f.value, max(0, f.value+lean/2-half-f.below), f.value+lean/2+half+f.above)
}

func (e Estimate) plus(other Estimate) Estimate {
	return Estimate{e.Value + other.Value, e.Low + other.Low, e.High + other.High}
}

func (e Estimate) within(low, high float64) Estimate {
	clamp := func(x float64) float64 { return max(low, min(x, high)) }
	return Estimate{clamp(e.Value), clamp(e.Low), clamp(e.High)}
}
