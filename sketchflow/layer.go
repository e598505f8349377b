package sketchflow

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

const (
	wordBits    = 32
	vectorCount = 256 // distinct vectors that a key may get within its word
	// Each vector is a rotation of one of so few patterns that they stay in the L1 cache.
	patterns = vectorCount / wordBits
)

// layer is one array of words. Each layer has its own array and its own scramble, so only the
// lowest is hot in the cache, and keys that collide in one layer part in the next.
type layer struct {
	words     []uint32
	masks     [patterns]uint32
	positions [patterns * MaxVectorBits]uint8 // the set bits of each mask
	scramble  uint64                          // odd
	shift     uint8                           // leaves the word index and, below it, the vector's
	bits      uint64
	threshold int
}

func newLayer(shape Layer, words int, source *rng.Source) *layer {
	l := &layer{
		words:     make([]uint32, words),
		scramble:  source.Uint64() | 1,
		shift:     uint8(64 - bits.TrailingZeros(uint(words*vectorCount))),
		bits:      uint64(shape.Bits),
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

// mark sets a random bit of a vector in word, and returns the word and the vector's mask.
func (l *layer) mark(word uint32, vector uint8, random uint64) (marked, mask uint32) {
	choice := random >> 32 * l.bits >> 32 % MaxVectorBits
	pattern := uint64(vector / wordBits)
	return word | 1<<((l.positions[pattern*MaxVectorBits+choice]+vector)%wordBits), bits.RotateLeft32(l.masks[pattern], int(vector))
}

// nextRandom is Knuth's 64-bit congruential generator, of which mark uses only the top bits.
func nextRandom(random uint64) uint64 { return random*6364136223846793005 + 1442695040888963407 }

// filter steps the layer once for each of rows, and keeps at its front the rows that fired.
func (l *layer) filter(hashes []uint64, rows []int, source *rng.Source) []int {
	kept := 0
	for first := 0; first < len(rows); first += 64 {
		group := rows[first:min(first+64, len(rows))]
		var fired uint64
		if l.threshold == int(l.bits) {
			fired = l.stepFull(hashes, group, source.Uint64())
		} else {
			fired = l.step(hashes, group, source.Uint64())
		}
		for fired >>= 64 - len(group); fired != 0; fired &= fired - 1 {
			rows[kept] = group[bits.TrailingZeros64(fired)]
			kept++
		}
	}
	return rows[:kept]
}

// step returns a bit for each of up to 64 rows, the last one at the top. Firing is unpredictable, so
// neither a branch nor a store's address depends on it, and the words' cache misses overlap.
func (l *layer) step(hashes []uint64, rows []int, random uint64) (firings uint64) {
	words, scramble, shift := l.words, l.scramble, l.shift%64 // or each store would reload them
	for _, row := range rows {
		random = nextRandom(random)
		place := hashes[row] * scramble >> shift
		word := &words[place/vectorCount]
		marked, mask := l.mark(*word, uint8(place), random)
		fired := (l.threshold - 1 - bits.OnesCount32(marked&mask)) >> 63 // 0 or -1
		*word = marked &^ (mask & uint32(fired))
		firings = firings>>1 | uint64(fired)<<63
	}
	return firings
}

// stepFullPortable is step for a layer that fires when a vector is full, which needs no popcount.
func (l *layer) stepFullPortable(hashes []uint64, rows []int, random uint64) (firings uint64) {
	words, scramble, shift := l.words, l.scramble, l.shift%64 // or each store would reload them
	for _, row := range rows {
		random = nextRandom(random)
		place := hashes[row] * scramble >> shift
		word := &words[place/vectorCount]
		marked, mask := l.mark(*word, uint8(place), random)
		fired := (int(mask&^marked) - 1) >> 63
		*word = marked &^ (mask & uint32(fired))
		firings = firings>>1 | uint64(fired)<<63
	}
	return firings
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
			var mask uint32
			if word, mask = l.mark(word, uint8(random), random); bits.OnesCount32(word&mask) >= l.threshold {
				word &^= mask
			}
		}
		l.words[i], steps = word, between
	}
}
