//go:build !amd64

package aroma

func (s *Sieve) aboveBound(hashes *[Group]uint64) uint64 {
	return aboveBoundPortable(hashes, s.bound.rank)
}

func (s *Sieve) aboveSlots(hashes *[Group]uint64) uint64 {
	return aboveSlotsPortable(hashes, s.ranks, s.slack)
}

func (s *Sieve) prefetch(*[Group]uint64, uint64) {}
