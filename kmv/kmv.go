// Package kmv counts distinct keys from their k smallest hashes.
//
// It implements TA-KMV from "Distributed Sketching with Traffic-Aware Summaries" (Harris, Rinberg
// and Rottenstreich). Unlike the paper, a union is trusted only below the smallest hash at which
// any list was cut, which keeps it unbiased however many nodes there are.
package kmv

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
)

// MaxSize is the most hashes that a sketch or summary keeps.
const MaxSize = 1 << 20

// Sketch keeps the smallest distinct hashes. It is not safe for concurrent use.
type Sketch struct {
	heap  []uint64 // the largest on top
	set   []uint64 // the same, by open addressing
	bound uint64   // what a hash must be below to enter
}

const vacant = math.MaxUint64

// New returns a sketch of size hashes, whose relative error is about 1/sqrt(size).
func New(size int) (*Sketch, error) {
	if size < 2 || size > MaxSize {
		return nil, fmt.Errorf("a KMV sketch keeps 2 to %d hashes, not %d", MaxSize, size)
	}
	s := &Sketch{heap: make([]uint64, 0, size), set: make([]uint64, 2<<bits.Len(uint(size)))}
	s.Reset()
	return s, nil
}

// Reset empties the sketch.
func (s *Sketch) Reset() {
	s.heap, s.bound = s.heap[:0], vacant
	for i := range s.set {
		s.set[i] = vacant
	}
}

// Add takes well-mixed hashes. It does not allocate, and never pauses to prune.
func (s *Sketch) Add(hashes []uint64) {
	for _, hash := range hashes {
		if hash >= s.bound {
			continue
		}
		if at := s.find(hash); s.set[at] != hash {
			s.set[at] = hash
			s.keep(hash)
		}
	}
}

// find returns where the hash is, or would go.
func (s *Sketch) find(hash uint64) uint64 {
	mask := uint64(len(s.set) - 1)
	at := hash & mask
	for s.set[at] != hash && s.set[at] != vacant {
		at = (at + 1) & mask
	}
	return at
}

func (s *Sketch) keep(hash uint64) {
	at := len(s.heap)
	if at < cap(s.heap) {
		for s.heap = append(s.heap, hash); at > 0 && s.heap[(at-1)/2] < hash; at = (at - 1) / 2 {
			s.heap[at] = s.heap[(at-1)/2]
		}
	} else {
		s.forget(s.heap[0])
		for at = 0; 2*at+1 < len(s.heap); {
			child := 2*at + 1
			if child+1 < len(s.heap) && s.heap[child+1] > s.heap[child] {
				child++
			}
			if s.heap[child] < hash {
				break
			}
			s.heap[at], at = s.heap[child], child
		}
	}
	if s.heap[at] = hash; len(s.heap) == cap(s.heap) {
		s.bound = s.heap[0]
	}
}

// forget takes a hash out of the set, and closes the gap behind it.
func (s *Sketch) forget(hash uint64) {
	mask, at := uint64(len(s.set)-1), s.find(hash)
	s.set[at] = vacant
	for at = (at + 1) & mask; s.set[at] != vacant; at = (at + 1) & mask {
		moved := s.set[at]
		s.set[at] = vacant
		s.set[s.find(moved)] = moved
	}
}

// Summary returns a copy of what the sketch holds.
func (s *Sketch) Summary() *Summary {
	return below(slices.Sorted(slices.Values(s.heap)), s.bound)
}
