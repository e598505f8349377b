package sketchflow

import "math/bits"

// Where vectors share no bit, only the number that is set matters. A layer that has to count them keeps
// that number instead, in four bits, and so has room for up to four times as many vectors.

// defaultVectors take as much memory as DefaultWords.
const defaultVectors = 8 * DefaultWords

// vectorAt numbers the vector of a place among all of the layer's.
func (l *layer) vectorAt(place uint64) uint64 {
	return (place/vectorCount*wordBits + uint64(uint8(place)&l.align)) >> (l.widthBits % 64)
}

func (l *layer) count(vector uint64) uint8 { return l.counts[vector/2] >> (vector % 2 * 4) & 0xF }

// stepCounted is step for such a layer.
func (l *layer) stepCounted(hashes []uint64, rows []int, random uint64) (firings uint64) {
	counts, scramble, shift := l.counts, l.scramble, l.shift%64
	for _, row := range rows {
		random = nextRandom(random)
		vector := l.vectorAt(hashes[row] * scramble >> shift)
		cell, nibble := &counts[vector/2], vector%2*4
		set := uint64(*cell >> nibble & 0xF)
		next := set + (set-1-random>>32*l.bits>>32)>>63 // the random bit was not set yet
		fired := (uint64(l.threshold) - 1 - next) >> 63
		*cell ^= uint8((set ^ next&(fired-1)) << nibble)
		firings = firings>>1 | fired<<63
	}
	return firings
}

// countedWords gives the words that the counts stand for.
func (l *layer) countedWords() []uint32 {
	words := make([]uint32, 2*len(l.counts)<<l.widthBits/wordBits)
	for vector := range uint64(2 * len(l.counts)) {
		bit := vector << l.widthBits
		words[bit/wordBits] |= (1<<l.count(vector) - 1) << (bit % wordBits)
	}
	return words
}

func (l Layer) counted(overlap bool) bool { return !overlap && l.Threshold < l.Bits }

func (l Layer) widthBits() uint8 { return uint8(bits.Len(uint(l.Bits - 1))) }
