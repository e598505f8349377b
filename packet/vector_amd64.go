package packet

import (
	"unsafe"

	"github.com/sketchtap/sketchtap/internal/base/simd"
)

//go:generate go run ../tools/asmgen -kernels hash -out hash_amd64.s
//go:generate go run ../tools/asmgen -kernels parse -out parse_amd64.s

// The kernels round count up to whole vectors; the columns have room for that.

//go:noescape
func hashAVX512(keys *hashKeys, words *[wordCount][MaxBurst]uint64, flow, pair, identity *[MaxBurst]uint64, count int)

//go:noescape
func hashAVX2(keys *hashKeys, words *[wordCount][MaxBurst]uint64, flow, pair, identity *[MaxBurst]uint64, count int)

func (h *Hasher) hashRows(b *Batch) {
	count := min(b.Count, MaxBurst)
	switch h.level {
	case simd.AVX512:
		hashAVX512(&h.keys, &b.words, &b.Flow, &b.Pair, &b.Identity, count)
	case simd.AVX2:
		hashAVX2(&h.keys, &b.words, &b.Flow, &b.Pair, &b.Identity, count)
	case simd.Portable:
		hashPortable(&h.keys, b)
	}
}

//go:noescape
func parseAVX512(burst *Burst, words *[wordCount][MaxBurst]uint64, parsed *rowSet, count int) (wireBytes uint64)

//go:noescape
func parseAVX2(burst *Burst, words *[wordCount][MaxBurst]uint64, parsed *rowSet, count int) (wireBytes uint64)

//go:noescape
func prefetchFrames(burst *Burst, count int)

// parseVector takes TCP and UDP in plain IPv4 or IPv6, under at most one 802.1Q tag, and in IPv4 under one MPLS label.
// It adds their rows to parsed, and sums all the lengths.
func (p *Parser) parseVector(burst *Burst, batch *Batch, parsed *rowSet) (wireBytes uint64) {
	count := min(burst.Count, MaxBurst)
	// A load that is masked out entirely still takes a microcode assist if its page is unmapped.
	addresses := (*[MaxBurst]uintptr)(unsafe.Pointer(&burst.Data)) // for no write barrier; see store.go
	for i := count; i%16 != 0; i++ {
		addresses[i] = addresses[0]
	}
	if p.level == simd.AVX512 {
		return parseAVX512(burst, &batch.words, parsed, count)
	}
	return parseAVX2(burst, &batch.words, parsed, count)
}
