// Package lss estimates the size of every flow from a few bytes each, by letting only flows of
// similar size share a counter.
//
// It implements the Locality-Sensitive Sketch and Jellyfish, its variant on subflows. A [Table]
// turns packets into subflow records, and a [Sketcher] turns those into a sealed [Window] at a
// time. Unlike the papers, it clusters on the logarithm of size, with an exact algorithm, and its
// counters do not overflow.
package lss

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
)

// MaxThreshold is the most packets that a subflow can have.
const MaxThreshold = math.MaxUint16

const (
	tableEntries = 1 << 15
	// MaxEvicted is how many records a call of Table.Add can append, for each hash.
	MaxEvicted = 2
)

// Record is a subflow: some of a flow's packets.
type Record struct {
	Hash  uint64 // of the flow's key
	Value uint64 // packets or bytes
}

type entry struct {
	hash    uint64
	value   uint32
	packets uint16
	began   uint16 // the tick
}

// Table gathers packets into subflows, in 512 KB. It is for one goroutine, and does not allocate.
//
// A subflow ends at the threshold, when it has waited too long, or when another flow needs its
// entry. That last case only makes more, smaller subflows.
type Table struct {
	entries   [tableEntries]entry
	threshold uint16
	tick      uint16
	unswept   int // entries that have not been looked at since the tick changed
}

// NewTable clamps the threshold to between 1 and MaxThreshold.
func NewTable(threshold int) *Table {
	t := &Table{threshold: uint16(max(1, min(threshold, MaxThreshold)))}
	hugemem.Promote(t.entries[:])
	return t
}

// Add counts a packet for each hash, with its value, and appends the subflows that end to out,
// which must have room for MaxEvicted records a hash.
func (t *Table) Add(hashes []uint64, values []uint32, out []Record) []Record {
	const largest = 1 << 30
	n := len(out)
	out, values = out[:n+MaxEvicted*len(hashes)], values[:len(hashes)]
	for i, hash := range hashes {
		// Whether the entry is another flow's cannot be predicted, so this takes no branch on it.
		slot := &t.entries[hash%tableEntries]
		e := *slot
		out[n] = Record{e.hash, uint64(e.value)}
		difference := e.hash ^ hash
		other := uint32(int64(difference|-difference) >> 63)
		n += int(other & -e.value >> 31)
		fresh := uint16(other) | uint16(int32(e.value-1)>>31)
		e = entry{hash, e.value&^other + min(values[i], largest), e.packets&^fresh + 1, e.began&^fresh | t.tick&fresh}
		if e.packets >= t.threshold || e.value >= largest {
			out[n], e.value = Record{hash, uint64(e.value)}, 0
			n++
		}
		*slot = e
	}
	return out[:n]
}

// TicksToExpire is how many ticks a subflow may wait.
const TicksToExpire = 4

// Expire ends subflows that began TicksToExpire ticks ago, or more. It looks at only as many entries
// as out has room for, so it must be called often.
func (t *Table) Expire(tick uint16, out []Record) []Record {
	if tick != t.tick {
		t.tick, t.unswept = tick, tableEntries
	}
	for end := max(0, t.unswept-(cap(out)-len(out))); t.unswept > end; t.unswept-- {
		if e := &t.entries[t.unswept-1]; e.value != 0 && tick-e.began >= TicksToExpire {
			out, e.value = append(out, Record{e.hash, uint64(e.value)}), 0
		}
	}
	return out
}

// Flush ends every subflow.
func (t *Table) Flush(out []Record) []Record {
	for i := range t.entries {
		if e := &t.entries[i]; e.value != 0 {
			out, e.value = append(out, Record{e.hash, uint64(e.value)}), 0
		}
	}
	return out
}
