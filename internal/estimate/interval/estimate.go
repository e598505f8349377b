// Package interval has estimates with their 95% intervals, and the arithmetic of errors that leads to them.
package interval

import "math"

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

// Figure is an estimate that is still being worked with.
type Figure struct {
	Value, Variance float64
	Above, Below    float64 // how much more or less it can be, for reasons other than chance
}

// Add is for figures whose errors of chance are independent.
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

// Within holds an estimate to what is possible.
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

// Rounded is [Whole] of an estimate.
func (e Estimate) Rounded() Estimate { return Whole(e.Value, e.Low, e.High) }

// Times is the product of two independent figures. Only the first one's leeway counts.
func (f Figure) Times(other Figure) Figure {
	return Figure{
		Value:    f.Value * other.Value,
		Variance: f.Variance*other.Value*other.Value + other.Variance*f.Value*f.Value,
		Above:    f.Above * other.Value,
		Below:    f.Below * other.Value,
	}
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

// Unknown is a count about which nothing at all is known. Its upper bound is the largest that JSON keeps whole.
var Unknown = Estimate{High: 1 << 53}

// Reach gives the bounds that chance sets around a sum of weighted samples. Had the sum been smaller, its variance would have
// been less by lighter for each unit that it lacks; had it been larger, more by heavier. That makes it a score interval (Wilson).
func Reach(variance, lighter, heavier float64) (below, above float64) {
	const z2 = Z95 * Z95
	below = math.Sqrt(z2*variance+z2*z2*lighter*lighter/4) - z2*lighter/2
	above = math.Sqrt(z2*variance+z2*z2*heavier*heavier/4) + z2*heavier/2
	return below, above
}

// Unseen is the most packets that escape a sample one time in 20, if each sampled one stands for unit more.
func Unseen(unit float64) float64 {
	if unit <= 0 {
		return 0
	}
	return math.Floor(math.Log(20) / math.Log1p(1/unit))
}
