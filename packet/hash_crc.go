package packet

import (
	"encoding/binary"
	"hash/crc32"
	"sync"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// Substitutions returns the tables that lie between the two rounds of the CRC family. They are
// its key, and all that is not linear in it.
func Substitutions(seed uint64) *[4][256]uint16 {
	tables, source := new([4][256]uint16), rng.Source(seed)
	for i := range tables {
		for value := range tables[i] {
			tables[i][value] = uint16(source.Uint64() >> 48)
		}
	}
	return tables
}

// bothCRCs is CRC-32 above CRC-32C.
func bothCRCs(message []byte) uint64 {
	return uint64(crc32.ChecksumIEEE(message))<<32 | uint64(crc32.Checksum(message, crc32.MakeTable(crc32.Castagnoli)))
}

// byteTables hold what each byte of a word, lowest first, changes in the two CRCs. CRCs are
// affine, so the changes of all bytes combine by exclusive or.
type byteTables [8][256]uint64

func (t *byteTables) change(word uint64) uint64 {
	if word == 0 { // two words of every IPv4 packet
		return 0
	}
	return t[0][uint8(word)] ^ t[1][uint8(word>>8)] ^ t[2][uint8(word>>16)] ^ t[3][uint8(word>>24)] ^
		t[4][uint8(word>>32)] ^ t[5][uint8(word>>40)] ^ t[6][uint8(word>>48)] ^ t[7][uint8(word>>56)]
}

// tabulate fills the tables from a function that is affine in the bytes' effects.
func (t *byteTables) tabulate(of func(word uint64) uint64) {
	zero := of(0)
	for i := range t {
		for value := range t[i] {
			t[i][value] = of(uint64(value)<<(8*i)) ^ zero
		}
	}
}

var firstRound = sync.OnceValue(func() *[wordCount]byteTables {
	tables := new([wordCount]byteTables)
	for column := range tables {
		tables[column].tabulate(func(word uint64) uint64 {
			var record [8 * wordCount]byte
			binary.LittleEndian.PutUint64(record[8*column:], word)
			return bothCRCs(record[:])
		})
	}
	return tables
})

// crcHasher is the family for chips that cannot multiply.
type crcHasher struct {
	first                 *[wordCount]byteTables
	second                byteTables
	firstZero, secondZero uint64 // each round's result for an input of zeros
}

func newCRCHasher(seed uint64) *crcHasher {
	substitutions := Substitutions(seed)
	secondRound := func(first uint64) uint64 {
		var message []byte
		for i := range substitutions {
			message = binary.BigEndian.AppendUint16(message, substitutions[i][uint8(first>>(56-8*i))])
		}
		return bothCRCs(binary.BigEndian.AppendUint64(message, first))
	}
	h := &crcHasher{first: firstRound(), firstZero: bothCRCs(make([]byte, 8*wordCount)), secondZero: secondRound(0)}
	h.second.tabulate(secondRound)
	return h
}

func (h *crcHasher) finish(change uint64) uint64 {
	return h.second.change(change^h.firstZero) ^ h.secondZero
}

func (h *crcHasher) hash(k *hashKeys, w *row) (flow, pair, identity uint64) {
	t := h.first
	src := t[srcHigh].change(w[srcHigh]) ^ t[srcLow].change(w[srcLow])
	dst := t[dstHigh].change(w[dstHigh]) ^ t[dstLow].change(w[dstLow])
	ports := t[transport].change(w[transport])
	rest := t[datagram].change(w[datagram]) ^ t[bodyHead].change(w[bodyHead]) ^ t[bodyTail].change(w[bodyTail])
	return h.finish(src&k.src ^ dst&k.dst ^ ports&k.transport), h.finish(src ^ dst), h.finish(src ^ dst ^ ports ^ rest)
}

func (h *crcHasher) hashRows(k *hashKeys, b *Batch) {
	for i := range min(b.Count, MaxBurst) {
		var w row
		for column := range w {
			w[column] = b.words[column][i]
		}
		b.Flow[i], b.Pair[i], b.Identity[i] = h.hash(k, &w)
	}
}
