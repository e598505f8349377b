package sketchflow

import (
	"math/bits"
	"slices"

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
	counts    []uint8 // in place of words; see counted.go
	widthBits uint8   // log2 of the bits of a word that each vector has to itself
	masks     [patterns]uint32
	positions [patterns * MaxVectorBits]uint8 // the set bits of each mask
	scramble  uint64                          // odd
	shift     uint8                           // leaves the word index and, below it, the vector's
	align     uint8                           // the bits of a vector's number that count
	bits      uint64
	threshold int
}

// newLayer cuts each word into vectors that share no bit, unless they are to overlap.
func newLayer(shape Layer, words int, overlap bool, source *rng.Source) *layer {
	l := &layer{
		scramble:  source.Uint64() | 1,
		shift:     uint8(64 - bits.TrailingZeros(uint(words*vectorCount))),
		align:     vectorCount - 1,
		bits:      uint64(shape.Bits),
		threshold: shape.Threshold,
	}
	if shape.counted(overlap) {
		l.counts = make([]uint8, words*wordBits>>shape.widthBits()/2)
	} else {
		l.words = make([]uint32, words)
	}
	if !overlap {
		l.widthBits = shape.widthBits()
		l.align, l.masks[0] = uint8(wordBits-1<<l.widthBits), 1<<shape.Bits-1
		for position := range shape.Bits {
			l.positions[position] = uint8(position)
		}
		return l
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
	vector &= l.align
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
		switch {
		case l.counts != nil:
			fired = l.stepCounted(hashes, group, source.Uint64())
		case l.threshold == int(l.bits):
			fired = l.stepFull(hashes, group, source.Uint64())
		default:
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

// warm draws each vector as it would be found at a random moment: with so many bits set, as often as
// it waits for the next. Every item then fires with the same chance, whatever the keys do. Which of
// the bits are set makes no difference.
func (l *layer) warm(source *rng.Source) {
	if l.align == vectorCount-1 {
		l.warmOverlapping(source)
		return
	}
	waited, total := make([]float64, l.threshold), 0.0
	for set := range waited {
		total += float64(l.bits) / float64(int(l.bits)-set)
		waited[set] = total
	}
	// A table of quantiles is several times as quick as a search for each vector.
	var sets [1 << 12]uint8
	for i := range sets {
		set, _ := slices.BinarySearch(waited, (float64(i)+0.5)/float64(len(sets))*total)
		sets[i] = uint8(set)
	}
	draw := func() uint8 { return sets[source.Uint64()%uint64(len(sets))] }
	for i := range l.counts {
		l.counts[i] = draw()<<4 | draw()
	}
	for i := range l.words {
		for offset := 0; offset < wordBits; offset += wordBits - int(l.align) {
			l.words[i] |= (1<<draw() - 1) << offset
		}
	}
}

// warmOverlapping brings every word to the state that endless one-item keys leave it in. One word's
// history, looked at now and then, has that distribution.
func (l *layer) warmOverlapping(source *rng.Source) {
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
