package lss

import (
	"errors"
	"math"

	"github.com/sketchtap/sketchtap/internal/base/cuckoo"
	"github.com/sketchtap/sketchtap/internal/base/wire"
)

const (
	clusterField = 1 + iota
	membersField
	trackerField
	valuesField
)

const (
	varianceField = 1 + iota
	countsField
	sumsField
	filterField
)

// maxCells bounds the buckets of all kinds in a decoded window.
const maxCells = 1 << 24

// MarshalBinary implements encoding.BinaryMarshaler.
func (w *Window) MarshalBinary() ([]byte, error) {
	var out wire.Writer
	for i, c := range w.clusters {
		out.Message(clusterField, func(out *wire.Writer) {
			var counts, sums wire.Column
			for _, b := range c.buckets {
				counts.Append(b.count)
				sums.Append(b.sum)
			}
			out.Uint(varianceField, math.Float64bits(c.variance))
			out.Bytes(countsField, counts)
			out.Bytes(sumsField, sums)
			if w.IsJellyfish() {
				out.Message(filterField, w.filters[i].Write)
			}
		})
	}
	if w.IsJellyfish() {
		writeTable(&out, trackerField, w.tracker)
	} else {
		writeTable(&out, membersField, w.members)
	}
	return out.Data, nil
}

func writeTable[V uint8 | uint32](out *wire.Writer, field wire.Number, table *cuckoo.Table[V]) {
	var values wire.Column
	for _, value := range table.All() {
		values.Append(uint64(*value))
	}
	out.Message(field, table.Write)
	out.Bytes(valuesField, values)
}

// readTable returns the table with the largest of its values, and their sum.
func readTable[V uint8 | uint32](m wire.Message, field wire.Number, budget *int) (table *cuckoo.Table[V], largest, sum uint64) {
	table, values := cuckoo.Read[V](m.Message(field), budget), wire.Column(m.Bytes(valuesField))
	for _, value := range table.All() {
		*value = V(m.Take(&values))
		largest, sum = max(largest, uint64(*value)), sum+uint64(*value)
	}
	return table, largest, sum
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler.
func (w *Window) UnmarshalBinary(data []byte) error {
	m, budget, subflows := wire.Read(data), maxCells, 0
	*w = Window{}
	isJellyfish := m.Bytes(trackerField) != nil
	for encoded := range m.Messages(clusterField) {
		c := cluster{variance: encoded.Quantity(varianceField)}
		counts, sums := wire.Column(encoded.Bytes(countsField)), wire.Column(encoded.Bytes(sumsField))
		if budget -= len(counts); len(counts) == 0 || budget < 0 || len(w.clusters) == MaxClusters {
			return errors.New("a window has an empty cluster, or is too large")
		}
		for len(counts) > 0 && m.Err() == nil {
			c.buckets = append(c.buckets, bucket{count: m.Take(&counts), sum: m.Take(&sums)})
		}
		if w.clusters = append(w.clusters, c); isJellyfish {
			w.filters = append(w.filters, cuckoo.Read[struct{}](encoded.Message(filterField), &budget))
			subflows += w.filters[len(w.filters)-1].Len()
		}
	}
	var largest, sum uint64
	if isJellyfish {
		if w.tracker, _, sum = readTable[uint32](m, trackerField, &budget); sum != uint64(subflows) {
			m.Fail(errors.New("a window's tracker and filters disagree"))
		}
	} else if w.members, largest, _ = readTable[uint8](m, membersField, &budget); largest >= uint64(len(w.clusters)) {
		m.Fail(errors.New("a flow is in a cluster that its window lacks"))
	}
	if m.Err() != nil {
		return m.Err()
	}
	w.index()
	return nil
}
