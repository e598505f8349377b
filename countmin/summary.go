package countmin

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/wire"
)

// Summary is a sketch that has stopped counting, and may have been compressed. It never changes.
type Summary struct {
	depth, origin, width int  // origin is the width before compression
	folded               bool // by Maximum Merging, rather than by a hash
	counters             []uint64
	total                uint64
	overshoot            float64 // a bound on what other keys add to a counter, in the mean
}

// cell is where a column of the original sketch has gone.
func (s *Summary) cell(row int, column uint64) int {
	column &= uint64(s.origin - 1)
	if s.folded || s.width == s.origin {
		return row*s.width + int(column)%s.width
	}
	cell, _ := bits.Mul64(rng.Mix(column<<3|uint64(row)+rng.Golden), uint64(s.width))
	return row*s.width + int(cell)
}

// Total is the sum of all counts.
func (s *Summary) Total() uint64 { return s.total }

// Width is the number of columns.
func (s *Summary) Width() int { return s.width }

// Bytes is the size of the counters when encoded: 4 bytes each, or 8 if one needs that.
func (s *Summary) Bytes() int {
	if slices.Max(s.counters) > math.MaxUint32 {
		return 8 * len(s.counters)
	}
	return 4 * len(s.counters)
}

// Estimate is never below the key's count.
func (s *Summary) Estimate(hash uint64) uint64 {
	estimate := uint64(math.MaxUint64)
	for row, multiplier := range multipliers[:s.depth] {
		estimate = min(estimate, s.counters[s.cell(row, column(hash, multiplier))])
	}
	return estimate
}

// Excess is how much too high an estimate can be, except with probability delta.
func (s *Summary) Excess(delta float64) float64 {
	return s.overshoot * math.Pow(delta, -1/float64(s.depth))
}

// Compress is CM-SKTC: a hash sends each column to one of width, which keeps the largest. The
// width is clamped to between 1 and the summary's own.
func (s *Summary) Compress(width int) *Summary { return s.shrink(width, false) }

// MaxMerge is Maximum Merging, which can only halve: the width is rounded down to a power of two.
func (s *Summary) MaxMerge(width int) *Summary {
	return s.shrink(1<<(bits.Len(uint(max(width, 1)))-1), true)
}

func (s *Summary) shrink(width int, folded bool) *Summary {
	if width = max(width, 1); width >= s.width {
		return s
	}
	out := &Summary{depth: s.depth, origin: s.origin, width: width, folded: folded, counters: make([]uint64, s.depth*width), total: s.total}
	out.overshoot = s.overshoot + float64(s.total)/float64(width)
	if folded || s.width == s.origin { // its own collisions are among the new ones
		out.overshoot -= min(s.overshoot, float64(s.total)/float64(s.origin))
	}
	for row := range s.depth {
		for column := range uint64(s.origin) {
			cell := &out.counters[out.cell(row, column)]
			*cell = max(*cell, s.counters[s.cell(row, column)])
		}
	}
	return out
}

// Sum counts both streams. Summaries of different shapes are first spread back over the larger
// original width, and keep the rows that both have.
func Sum(a, b *Summary) *Summary {
	out := &Summary{depth: min(a.depth, b.depth), origin: max(a.origin, b.origin), total: saturate(a.total, b.total), overshoot: a.overshoot + b.overshoot}
	out.width = out.origin
	out.counters = make([]uint64, out.depth*out.width)
	for row := range out.depth {
		for column := range uint64(out.width) {
			out.counters[row*out.width+int(column)] = saturate(a.counters[a.cell(row, column)], b.counters[b.cell(row, column)])
		}
	}
	return out
}

func saturate(a, b uint64) uint64 { return a + min(b, math.MaxUint64-a) }

const (
	depthField = 1 + iota
	originField
	widthField
	foldedField
	totalField
	overshootField
	countersField
)

// MarshalBinary implements encoding.BinaryMarshaler.
func (s *Summary) MarshalBinary() ([]byte, error) {
	var w wire.Writer
	w.Uint(depthField, uint64(s.depth))
	w.Uint(originField, uint64(s.origin))
	w.Uint(widthField, uint64(s.width))
	w.Bool(foldedField, s.folded)
	w.Uint(totalField, s.total)
	w.Uint(overshootField, math.Float64bits(s.overshoot))
	size := s.Bytes() / len(s.counters)
	counters := make([]byte, 0, size*len(s.counters)+8)
	for _, counter := range s.counters {
		counters = binary.LittleEndian.AppendUint64(counters, counter)[:len(counters)+size]
	}
	w.Bytes(countersField, counters)
	return w.Data, nil
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler.
func (s *Summary) UnmarshalBinary(data []byte) error {
	m := wire.Read(data)
	*s = Summary{
		depth: int(m.Uint(depthField)), origin: int(m.Uint(originField)), width: int(m.UintUpTo(widthField, m.Uint(originField))),
		folded: m.Uint(foldedField) != 0, total: m.Uint(totalField), overshoot: m.Quantity(overshootField),
	}
	counters := m.Bytes(countersField)
	if err := errors.Join(m.Err(), CheckShape(s.depth, s.origin)); err != nil {
		return err
	}
	cells := s.depth * s.width
	if cells == 0 || len(counters) != 4*cells && len(counters) != 8*cells {
		return fmt.Errorf("%d bytes are not %d counters", len(counters), cells)
	}
	for counter := range slices.Chunk(counters, len(counters)/cells) {
		var padded [8]byte
		copy(padded[:], counter)
		s.counters = append(s.counters, binary.LittleEndian.Uint64(padded[:]))
	}
	return nil
}
