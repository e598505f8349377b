package sampler

import "github.com/sketchtap/sketchtap/internal/base/rng"

// Random gives every item an independent chance of one in N, as plain sFlow does.
type Random struct {
	rate   int
	skip   int // items to pass over before the next sample
	gaps   rng.Geometric
	source rng.Source
}

// NewRandom returns a random sampler of one in rate.
func NewRandom(rate int, seed uint64) (*Random, error) {
	if err := CheckRate(rate); err != nil {
		return nil, err
	}
	r := &Random{rate: rate, gaps: rng.NewGeometric(1 / float64(rate)), source: rng.Source(seed)}
	r.skip = r.gaps.Gap(&r.source)
	return r, nil
}

// Rate implements [Sampler].
func (r *Random) Rate() int { return r.rate }

// Pick implements [Sampler].
func (r *Random) Pick(hashes []uint64, picked []int) []int {
	for r.skip < len(hashes) {
		picked = append(picked, r.skip)
		r.skip += 1 + r.gaps.Gap(&r.source)
	}
	r.skip -= len(hashes)
	return picked
}
