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
func parseInStages(burst *Burst, words *[wordCount][MaxBurst]uint64, marks *landmarks, verdicts *verdicts, count int) (wireBytes uint64)

//go:noescape
func prefetchFrames(burst *Burst, count int)

// parseVector adds the rows that it has dealt with to done, and sums all the lengths.
func (p *Parser) parseVector(burst *Burst, batch *Batch, done *rowSet) {
	count := min(burst.Count, MaxBurst)
	if p.level != simd.AVX512 || !batch.widePause.isOver() {
		parseAVX2(burst, batch, done, count)
		return
	}
	// This one takes only TCP and UDP in plain IPv4 or IPv6, under at most one tag, and in IPv4 under one label.
	// A load that is masked out entirely still takes a microcode assist if its page is unmapped.
	addresses := (*[MaxBurst]uintptr)(unsafe.Pointer(&burst.Data)) // for no write barrier; see store.go
	for i := count; i%16 != 0; i++ {
		addresses[i] = addresses[0]
	}
	batch.setBytes(parseAVX512(burst, &batch.words, done, count))
	if 4*done.count() < 3*count {
		batch.widePause.start()
	}
}

// verdicts are sets of rows, with the bits of each byte in the order of the kernel's lanes.
type verdicts struct {
	parsed, notIP, malformed rowSet
}

func inRowOrder(lanes uint64) uint64 { return lanes ^ (lanes^lanes>>2)&0x0C0C0C0C0C0C0C0C*5 }

// parseAVX2 takes what parseScalar does, but for SCTP, over three shims, and a second extension header.
func parseAVX2(burst *Burst, batch *Batch, done *rowSet, count int) {
	var found verdicts
	batch.setBytes(parseInStages(burst, &batch.words, &batch.marks, &found, count))
	for half := range done {
		done[half] = inRowOrder(found.parsed[half] | found.notIP[half] | found.malformed[half])
		if rows := found.notIP[half]; rows != 0 {
			batch.skipAll(burst, 64*half, inRowOrder(rows), notIP)
		}
		if rows := found.malformed[half]; rows != 0 {
			batch.skipAll(burst, 64*half, inRowOrder(rows), malformed)
		}
	}
}
