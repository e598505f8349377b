// Package countmin is a Count-Min sketch that can be compressed to any width before it is sent.
//
// It implements CM-SKTC and TA-CM from "Distributed Sketching with Traffic-Aware Summaries"
// (Harris, Rinberg and Rottenstreich), and the Maximum Merging that they compare with.
package countmin

import (
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
)

// Limits on a sketch's shape.
const (
	MaxDepth = 8
	MaxWidth = 1 << 22
)

// Sketch counts keys by their 64-bit hashes. It is not safe for concurrent use.
type Sketch struct {
	depth, width int
	counters     []uint64 // row by row
	total        uint64
}

// CheckShape says why a sketch cannot have that shape, if it cannot.
func CheckShape(depth, width int) error {
	if depth < 1 || depth > MaxDepth || width < 1 || width > MaxWidth || width&(width-1) != 0 {
		return fmt.Errorf("a Count-Min sketch has 1 to %d rows and a power of two up to %d of columns, not %d and %d", MaxDepth, MaxWidth, depth, width)
	}
	return nil
}

// New returns an empty sketch. With probability 1 - e^-depth, an estimate is too high by at most
// e/width of the total.
func New(depth, width int) (*Sketch, error) {
	if err := CheckShape(depth, width); err != nil {
		return nil, err
	}
	s := &Sketch{depth: depth, width: width, counters: make([]uint64, depth*width)}
	hugemem.Promote(s.counters)
	return s, nil
}

// multipliers give each row a hash of its own.
var multipliers = [MaxDepth]uint64{
	0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xD6E8FEB86659FD93,
	0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53, 0xA0761D6478BD642F, 0xE7037ED1A0B428DB,
}

// column must be reduced by a power of two, so that a narrow sketch is a wide one folded.
func column(hash, multiplier uint64) uint64 { return hash * multiplier >> 40 }

// Add counts each hash once.
func (s *Sketch) Add(hashes []uint64) {
	for row, multiplier := range multipliers[:s.depth] {
		counters := s.counters[row*s.width:][:s.width]
		if len(counters) == 0 { // never, but now the loop needs no bounds check
			return
		}
		for _, hash := range hashes {
			counters[uint(column(hash, multiplier))&uint(len(counters)-1)]++
		}
	}
	s.total += uint64(len(hashes))
}

// Reset empties the sketch.
func (s *Sketch) Reset() {
	clear(s.counters)
	s.total = 0
}

// Summary returns a copy of the sketch at its full width.
func (s *Sketch) Summary() *Summary {
	return &Summary{
		depth: s.depth, origin: s.width, width: s.width, counters: slices.Clone(s.counters),
		total: s.total, overshoot: float64(s.total) / float64(s.width),
	}
}
