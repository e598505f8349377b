package aroma

import "github.com/sketchtap/sketchtap/internal/simd"

//go:generate go run ../internal/asmgen -kernels sift -out sift_amd64.s

//go:noescape
func aboveBoundAVX512(hashes *[Group]uint64, bound uint32) uint64

//go:noescape
func aboveBoundAVX2(hashes *[Group]uint64, bound uint32) uint64

//go:noescape
func aboveSlotsAVX512(hashes *[Group]uint64, ranks *uint32, slotMask, slack uint32) uint64

//go:noescape
func aboveSlotsAVX2(hashes *[Group]uint64, ranks *uint32, slotMask, slack uint32) uint64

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
	switch s.level {
	case simd.AVX512:
		return aboveSlotsAVX512(hashes, &s.ranks[0], uint32(len(s.ranks)-1), s.slack)
	case simd.AVX2:
		return aboveSlotsAVX2(hashes, &s.ranks[0], uint32(len(s.ranks)-1), s.slack)
	default:
		return aboveSlotsPortable(hashes, s.ranks, s.slack)
	}
}
