package interval

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mathext"
)

// A row of a top list was chosen for being high, so it may be one of many small ones that had luck.
// Its lower bound is the size from which enough rivals could have come that far.

// AtLeast is the chance that a Poisson count with that mean reaches a count, which need not be whole.
func AtLeast(count, mean float64) float64 {
	const nearlyNormal = 100
	switch {
	case count <= 0:
		return 1
	case mean <= 0:
		return 0
	case count > nearlyNormal: // Wilson and Hilferty
		return math.Erfc((1-1/(9*count)-math.Cbrt(mean/count))*math.Sqrt(9*count/2)) / 2
	}
	return mathext.GammaIncReg(count, mean)
}

// Contest is all the sampled figures that a list was chosen from.
type Contest struct {
	Values, Samples []float64 // each ascending
	// UpTo is the most packets that flows of at most so many can have together.
	UpTo func(packets float64) float64
	// PerSample is how many packets there are for each sample of any kind.
	PerSample float64
	known     map[[3]int]Fairness
}

// Fairness is a row's lower bound and its likely size, as shares of its estimate.
type Fairness struct {
	Low, Value float64
}

func (c *Contest) Enter(f Figure, samples float64) {
	if f.Variance > 0 {
		c.Values, c.Samples = append(c.Values, f.Value), append(c.Samples, samples)
	}
}

func from(ascending []float64, value float64) float64 {
	i, _ := slices.BinarySearch(ascending, value)
	return float64(len(ascending) - i)
}

// Judge takes a figure that rests on so many samples, has at least so many packets, and so much for each.
func (c *Contest) Judge(f Figure, samples, least, perPacket float64) Fairness {
	if f.Variance == 0 || f.Value <= 0 {
		return Fairness{1, 1}
	}
	if c.known == nil {
		slices.Sort(c.Values)
		slices.Sort(c.Samples)
		c.known = map[[3]int]Fairness{}
	}
	count := f.Value * f.Value / f.Variance
	unit := f.Value / count
	rivals, each := c.Values, unit
	// A per-flow sampler's first sample is as good as random, and so few weigh very differently.
	if few := 4.5; samples < few {
		count, rivals, each, unit = max(math.Round(samples), 1), c.Samples, 1, c.PerSample*perPacket
	}
	const fine = 200
	key := [3]int{int(fine * math.Log(f.Value) * math.Max(1, math.Sqrt(count)/10)), int(fine/10*math.Log(count)) + int(min(samples, 5))<<16, int(fine / 10 * math.Log(least*perPacket))}
	result, found := c.known[key]
	if !found {
		result = c.weigh(func(count float64) float64 { return from(rivals, count*each) }, f.Value, count, unit, least*perPacket, perPacket)
		c.known[key] = result
	}
	return result
}

// weigh takes how many rivals reach each count.
func (c *Contest) weigh(reach func(count float64) float64, value, count, unit, least, perPacket float64) Fairness {
	deviation := math.Sqrt(count)
	// Rivals that are far ahead are no sign of luck.
	ahead := reach(count + 4*deviation + 1)
	reaching := func(count float64) float64 { return max(1, reach(count-0.5)-ahead) }
	type bar struct{ count, rivals float64 }
	var bars []bar
	for _, lower := range []float64{1, count / 4, count / 2, count - 6*deviation, count - 4*deviation, count - 3*deviation, count - 2*deviation, count - deviation, count - 1} {
		if lower >= 1 && lower <= count-0.5 {
			bars = append(bars, bar{lower, reaching(lower)})
		}
	}
	// lucky bounds how many rivals of at most that size came this far, by how many came less far.
	lucky := func(size float64) float64 {
		rivals := c.UpTo(size/perPacket) * perPacket / size
		for _, b := range bars {
			if chance := AtLeast(b.count, size/unit); chance > 0 {
				rivals = min(rivals, b.rivals/chance)
			}
		}
		return max(1, rivals) * AtLeast(count, size/unit)
	}

	const unlikely, likely = 0.025, 0.75
	result, peers, before := Fairness{1, 1}, reaching(count), min(least, value)
	for size := before; size < value; before, size = size, min(size*1.25, max(size+deviation*unit/4, value-8*deviation*unit)) {
		share := lucky(size) / peers
		if share >= unlikely {
			result.Low = min(result.Low, before/value)
		}
		if share >= likely {
			// The bound is cautious, so the estimate gives way only where luck explains most of it.
			if size < value/4 || size < value-2*deviation*unit {
				result.Value = size / value
			}
			break
		}
	}
	return result
}

// Apply lowers an estimate, and the bound that chance alone sets.
func (f Fairness) Apply(raw Figure) Estimate {
	e := raw.Estimate()
	if f.Low >= 1 {
		return e
	}
	return Whole(raw.Value*f.Value, min(e.Low, max(0, raw.Value*f.Low-raw.Below)), e.High)
}
