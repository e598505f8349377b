package aroma

import (
	"unsafe"

	"github.com/sketchtap/sketchtap/internal/base/simd"
)

//go:generate go run ../tools/asmgen -kernels sift -out sift_amd64.s

//go:noescape
func aboveBoundAVX512(hashes *[Group]uint64, bound uint32) uint64

//go:noescape
func aboveBoundAVX2(hashes *[Group]uint64, bound uint32) uint64

//go:noescape
func aboveSlots(hashes *[Group]uint64, ranks *uint32, slotMask uint32) uint64

//go:noescape
func belowSlots(hashes *[Group]uint64, ranks *uint32, slotMask uint32) uint64

//go:noescape
func prefetchItems(hashes *[Group]uint64, chosen uint64, items unsafe.Pointer, size uintptr, slotMask uint32)

func (s *Sieve) aboveBound(hashes *[Group]uint64) uint64 {
	switch s.level {
	case simd.AVX512:
		return aboveBoundAVX512(hashes, s.bound.rank)
	case simd.AVX2:
		return aboveBoundAVX2(hashes, s.bound.rank)
	default:
		return aboveBoundPortable(hashes, s.bound.rank)
	}
}

func (s *Sieve) aboveSlots(hashes *[Group]uint64) uint64 {
	switch {
	case s.level == simd.Portable:
		return aboveSlotsPortable(hashes, s.ranks, s.slack)
	case s.slack == 0:
		return aboveSlots(hashes, &s.ranks[0], uint32(len(s.ranks)-1))
	}
	return ^belowSlots(hashes, &s.ranks[0], uint32(len(s.ranks)-1))
}

func (s *Sieve) prefetch(hashes *[Group]uint64, chosen uint64) {
	prefetchItems(hashes, chosen, s.items, s.itemSize, uint32(len(s.ranks)-1))
}
