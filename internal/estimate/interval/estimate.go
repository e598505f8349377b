// Package interval has estimates with their 95% intervals, and the arithmetic of errors that leads to them.
package interval

import (
	"math"

	"github.com/sketchtap/sketchtap/aroma"
)

// Z95 is how many standard deviations a 95% interval reaches.
const Z95 = 1.96

// Estimate is a value with its 95% interval. All three are equal only when it is exact.
type Estimate struct {
	Value float64 `json:"estimate"`
	Low   float64 `json:"low"`
	High  float64 `json:"high"`
}

// Exactly is a value with no doubt.
func Exactly(value float64) Estimate { return Estimate{value, value, value} }

// Whole rounds a count outwards.
func Whole(value, low, high float64) Estimate {
	return Estimate{math.Round(value), math.Floor(min(low, value)), math.Ceil(max(high, value))}
}

func FromSample(e aroma.Estimate) Estimate { return Whole(e.Value, e.Low, e.High) }

// Figure is an estimate that is still being worked with.
type Figure struct {
	Value, Variance float64
	Above, Below    float64 // how much more or less it can be, for reasons other than chance
}

func (f *Figure) Add(other Figure) {
	f.Value += other.Value
	f.Variance += other.Variance
	f.Above += other.Above
	f.Below += other.Below
}

// Estimate gives a score interval, which leans upwards as the errors of small counts do.
func (f Figure) Estimate() Estimate {
	if f.Value <= 0 {
		return Whole(0, 0, f.Above)
	}
	lean := Z95 * Z95 * f.Variance / f.Value
	half := math.Sqrt(lean*f.Value + lean*lean/4)
	return Whole(f.Value, max(0, f.Value+lean/2-half-f.Below), f.Value+lean/2+half+f.Above)
}

func (e Estimate) Plus(other Estimate) Estimate {
	return Estimate{e.Value + other.Value, e.Low + other.Low, e.High + other.High}
}

func (e Estimate) Within(low, high float64) Estimate {
	clamp := func(x float64) float64 { return max(low, min(x, high)) }
	return Estimate{clamp(e.Value), clamp(e.Low), clamp(e.High)}
}

// Times keeps six digits, or all whole ones.
func (e Estimate) Times(factor float64) Estimate {
	if math.IsInf(factor, 0) || math.IsNaN(factor) {
		return Estimate{}
	}
	rounded := func(value float64) float64 {
		scale := math.Pow(10, max(0, 5-math.Floor(math.Log10(max(math.Abs(value*factor), 1e-9)))))
		return math.Round(value*factor*scale) / scale
	}
	return Estimate{rounded(e.Value), rounded(e.Low), rounded(e.High)}
}

func (e Estimate) Rounded() Estimate { return Whole(e.Value, e.Low, e.High) }

func (f Figure) Times(other Figure) Figure {
	return Figure{
		Value:    f.Value * other.Value,
		Variance: f.Variance*other.Value*other.Value + other.Variance*f.Value*f.Value,
		Above:    f.Above * other.Value,
		Below:    f.Below * other.Value,
	}
}

func (f Figure) Wider(z float64) Figure {
	f.Variance *= z * z / (Z95 * Z95)
	return f
}

// AddScaled adds the errors of a figure that this one depends on by that slope.
func (f *Figure) AddScaled(other Figure, slope float64) {
	f.Variance += other.Variance * slope * slope
	if slope < 0 {
		other.Above, other.Below, slope = other.Below, other.Above, -slope
	}
	f.Above, f.Below = f.Above+other.Above*slope, f.Below+other.Below*slope
}

// AllowAllOf raises the upper bound by something that may be a part of it.
func (f *Figure) AllowAllOf(other Figure) {
	f.Above += other.Value + other.Above + Z95*math.Sqrt(other.Variance)
}
