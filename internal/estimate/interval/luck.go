package interval

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mathext"
)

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

// Contest is all the sampled figures that a list was chosen from. A small flow can enter a top list by being
// sampled more than its share (the winner's curse). A row's lower bound is therefore the size from which
// enough of its rivals could have come that far.
type Contest struct {
	values []float64 // ascending
	each   float64   // how many rivals a value stands for
	total  float64
	known  map[[2]int]float64
}

// NewContest takes the sampled part of each rival, or of one in so many, and sorts them in place.
func NewContest(values []float64, each float64) *Contest {
	slices.Sort(values)
	c := &Contest{values: values, each: each, known: map[[2]int]float64{}}
	for _, value := range values {
		c.total += each * value
	}
	return c
}

// Low is the least that a sampled value can be by its luck, as a share of it. It is known to be at least so much.
func (c *Contest) Low(value, variance, least float64) float64 {
	if variance <= 0 || value <= least {
		return 1
	}
	// Long lists have many rows that are nearly alike.
	const fine = 200
	samples := value * value / variance
	key := [2]int{int(fine * math.Log(value) * max(1, math.Sqrt(samples)/10)), int(fine / 10 * math.Log(samples))}
	low, found := c.known[key]
	if !found {
		low = c.lowest(value, samples) / value
		c.known[key] = low
	}
	return max(low, least/value)
}

func (c *Contest) lowest(value, samples float64) float64 {
	unit, deviation := value/samples, math.Sqrt(samples)
	reach := func(count float64) float64 {
		first, _ := slices.BinarySearch(c.values, count*unit)
		return c.each * float64(len(c.values)-first)
	}
	// Rivals that are far ahead are no sign of luck.
	ahead := reach(samples + 4*deviation + 1)
	reaching := func(count float64) float64 { return max(1, reach(count-0.5)-ahead) }

	// How many rivals came less far bounds how many there are of any size.
	type bar struct{ count, rivals float64 }
	var bars []bar
	for _, count := range []float64{1, samples / 4, samples / 2, samples - 6*deviation, samples - 4*deviation, samples - 3*deviation, samples - 2*deviation, samples - deviation, samples - 1} {
		if count >= 1 && count <= samples-0.5 {
			bars = append(bars, bar{count, reaching(count)})
		}
	}
	lucky := func(size float64) float64 {
		rivals := c.total / size
		for _, b := range bars {
			if chance := AtLeast(b.count, size/unit); chance > 0 {
				rivals = min(rivals, b.rivals/chance)
			}
		}
		return max(1, rivals) * AtLeast(samples, size/unit)
	}

	const oneSide = 0.025
	peers, before := reaching(samples), 0.0
	for size := min(1, unit/16); size < value; {
		if lucky(size) >= oneSide*peers {
			return before
		}
		before = size
		size = min(size*1.25, max(size+deviation*unit/8, value-8*deviation*unit))
	}
	return value
}
