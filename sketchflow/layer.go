package sketchflow

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/rng"
)

const (
	wordBits    = 32
	vectorCount = 256 // distinct vectors that a key may get within its word
)

// layer is one array of words. Each layer has its own array and its own scramble, so only the
// lowest is hot in the cache, and keys that collide in one layer part in the next.
type layer struct {
	words     []uint32
	masks     [vectorCount]uint32
	positions [vectorCount * MaxVectorBits]uint8 // the set bits of each mask
	scramble  uint64                             // odd
	shift     uint8                              // leaves the word index and, below it, the vector's
	bits      uint32
	threshold int
}

func newLayer(shape Layer, words int, source *rng.Source) *layer {
	l := &layer{
		words:     make([]uint32, words),
		scramble:  source.Uint64() | 1,
		shift:     uint8(64 - bits.TrailingZeros(uint(words*vectorCount))),
		bits:      uint32(shape.Bits),
		threshold: shape.Threshold,
	}
	for v := range l.masks {
		for set := 0; set < shape.Bits; {
			position := source.Below(wordBits)
			if l.masks[v]>>position&1 == 0 {
				l.masks[v] |= 1 << position
				l.positions[v*MaxVectorBits+set] = uint8(position)
				set++
			}
		}
	}
	return l
}

// step sets a random bit of a vector in word, and clears the vector if that fires it.
func (l *layer) step(word uint32, vector uint8, random uint16) (next uint32, fired int) {
	choice := uint32(random) * l.bits >> 16 % MaxVectorBits
	word |= 1 << (l.positions[uint32(vector)*MaxVectorBits+choice] % wordBits)
	set := word & l.masks[vector]
	all := (l.threshold - 1 - bits.OnesCount32(set)) >> 63 // no branch: firing is unpredictable
	return word ^ set&uint32(all), -all
}

// filter steps the layer once for each of rows, and keeps at its front the rows that fired.
func (l *layer) filter(hashes []uint64, rows []int, source *rng.Source) []int {
	kept, random := 0, uint64(0)
	for n, row := range rows {
		if n%4 == 0 {
			random = source.Uint64()
		}
		place := hashes[row] * l.scramble >> (l.shift % 64)
		word := &l.words[place/vectorCount]
		var fired int
		*word, fired = l.step(*word, uint8(place), uint16(random))
		random >>= 16
		rows[kept] = row
		kept += fired
	}
	return rows[:kept]
}

// warm brings every word to the state that endless one-item keys leave it in. One word's
// history, looked at now and then, has that distribution.
func (l *layer) warm(source *rng.Source) {
	const settle, between = 1000, 24
	var word uint32
	steps := settle
	for i := range l.words {
		for range steps {
			random := source.Uint64()
			word, _ = l.step(word, uint8(random>>16), uint16(random))
		}
		l.words[i], steps = word, between
	}
}
