// Package aroma keeps a uniform sample of the distinct items in a stream. Samples taken in
// different places merge into the sample of their union, so an item seen twice counts once.
//
// It implements "Routing Oblivious Measurement Analytics" (Ben Basat, Chen, Einziger, Landau
// Feibish, Raz and Yu). An item's hash gives it a slot and a rank, and each slot keeps the item
// of lowest rank. All places must use the same well-mixed hash.
package aroma

import (
	"fmt"
	"iter"
	"math"
	"slices"
)

// MaxSlots is the largest sample.
const MaxSlots = 1 << 20

// empty is the rank of a slot with no item.
const empty = math.MaxUint32

// Sample holds one T for each sampled item. It is not safe for concurrent use.
//
// A hash's low bits are its slot, and its upper 32 bits its rank. Items that agree in both are
// taken for the same item.
type Sample[T any] struct {
	ranks []uint32 // apart from the items, because most offers end here
	items []T
	bound bound
}

// CheckSlots says why a sample cannot have that many slots, if it cannot.
func CheckSlots(slots int) error {
	if slots < 1 || slots > MaxSlots || slots&(slots-1) != 0 {
		return fmt.Errorf("%d slots is not a power of two up to %d", slots, MaxSlots)
	}
	return nil
}

// New returns an empty sample. Slots must pass [CheckSlots]; New panics otherwise.
func New[T any](slots int) *Sample[T] {
	if err := CheckSlots(slots); err != nil {
		panic(err)
	}
	s := &Sample[T]{ranks: make([]uint32, slots), items: make([]T, slots)}
	s.Reset()
	return s
}

// Reset empties the sample.
func (s *Sample[T]) Reset() {
	for i := range s.ranks {
		s.ranks[i] = empty
	}
	s.bound = bound{rank: empty}
}

// Clone returns an independent copy.
func (s *Sample[T]) Clone() *Sample[T] {
	return &Sample[T]{ranks: slices.Clone(s.ranks), items: slices.Clone(s.items), bound: s.bound}
}

// Slots is the sample's capacity.
func (s *Sample[T]) Slots() int { return len(s.ranks) }

// Offer returns the item's place in the sample, or nil if it is not sampled. When fresh is true
// the item has just taken the slot, and the caller must overwrite all of the T.
//
// An item that holds a slot has held it since its first offer, so counters in T are exact.
func (s *Sample[T]) Offer(hash uint64) (item *T, fresh bool) {
	slot, rank := hash&uint64(len(s.ranks)-1), uint32(hash>>32)
	held := s.ranks[slot]
	if rank > held || rank == empty {
		return nil, false
	}
	s.ranks[slot] = rank
	return &s.items[slot], rank < held
}

// Find returns the item that holds a slot with this hash, or nil. It changes nothing.
func (s *Sample[T]) Find(hash uint64) *T {
	if slot, rank := hash&uint64(len(s.ranks)-1), uint32(hash>>32); s.ranks[slot] == rank && rank != empty {
		return &s.items[slot]
	}
	return nil
}

// All yields each sampled item in slot order, with a hash that gives its slot and rank.
func (s *Sample[T]) All() iter.Seq2[uint64, *T] {
	return func(yield func(uint64, *T) bool) {
		for slot, rank := range s.ranks {
			if rank != empty && !yield(uint64(rank)<<32|uint64(slot), &s.items[slot]) {
				return
			}
		}
	}
}

// Merge makes s the sample of both streams. Where both hold the same item, it calls combine,
// unless that is nil.
func (s *Sample[T]) Merge(other *Sample[T], combine func(into, from *T)) error {
	if len(other.ranks) != len(s.ranks) {
		return fmt.Errorf("cannot merge a sample of %d slots into one of %d", len(other.ranks), len(s.ranks))
	}
	for slot, rank := range other.ranks {
		switch held := s.ranks[slot]; {
		case rank < held:
			s.ranks[slot], s.items[slot] = rank, other.items[slot]
		case rank == held && rank != empty && combine != nil:
			combine(&s.items[slot], &other.items[slot])
		}
	}
	return nil
}
