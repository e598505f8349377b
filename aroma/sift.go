package aroma

import (
	"slices"
	"unsafe"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/simd"
)

// Group is how many hashes a Sieve takes at once.
const Group = 64

const (
	// Below this bound so few hashes pass it that looking at every slot is not worth the loads.
	tightBound = 1 << 29
	// The bound is renewed a few slots at a time, in about 16 sifted hashes for each slot.
	scanEvery, scanSlots = 16, 64
)

// bound is a rank that no slot exceeds. Ranks only fall, so an old bound stays true.
type bound struct {
	rank uint32

	highest uint32 // of the scan under way
	next    int
	sifts   uint
}

func (b *bound) renew(ranks []uint32) {
	end := min(b.next+scanSlots, len(ranks))
	b.highest, b.next = max(b.highest, slices.Max(ranks[b.next:end])), end
	if end == len(ranks) {
		*b = bound{rank: b.highest}
	}
}

// SieveOptions configure a Sieve.
type SieveOptions struct {
	// Holders also passes the items that hold their slot already, for callers that count them.
	Holders bool
	// Vector is "avx512" or "avx2", or empty or "auto" for the fastest. Anything else, or a path
	// that the CPU lacks, gets the portable code.
	Vector string
}

// Sieve tells which hashes of a group are worth offering to a Sample. On a busy link nearly
// none are, and those then touch no slot and cost no branch.
type Sieve struct {
	ranks []uint32
	bound *bound
	level simd.Level
	slack uint32 // 1 makes an equal rank too high

	items    unsafe.Pointer
	itemSize uintptr
	warmed   uint32 // keeps Warm's reads from being removed
}

// Sieve returns a sieve that follows the sample through Offer, Merge and Reset.
func (s *Sample[T]) Sieve(options SieveOptions) *Sieve {
	hugemem.Promote(s.ranks)
	hugemem.Promote(s.items)
	sieve := &Sieve{ranks: s.ranks, bound: &s.bound, slack: 1, items: unsafe.Pointer(&s.items[0]), itemSize: unsafe.Sizeof(s.items[0])}
	sieve.level, _ = simd.Choose(options.Vector)
	if options.Holders {
		sieve.slack = 0
	}
	return sieve
}

// Sift returns a bit for each hash, lowest first. It is set for every hash that would take its
// slot, and may be for others. It starts to fetch their items, so do other work before offering them.
func (s *Sieve) Sift(hashes *[Group]uint64) uint64 {
	if s.bound.sifts++; s.bound.sifts%scanEvery == 0 {
		s.bound.renew(s.ranks)
	}
	if s.bound.rank < tightBound {
		return ^s.aboveBound(hashes)
	}
	passed := ^s.aboveSlots(hashes)
	if passed != 0 {
		s.prefetch(hashes, passed)
	}
	return passed
}

// Warm reads one of so many parts of what Sift looks at, to bring it into this core's cache.
func (s *Sieve) Warm(part, parts int) {
	const line = 16 // ranks
	for i := len(s.ranks) * part / parts; i < len(s.ranks)*(part+1)/parts; i += line {
		s.warmed |= s.ranks[i]
	}
}

func aboveBoundPortable(hashes *[Group]uint64, bound uint32) (above uint64) {
	for i := Group - 4; i >= 0; i -= 4 {
		h := (*[4]uint64)(hashes[i:])
		above = above<<4 | (uint64(bound)-h[3]>>32)>>63<<3 | (uint64(bound)-h[2]>>32)>>63<<2 |
			(uint64(bound)-h[1]>>32)>>63<<1 | (uint64(bound)-h[0]>>32)>>63
	}
	return above
}

func aboveSlotsPortable(hashes *[Group]uint64, ranks []uint32, slack uint32) (above uint64) {
	if len(ranks) == 0 { // never, but now the loop needs no bounds check
		return 0
	}
	mask := uint(len(ranks) - 1)
	for i := Group - 1; i >= 0; i-- {
		hash := hashes[i]
		above = above<<1 | (uint64(ranks[uint(hash)&mask])-uint64(uint32(hash>>32)+slack))>>63
	}
	return above
}
