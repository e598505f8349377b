package report

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/packet"
)

// MaxEvicted is the most evicted rows in a Tally.
const MaxEvicted = 1 << 20

// maxEvictedInAll bounds those of an encoded Report.
const maxEvictedInAll = 4 * MaxEvicted

// Evicted is some picks of one flow, multiplied by [Tally.EvictedWeight]. A flow may have several such rows.
type Evicted struct {
	Key            packet.Key
	Packets, Bytes uint64
}

// hasAllPicks reports whether Flows and Evicted together stand for every pick.
func (t *Tally) hasAllPicks() bool { return t.Floor == 0 || t.EvictedWeight > 0 }

func (t *Tally) dropEvicted() { t.Evicted, t.EvictedWeight = nil, 0 }

// compareEvicted is the order of [packet.Key.Compare], with a short cut that spares a million rows most of its time.
func compareEvicted(a, b Evicted) int {
	for at := 0; at < len(a.Key.Src); at += 8 {
		x, y := binary.BigEndian.Uint64(a.Key.Src[at:]), binary.BigEndian.Uint64(b.Key.Src[at:])
		if x != y {
			return cmp.Compare(x, y)
		}
	}
	return cmp.Or(a.Key.Compare(b.Key), cmp.Compare(a.Packets, b.Packets), cmp.Compare(a.Bytes, b.Bytes))
}

// evictedRows are ordered by key, and have one weight.
type evictedRows struct {
	rows   []Evicted
	weight float64
}

// cutFrom lists the flows that a trimmed tally no longer has.
func (t *Tally) cutFrom(whole []Tallied) evictedRows {
	cut, kept := evictedRows{weight: float64(max(1, t.Rate))}, t.Flows
	for i := range whole {
		if len(kept) > 0 && kept[0].Key == whole[i].Key {
			kept = kept[1:]
			continue
		}
		cut.rows = append(cut.rows, Evicted{Key: whole[i].Key, Packets: whole[i].Packets, Bytes: whole[i].Bytes})
	}
	return cut
}

// joinEvicted brings lists to one weight, the lowest at which they fit, and merges them.
func joinEvicted(lists ...evictedRows) (rows []Evicted, weight float64) {
	var picks float64 // the rows that there would be at a weight of 1
	for _, list := range lists {
		if len(list.rows) > 0 {
			weight = max(weight, list.weight)
			picks += float64(len(list.rows)) * list.weight
		}
	}
	weight = max(weight, math.Ceil(picks/float64(MaxEvicted-len(lists)))) // a draw can keep one more than its share
	for _, list := range lists {
		rows = mergeEvicted(rows, list.at(weight))
	}
	return rows, weight
}

// at raises the weight by systematic sampling. The same rows give the same draw.
func (e evictedRows) at(weight float64) (kept []Evicted) {
	if e.weight == weight {
		return e.rows
	}
	var source rng.Source
	for i := range e.rows {
		source = rng.Source(rng.Mix(uint64(source) + e.rows[i].Bytes + uint64(e.rows[i].Key.SrcPort)))
	}
	due := source.Float() * weight
	scaled := func(count uint64) uint64 { return uint64(math.Round(float64(count) / e.weight * weight)) }
	for _, row := range e.rows {
		due += e.weight
		if due > weight {
			due -= weight
			kept = append(kept, Evicted{Key: row.Key, Packets: scaled(row.Packets), Bytes: scaled(row.Bytes)})
		}
	}
	return kept
}

func mergeEvicted(a, b []Evicted) []Evicted {
	if len(b) == 0 {
		return a
	}
	all := make([]Evicted, 0, len(a)+len(b))
	for len(a) > 0 && len(b) > 0 {
		if compareEvicted(a[0], b[0]) > 0 {
			a, b = b, a
		}
		all, a = append(all, a[0]), a[1:]
	}
	return append(append(all, a...), b...)
}

// tapsToWrite are the taps, less any evicted rows that are beyond the limits of a reader.
func (r *Report) tapsToWrite() []Tap {
	taps, room := slices.Clone(r.Taps), maxEvictedInAll
	for i := range taps {
		tally := &taps[i].Tally
		if len(tally.Evicted) > min(room, MaxEvicted) {
			tally.dropEvicted()
		}
		room -= len(tally.Evicted)
	}
	return taps
}

const evictedWidth = 2

func (t *Tally) writeEvicted(w *wire.Writer) {
	if t.EvictedWeight == 0 {
		return
	}
	var unit uint64
	for i := range t.Evicted {
		unit = gcd(gcd(unit, t.Evicted[i].Packets), t.Evicted[i].Bytes)
	}
	unit = max(unit, 1)
	rows := table{width: evictedWidth}
	for _, row := range t.Evicted {
		rows.add(row.Key, values{row.Packets / unit, row.Bytes / unit})
	}
	w.Uint(evictedWeightField, math.Float64bits(t.EvictedWeight))
	w.Uint(evictedUnitField, unit)
	w.Message(evictedField, rows.write)
}

func (t *Tally) readEvicted(m wire.Message) {
	const maxWeight = 1 << 53
	weight, unit := m.Quantity(evictedWeightField), m.Uint(evictedUnitField)
	if weight == 0 {
		return
	}
	if weight < 1 || weight > maxWeight {
		m.Fail(fmt.Errorf("a tally's evicted rows have a weight of %v", weight))
		return
	}
	t.EvictedWeight = weight
	table := m.Message(evictedField)
	t.Evicted = slices.Grow(t.Evicted, rowsIn(m, evictedField, MaxEvicted))
	readTable(table, evictedWidth, MaxEvicted, func(key *packet.Key, v *values) {
		n := len(t.Evicted)
		if n > 0 && t.Evicted[n-1].Key.Compare(*key) > 0 {
			m.Fail(errors.New("a tally's evicted rows are out of order"))
		}
		t.Evicted = append(t.Evicted, Evicted{Key: *key, Packets: v[0] * unit, Bytes: v[1] * unit})
	})
}
