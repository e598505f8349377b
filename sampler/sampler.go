// Package sampler picks one item in N from a stream of hashed keys.
//
// The keys can be anything: packets' flows, words, disk blocks. Package sketchflow has a third
// implementation of [Sampler].
package sampler

import "fmt"

// MaxRate is the largest N that a sampler takes.
const MaxRate = 1_000_000

// Sampler picks one item in Rate, in the mean. It is not safe for concurrent use.
type Sampler interface {
	// Pick takes the next items of the stream as the 64-bit hashes of their keys, and appends
	// the positions of those that it samples to picked, in order. It does not allocate when
	// picked has room for len(hashes) more.
	Pick(hashes []uint64, picked []int) []int
	// Rate is how many items one sample stands for.
	Rate() int
}

// CheckRate says why a sampler cannot run at one in rate, if it cannot.
func CheckRate(rate int) error {
	if rate < 1 || rate > MaxRate {
		return fmt.Errorf("sampling rate %d is not between 1 and %d", rate, MaxRate)
	}
	return nil
}

// CheckName says why no sampler has that name, if none has.
func CheckName(name string) error {
	if name != "sketchflow" && name != "stride" && name != "random" {
		return fmt.Errorf("unknown sampler %q: use sketchflow, stride or random", name)
	}
	return nil
}
