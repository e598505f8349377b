package estimate

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/mathext"
)

// A row of a top list was chosen for being high, so it may be one of many small ones that had luck.
// Its lower bound is the size from which enough rivals could have come that far.

// atLeast is the chance that a Poisson count with that mean reaches a count, which need not be whole.
func atLeast(count, mean float64) float64 {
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

// contest is all the sampled figures that a list was chosen from.
type contest struct {
	values, samples []float64 // each ascending
	// upTo is the most packets that flows of at most so many can have together.
	upTo func(packets float64) float64
	// perSample is how many packets there are for each sample of any kind.
	perSample float64
	known     map[[3]int]fairness
}

// fairness is a row's lower bound and its likely size, as shares of its estimate.
type fairness struct {
	low, value float64
}

func (c *contest) enter(f figure, samples float64) {
	if f.variance > 0 {
		c.values, c.samples = append(c.values, f.value), append(c.samples, samples)
	}
}

func from(ascending []float64, value float64) float64 {
	i, _ := slices.BinarySearch(ascending, value)
	return float64(len(ascending) - i)
}

// judge takes a figure that rests on so many samples, has at least so many packets, and so much for each.
func (c *contest) judge(f figure, samples, least, perPacket float64) fairness {
	if f.variance == 0 || f.value <= 0 {
		return fairness{1, 1}
	}
	if c.known == nil {
		slices.Sort(c.values)
		slices.Sort(c.samples)
		c.known = map[[3]int]fairness{}
	}
	count := f.value * f.value / f.variance
	unit := f.value / count
	rivals, each := c.values, unit
	// A per-flow sampler's first sample is as good as random, and so few weigh very differently.
	if few := 4.5; samples < few {
		count, rivals, each, unit = max(math.Round(samples), 1), c.samples, 1, c.perSample*perPacket
	}
	const fine = 200
	key := [3]int{int(fine * math.Log(f.value) * math.Max(1, math.Sqrt(count)/10)), int(fine/10*math.Log(count)) + int(min(samples, 5))<<16, int(fine / 10 * math.Log(least*perPacket))}
	result, found := c.known[key]
	if !found {
		result = c.weigh(func(count float64) float64 { return from(rivals, count*each) }, f.value, count, unit, least*perPacket, perPacket)
		c.known[key] = result
	}
	return result
}

// weigh takes how many rivals reach each count.
func (c *contest) weigh(reach func(count float64) float64, value, count, unit, least, perPacket float64) fairness {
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
		rivals := c.upTo(size/perPacket) * perPacket / size
		for _, b := range bars {
			if chance := atLeast(b.count, size/unit); chance > 0 {
				rivals = min(rivals, b.rivals/chance)
			}
		}
		return max(1, rivals) * atLeast(count, size/unit)
	}

	const unlikely, likely = 0.025, 0.75
	result, peers, before := fairness{1, 1}, reaching(count), min(least, value)
	for size := before; size < value; before, size = size, min(size*1.25, max(size+deviation*unit/4, value-8*deviation*unit)) {
		share := lucky(size) / peers
		if share >= unlikely {
			result.low = min(result.low, before/value)
		}
		if share >= likely {
			// The bound is cautious, so the estimate gives way only where luck explains most of it.
			if size < value/4 || size < value-2*deviation*unit {
				result.value = size / value
			}
			break
		}
	}
	return result
}

// apply lowers an estimate, and the bound that chance alone sets.
func (f fairness) apply(raw figure) Estimate {
	e := raw.estimate()
	if f.low >= 1 {
		return e
	}
	return whole(raw.value*f.value, min(e.Low, max(0, raw.value*f.low-raw.below)), e.High)
}

// newContest learns from the flow sample how much of the traffic small flows can be.
func (v *View) newContest() *contest {
	type step struct{ size, packets float64 }
	var steps []step
	for i := range v.flows {
		if c := &v.flows[i].count; c.held {
			steps = append(steps, step{c.most, c.sum})
		}
	}
	slices.SortFunc(steps, func(a, b step) int { return cmp.Compare(a.size, b.size) })
	for i := 1; i < len(steps); i++ {
		steps[i].packets += steps[i-1].packets
	}
	all, chance := float64(v.totals.Packets()), v.flowScale.Chance
	sampled := v.typical.value / v.noise.rate
	switch v.source {
	case FromAROMA:
		sampled = v.packetScale.Chance
	case "":
		sampled += v.packetScale.Chance
	}
	return &contest{perSample: 1 / sampled, upTo: func(packets float64) float64 {
		if len(steps) == 0 {
			return all
		}
		held := 0.0
		if i, _ := slices.BinarySearchFunc(steps, packets, func(s step, size float64) int {
			if s.size <= size {
				return -1
			}
			return 1
		}); i > 0 {
			held = steps[i-1].packets
		}
		// Those that it holds are sized exactly, and so are no rivals. A few more may have escaped it.
		const escaped = 3
		return min(all, (held+escaped*packets)*(1-chance)/chance+packets)
	}}
}

// judgeSize applies to a size the luck of the measure that it was ranked by.
func (v *View) judgeSize(c *contest, s size, by string) fairness {
	f := s.by(by)
	fair := c.judge(f, s.samples, max(1, s.least), f.value/max(s.packets.value, 1e-9))
	if v.source != "" { // a named source gives its own figure
		fair.value = 1
	}
	return fair
}
