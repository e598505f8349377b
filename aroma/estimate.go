package aroma

import "math"

// Estimate is a count with its 95% interval.
type Estimate struct {
	Value, Low, High float64
}

// Scale turns counts in a sample into counts in the stream.
type Scale struct {
	Filled int     // slots that hold an item
	Chance float64 // the probability that a given distinct item is one of them
}

// Scale measures the sample. It reads every slot.
//
// The paper estimates slots² / sum(ranks), which holds only once every slot is filled. This
// is slots * filled / sum(ranks), the maximum-likelihood form, which holds from the first item.
func (s *Sample[T]) Scale() Scale {
	var filled int
	var sum uint64
	for _, rank := range s.ranks {
		sum += uint64(rank)
		if rank != empty {
			filled++
		}
	}
	// A rank stands for a step, and lies nearer its start the more items there are to a step.
	meanRank := 1 / math.Log1p(float64(len(s.ranks))/max(float64(sum), 0.5))
	return Scale{Filled: filled, Chance: min(1, meanRank/(1<<32))}
}

// Count estimates the number of distinct items in the stream.
func (s *Sample[T]) Count() Estimate {
	scale := s.Scale()
	if scale.Filled == 0 {
		return Estimate{}
	}
	return scale.Estimate(scale.Filled)
}

// Estimate says how many distinct items of some kind the stream has, given how many the
// sample has. The interval is a score interval, so it holds for few hits too.
func (s Scale) Estimate(hits int) Estimate {
	const z = 1.96
	k, spread := float64(hits), z*z*(1-s.Chance)
	centre, half := k+spread/2, math.Sqrt(spread*k+spread*spread/4)
	return Estimate{Value: k / s.Chance, Low: max(k, (centre-half)/s.Chance), High: (centre + half) / s.Chance}
}

// SampleSize is the paper's M: with that many sampled packets, a flow's estimate is within
// epsilon times all packets, with probability 1 - delta.
func SampleSize(epsilon, delta float64) int {
	return int(math.Ceil(3 / (epsilon * epsilon) * math.Log2(4/delta)))
}

// Convergence is how many distinct items fill size of alpha * size slots, for alpha above 1,
// with probability 1 - delta/2 (the paper's Theorem 2).
func Convergence(size int, alpha, delta float64) int {
	m := float64(size)
	return int(math.Ceil(m + (m+math.Log(2/delta))/math.Log(alpha)))
}
