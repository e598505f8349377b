// Package cuckoo is a (2,4) cuckoo table with 16-bit fingerprints, of any size.
package cuckoo

import (
	"encoding/binary"
	"errors"
	"iter"
	"math"
	"unsafe"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/wire"
)

const (
	ways     = 4
	load     = 0.93 // that a table is sized for; insertion starts to fail at about 0.96
	maxKicks = 500
)

// ID is all that a table knows of a key: its lower bucket and its fingerprint.
type ID uint64

// Table maps keys to values, and takes about one key in 8,000 for another. With an empty struct
// for the value it is a filter.
type Table[V any] struct {
	fingerprints [][ways]uint16 // 0 is vacant
	values       [][ways]V
	count        int

	// The key that the last insertion could find no place for. It is still found.
	victim      ID
	victimValue V
	random      rng.Source
}

// New returns a table with room for capacity keys.
func New[V any](capacity int) *Table[V] {
	buckets := int(float64(capacity)/load)/ways + 2
	return &Table[V]{fingerprints: make([][ways]uint16, buckets), values: make([][ways]V, buckets)}
}

// Len is the number of keys.
func (t *Table[V]) Len() int { return t.count }

// Full reports that no further key may be inserted.
func (t *Table[V]) Full() bool { return t.victim != 0 }

// Bytes is the table's memory.
func (t *Table[V]) Bytes() int {
	return len(t.fingerprints) * ways * (2 + int(unsafe.Sizeof(t.victimValue)))
}

// other is its own inverse, for any number of buckets.
func (t *Table[V]) other(bucket uint64, fingerprint uint16) uint64 {
	buckets := uint64(len(t.fingerprints))
	sum := uint64(uint32(fingerprint)*0x9E3779B1) * buckets >> 32
	if sum < bucket {
		sum += buckets
	}
	return sum - bucket
}

func (t *Table[V]) id(bucket uint64, fingerprint uint16) ID {
	return ID(min(bucket, t.other(bucket, fingerprint))<<16 | uint64(fingerprint))
}

// ID reduces a well-mixed hash.
func (t *Table[V]) ID(hash uint64) ID {
	return t.id(hash>>32*uint64(len(t.fingerprints))>>32, max(1, uint16(hash)))
}

// Find returns a key's value, which is valid until the next insertion, or nil.
func (t *Table[V]) Find(id ID) *V {
	if id == t.victim {
		return &t.victimValue
	}
	for _, bucket := range [2]uint64{uint64(id >> 16), t.other(uint64(id>>16), uint16(id))} {
		for way, fingerprint := range &t.fingerprints[bucket] {
			if fingerprint == uint16(id) {
				return &t.values[bucket][way]
			}
		}
	}
	return nil
}

// Insert adds a key to a table that is not Full. It always succeeds, but may leave the table so.
func (t *Table[V]) Insert(id ID, value V) {
	if t.Full() {
		panic("cuckoo: insertion into a full table")
	}
	t.count++
	bucket, fingerprint := uint64(id>>16), uint16(id)
	if t.place(bucket, fingerprint, value) {
		return
	}
	for range maxKicks {
		if bucket = t.other(bucket, fingerprint); t.place(bucket, fingerprint, value) {
			return
		}
		way := t.random.Uint64() % ways
		fingerprint, t.fingerprints[bucket][way] = t.fingerprints[bucket][way], fingerprint
		value, t.values[bucket][way] = t.values[bucket][way], value
	}
	t.victim, t.victimValue = t.id(bucket, fingerprint), value
}

func (t *Table[V]) place(bucket uint64, fingerprint uint16, value V) bool {
	for way, held := range &t.fingerprints[bucket] {
		if held == 0 {
			t.fingerprints[bucket][way], t.values[bucket][way] = fingerprint, value
			return true
		}
	}
	return false
}

// All yields every key, in the order of Write.
func (t *Table[V]) All() iter.Seq2[ID, *V] {
	return func(yield func(ID, *V) bool) {
		for bucket := range t.fingerprints {
			for way, fingerprint := range &t.fingerprints[bucket] {
				if fingerprint != 0 && !yield(t.id(uint64(bucket), fingerprint), &t.values[bucket][way]) {
					return
				}
			}
		}
		if t.Full() {
			yield(t.victim, &t.victimValue)
		}
	}
}

// Convert returns a table of the same keys, which shares their memory, with other values.
func Convert[V, W any](t *Table[V], convert func(V) W) *Table[W] {
	out := &Table[W]{fingerprints: t.fingerprints, values: make([][ways]W, len(t.values)), count: t.count, victim: t.victim}
	for bucket := range t.values {
		for way, value := range &t.values[bucket] {
			out.values[bucket][way] = convert(value)
		}
	}
	out.victimValue = convert(t.victimValue)
	return out
}

const (
	occupancyField = 1 + iota
	fingerprintsField
	victimField
)

// Write encodes the keys: how many each bucket has, then their fingerprints. A bucket fills from
// the front, and nothing is ever deleted.
func (t *Table[V]) Write(w *wire.Writer) {
	occupancy, fingerprints := make([]byte, len(t.fingerprints)), make([]byte, 0, 2*t.count)
	for bucket := range t.fingerprints {
		for _, fingerprint := range &t.fingerprints[bucket] {
			if fingerprint != 0 {
				occupancy[bucket]++
				fingerprints = binary.LittleEndian.AppendUint16(fingerprints, fingerprint)
			}
		}
	}
	w.Bytes(occupancyField, occupancy)
	w.Bytes(fingerprintsField, fingerprints)
	w.Uint(victimField, uint64(t.victim))
}

// Read decodes the keys, with zero values. It fails for more buckets than budget has left.
func Read[V any](m wire.Message, budget *int) *Table[V] {
	occupancy, fingerprints := m.Bytes(occupancyField), m.Bytes(fingerprintsField)
	if *budget -= len(occupancy); len(occupancy) == 0 || *budget < 0 || len(occupancy) > math.MaxInt32 {
		m.Fail(errors.New("a cuckoo table is empty, or too large"))
		return New[V](0)
	}
	t := &Table[V]{fingerprints: make([][ways]uint16, len(occupancy)), values: make([][ways]V, len(occupancy))}
	for bucket, count := range occupancy {
		if count > ways || len(fingerprints) < 2*int(count) {
			m.Fail(wire.ErrShortColumn)
			break
		}
		for way := range count {
			t.fingerprints[bucket][way], fingerprints = max(1, binary.LittleEndian.Uint16(fingerprints)), fingerprints[2:]
			t.count++
		}
	}
	if t.victim = ID(m.UintUpTo(victimField, uint64(len(occupancy))<<16-1)); t.Full() {
		t.count++
	}
	return t
}
