package packet

import (
	"fmt"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/simd"
)

// The hash families.
const (
	NH  = "nh"  // the default, and the fastest
	CRC = "crc" // for networks with a Tofino, which cannot multiply
)

// HasherOptions configure a Hasher. Hashes agree between hashers with equal Family, Seed and Key.
type HasherOptions struct {
	Family string // NH if empty
	Seed   uint64
	Key    KeyKind
	Vector string // as in [ParserOptions]
}

// Hasher computes the keyed hashes of a batch. It may be shared between goroutines.
//
// By default each word goes through NH, the universal hash of UMAC: its two halves, each plus a key, are
// multiplied. Sums of those products are then mixed. The flow, the pair and the identity share
// their products, and a 32-bit multiply is something that both SIMD units and P4 have.
type Hasher struct {
	keys  hashKeys
	level simd.Level
	crc   *crcHasher // nil for NH
}

// hashKeys is laid out for the assembly in hash_amd64.s.
type hashKeys struct {
	word                 [wordCount]uint64
	flow, pair, identity uint64 // added before mixing
	src, dst, transport  uint64 // all ones where the field is part of the flow
}

// NHKeys returns the keys of the NH family: one for each word of the record, and then those of the
// flow, the pair and the identity.
func NHKeys(seed uint64) []uint64 {
	keys, source := make([]uint64, wordCount+3), rng.Source(seed)
	for i := range keys {
		keys[i] = source.Uint64()
	}
	return keys
}

// NewHasher fails only for an unknown family, or a vector path that is unknown or that this CPU lacks.
func NewHasher(options HasherOptions) (*Hasher, error) {
	level, err := simd.Choose(options.Vector)
	if err != nil {
		return nil, err
	}
	h := &Hasher{level: level}
	switch options.Family {
	case "", NH:
	case CRC:
		h.crc = newCRCHasher(options.Seed)
	default:
		return nil, fmt.Errorf("unknown hash family %q", options.Family)
	}
	keys := NHKeys(options.Seed)
	h.keys.word = [wordCount]uint64(keys)
	h.keys.flow, h.keys.pair, h.keys.identity = keys[wordCount], keys[wordCount+1], keys[wordCount+2]
	if options.Key != Destination {
		h.keys.src = ^uint64(0)
	}
	if options.Key != Source {
		h.keys.dst = ^uint64(0)
	}
	if options.Key == FiveTuple {
		h.keys.transport = ^uint64(0)
	}
	return h, nil
}

// Vector names the code path in use.
func (h *Hasher) Vector() string { return h.level.String() }

// Hash sets the Flow, Pair and Identity columns of a parsed batch.
func (h *Hasher) Hash(batch *Batch) {
	if batch.Count == 0 {
		return
	}
	if h.crc != nil {
		h.crc.hashRows(&h.keys, batch)
	} else {
		h.hashRows(batch)
	}
	for _, i := range batch.skipped[:batch.NonIP+batch.Malformed] {
		batch.Flow[i], batch.Pair[i], batch.Identity[i] = NoHash, NoHash, NoHash
	}
}

// FlowHash returns what Hash puts in the Flow column for a packet of this flow.
func (h *Hasher) FlowHash(key Key) uint64 {
	w, k := keyRow(key), &h.keys
	if h.crc != nil {
		flow, _, _ := h.crc.hash(k, &w)
		return flow
	}
	src := nh(w[srcHigh], k.word[srcHigh]) + nh(w[srcLow], k.word[srcLow])
	dst := nh(w[dstHigh], k.word[dstHigh]) + nh(w[dstLow], k.word[dstLow])
	return rng.Mix(src&k.src + dst&k.dst + nh(w[transport], k.word[transport])&k.transport + k.flow)
}

func nh(word, key uint64) uint64 {
	return uint64(uint32(word)+uint32(key)) * uint64(uint32(word>>32)+uint32(key>>32))
}

func hashPortable(k *hashKeys, b *Batch) {
	w := &b.words
	for i := range min(b.Count, MaxBurst) {
		src := nh(w[srcHigh][i], k.word[srcHigh]) + nh(w[srcLow][i], k.word[srcLow])
		dst := nh(w[dstHigh][i], k.word[dstHigh]) + nh(w[dstLow][i], k.word[dstLow])
		ports := nh(w[transport][i], k.word[transport])
		rest := nh(w[datagram][i], k.word[datagram]) +
			nh(w[bodyHead][i], k.word[bodyHead]) + nh(w[bodyTail][i], k.word[bodyTail])
		b.Flow[i] = rng.Mix(src&k.src + dst&k.dst + ports&k.transport + k.flow)
		b.Pair[i] = rng.Mix(src + dst + k.pair)
		b.Identity[i] = rng.Mix(src + dst + ports + rest + k.identity)
	}
}
