package packet

import (
	"encoding/binary"
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/prefetch"
)

// The words that describe a packet. Each holds wire bytes, read as a little-endian number.
const (
	srcHigh = iota
	srcLow
	dstHigh
	dstLow
	transport // ports, then the protocol
	datagram  // length, id and fragment offset
	bodyHead  // TCP's sequence and acknowledgement numbers, or payload bytes 0 to 7
	bodyTail  // TCP's payload bytes 0 to 7, or payload bytes 8 to 15
	wordCount
)

// row is one packet's words.
type row [wordCount]uint64

// mappedPrefix turns the upper half of a word, an IPv4 address, into its IPv6 form.
const mappedPrefix = 0xFFFF0000

// noTransport marks a row that is not an IP packet, with a bit that no key uses.
const noTransport = 1 << 40

// NoHash stands in all three hash columns for a frame that is not an IP packet.
const NoHash = ^uint64(0)

// Batch is a parsed Burst, with one row for each frame. One that is allocated by itself starts at a cache line, which is faster.
type Batch struct {
	words [wordCount][MaxBurst]uint64

	// The hashes of each row's flow, address pair and packet identity, set by [Hasher.Hash].
	Flow, Pair, Identity [MaxBurst]uint64

	marks landmarks

	Count     int    // frames
	NonIP     int    // frames that carry something other than IP
	Malformed int    // frames whose link or IP header is cut short or impossible
	Bytes     uint64 // wire bytes of all frames
	IPBytes   uint64 // wire bytes of the frames that are IP packets

	skipped [MaxBurst]uint8 // the rows counted in NonIP and Malformed

	vectorPause, widePause pause // of both vector parsers, and of the one in AVX-512
}

// landmarks is where the AVX2 parser's stages leave offsets for one another; see tools/asmgen/stages.go.
type landmarks [MaxBurst / 8][7][8]uint32

// IsIP reports whether row i is an IP packet. The key of any other row is zero.
func (b *Batch) IsIP(i int) bool { return b.words[transport][i&(MaxBurst-1)] != noTransport }

// Prefetch asks for what Parse has written, for a core that takes the batch over from another.
func (b *Batch) Prefetch() {
	prefetch.Whole(&b.Count)
	prefetch.Whole(&b.words)
}

// Skipped lists the rows that are counted in NonIP and Malformed.
func (b *Batch) Skipped() []uint8 { return b.skipped[:b.NonIP+b.Malformed] }

// Key returns the five-tuple of row i.
func (b *Batch) Key(i int) (key Key) {
	b.ReadKey(i, &key)
	return key
}

// ReadAddresses sets the source and destination of row i.
func (b *Batch) ReadAddresses(i int, src, dst *Addr) {
	i &= MaxBurst - 1
	binary.LittleEndian.PutUint64(src[:8], b.words[srcHigh][i])
	binary.LittleEndian.PutUint64(src[8:], b.words[srcLow][i])
	binary.LittleEndian.PutUint64(dst[:8], b.words[dstHigh][i])
	binary.LittleEndian.PutUint64(dst[8:], b.words[dstLow][i])
}

// ReadKey is Key without the copy.
func (b *Batch) ReadKey(i int, key *Key) {
	i &= MaxBurst - 1
	b.ReadAddresses(i, &key.Src, &key.Dst)
	word := b.words[transport][i]
	ports := bits.ReverseBytes32(uint32(word))
	key.SrcPort, key.DstPort, key.Proto = uint16(ports>>16), uint16(ports), uint8(word>>32)
}

// HasKey reports whether row i has this five-tuple.
func (b *Batch) HasKey(i int, key *Key) bool {
	i &= MaxBurst - 1
	w := &b.words
	ports := bits.ReverseBytes32(uint32(key.SrcPort)<<16 | uint32(key.DstPort))
	src := key.Src.differences(w[srcHigh][i], w[srcLow][i])
	dst := key.Dst.differences(w[dstHigh][i], w[dstLow][i])
	return src|dst == 0 && w[transport][i] == uint64(ports)|uint64(key.Proto)<<32
}

// differences are 0 if the address has these two words.
func (a *Addr) differences(high, low uint64) uint64 {
	return (binary.LittleEndian.Uint64(a[:8]) ^ high) | (binary.LittleEndian.Uint64(a[8:]) ^ low)
}

// AddressWords are the columns of the sources, or else of the destinations: each half of an [Addr], read as a
// little-endian number. The caller does not change them.
func (b *Batch) AddressWords(sources bool) (high, low *[MaxBurst]uint64) {
	if sources {
		return &b.words[srcHigh], &b.words[srcLow]
	}
	return &b.words[dstHigh], &b.words[dstLow]
}

// IPLength is the length that row i's IP header gives for the whole packet. Segmentation offload
// may have left that at 0.
func (b *Batch) IPLength(i int) uint32 {
	i &= MaxBurst - 1
	length := uint32(bits.ReverseBytes16(uint16(b.words[datagram][i])))
	if isIPv4 := b.words[srcHigh][i] == 0 && uint32(b.words[srcLow][i]) == mappedPrefix; !isIPv4 && length != 0 {
		length += ipv6Length
	}
	return length
}

func (b *Batch) setRow(i int, r *row) {
	for column, word := range r {
		b.words[column][i] = word
	}
}

// skip counts row i as something other than an IP packet.
func (b *Batch) skip(i int, found verdict, length uint32) {
	i &= MaxBurst - 1
	w := &b.words
	w[srcHigh][i], w[srcLow][i], w[dstHigh][i], w[dstLow][i] = 0, 0, 0, 0
	w[transport][i], w[datagram][i], w[bodyHead][i], w[bodyTail][i] = noTransport, 0, 0, 0
	b.skipped[(b.NonIP+b.Malformed)&(MaxBurst-1)] = uint8(i)
	b.IPBytes -= uint64(length)
	if found == notIP {
		b.NonIP++
	} else {
		b.Malformed++
	}
}

// skipAll is skip for some of the 64 rows from first on.
func (b *Batch) skipAll(burst *Burst, first int, rows uint64, found verdict) {
	w, listed, bytes := &b.words, b.NonIP+b.Malformed, uint64(0)
	if found == notIP {
		b.NonIP += bits.OnesCount64(rows)
	} else {
		b.Malformed += bits.OnesCount64(rows)
	}
	for ; rows != 0; rows &= rows - 1 {
		i := (first + bits.TrailingZeros64(rows)) & (MaxBurst - 1)
		w[srcHigh][i], w[srcLow][i], w[dstHigh][i], w[dstLow][i] = 0, 0, 0, 0
		w[transport][i], w[datagram][i], w[bodyHead][i], w[bodyTail][i] = noTransport, 0, 0, 0
		b.skipped[listed&(MaxBurst-1)], listed, bytes = uint8(i), listed+1, bytes+uint64(burst.Wire[i])
	}
	b.IPBytes -= bytes
}

// setBytes comes before any skip.
func (b *Batch) setBytes(wire uint64) { b.Bytes, b.IPBytes = wire, wire }

func keyRow(key Key) row {
	ports := bits.ReverseBytes32(uint32(key.SrcPort)<<16 | uint32(key.DstPort))
	return row{
		srcHigh:   binary.LittleEndian.Uint64(key.Src[:8]),
		srcLow:    binary.LittleEndian.Uint64(key.Src[8:]),
		dstHigh:   binary.LittleEndian.Uint64(key.Dst[:8]),
		dstLow:    binary.LittleEndian.Uint64(key.Dst[8:]),
		transport: uint64(ports) | uint64(key.Proto)<<32,
	}
}
