// Package rng is a small seeded generator that inlines into packet loops.
package rng

import (
	"math"
	"math/bits"
)

// The constants of SplitMix64, whose finaliser is Stafford's variant 13.
const (
	Golden = 0x9E3779B97F4A7C15
	MixA   = 0xBF58476D1CE4E5B9
	MixB   = 0x94D049BB133111EB
)

// Mix is a bijection in which every input bit affects every output bit.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * MixA
	x = (x ^ x>>27) * MixB
	return x ^ x>>31
}

// Source is a SplitMix64 generator; its value is its seed.
type Source uint64

// Uint64 returns 64 uniform bits.
func (s *Source) Uint64() uint64 {
	*s += Golden
	return Mix(uint64(*s))
}

// Below returns a uniform number in [0, n).
func (s *Source) Below(n uint64) uint64 {
	hi, _ := bits.Mul64(s.Uint64(), n)
	return hi
}

// Float returns a uniform number in (0, 1].
func (s *Source) Float() float64 {
	return float64(s.Uint64()>>11+1) / (1 << 53)
}

// Bernoulli keeps each bit of lanes with a probability of chance / 2^64. It compares 64 random
// numbers with chance at once, a bit at a time, and needs about eight draws to settle them all.
func (s *Source) Bernoulli(chance, lanes uint64) (kept uint64) {
	state := *s
	for ; lanes != 0 && chance != 0; chance <<= 1 {
		bit := uint64(int64(chance) >> 63)
		differs := lanes & state.Uint64()
		kept |= differs & bit
		lanes ^= differs
	}
	*s = state
	return kept
}

// Geometric draws the gaps between independent events of one probability.
type Geometric float64

// NewGeometric is for events of probability p, in [0, 1].
func NewGeometric(p float64) Geometric { return Geometric(1 / math.Log1p(-p)) }

// Gap returns how many trials fail before the next event.
func (g Geometric) Gap(s *Source) int {
	const never = 1 << 62
	if math.IsInf(float64(g), 0) {
		return never
	}
	return int(min(math.Log(s.Float())*float64(g), never))
}
