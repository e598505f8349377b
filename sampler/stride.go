package sampler

import (
	"math"
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/rng"
)

const strideBytes = 512 << 10

// Stride samples close to every Nth item of each key, and gives every item a chance of exactly
// one in N. It keeps 512 KB of countdowns, chosen by the key's hash and started at random phases.
type Stride struct {
	// Keys that share a countdown blur each other, so they are as narrow as the rate allows.
	narrow []uint16
	wide   []uint32

	scramble uint64 // odd; makes this sampler's collisions its own
	rate     uint64
	jitter   uint64 // keeps keys that take turns on one countdown out of lock step
	source   rng.Source
}

// StrideJitter is the most by which a Stride's countdown starts above or below the rate.
func StrideJitter(rate int) int { return min(rate-1, max(1, rate/32)) }

// NewStride returns a stride sampler of one in rate.
func NewStride(rate int, seed uint64) (*Stride, error) {
	if err := CheckRate(rate); err != nil {
		return nil, err
	}
	s := &Stride{rate: uint64(rate), source: rng.Source(seed)}
	s.jitter = uint64(StrideJitter(rate))
	s.scramble = s.source.Uint64() | 1
	if s.rate+s.jitter <= math.MaxUint16 {
		s.narrow = stationary[uint16](s, strideBytes/2)
	} else {
		s.wide = stationary[uint32](s, strideBytes/4)
	}
	return s, nil
}

func (s *Stride) reload() uint64 { return s.rate - s.jitter + s.source.Below(2*s.jitter+1) }

// stationary draws countdowns as they would be found at a random moment.
func stationary[T uint16 | uint32](s *Stride, count int) []T {
	countdowns := make([]T, 0, count)
	for len(countdowns) < count {
		if left := 1 + s.source.Below(s.rate+s.jitter); left <= s.reload() {
			countdowns = append(countdowns, T(left))
		}
	}
	hugemem.Promote(countdowns)
	return countdowns
}

// Rate implements [Sampler].
func (s *Stride) Rate() int { return int(s.rate) }

// Pick implements [Sampler].
func (s *Stride) Pick(hashes []uint64, picked []int) []int {
	if s.narrow != nil {
		return countDown(s, s.narrow, hashes, picked)
	}
	return countDown(s, s.wide, hashes, picked)
}

func countDown[T uint16 | uint32](s *Stride, countdowns []T, hashes []uint64, picked []int) []int {
	scramble, shift := s.scramble, uint(bits.LeadingZeros64(uint64(len(countdowns)-1)))%64
	for i, hash := range hashes {
		countdown := &countdowns[hash*scramble>>shift]
		*countdown--
		if *countdown == 0 {
			*countdown = T(s.reload())
			picked = append(picked, i)
		}
	}
	return picked
}
