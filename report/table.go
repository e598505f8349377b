package report

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/packet"
)

// A table is a key and a few numbers for each row. It is stored by columns, which compress
// far better than rows.
const (
	rowsField = 1 + iota
	sourcesField
	destinationsField
	protosField
	srcPortsField
	dstPortsField
	firstValueField
)

// values are a row's numbers; a table uses as many as it needs.
type values [8]uint64

// denseValues are always stored. A later column is left out while it holds only zeros.
const denseValues = 5

type table struct {
	rows, width                int
	sources, destinations      []byte
	protos, srcPorts, dstPorts wire.Column
	columns                    [denseValues]wire.Column
	sparse                     [len(values{}) - denseValues]sparseColumn
}

// newTable makes room for so many usual rows, since growing a column copies it many times.
func newTable(width, rows int) *table {
	const address, number = 8, 3 // bytes
	t := &table{width: width, sources: make([]byte, 0, address*rows), destinations: make([]byte, 0, address*rows)}
	t.protos, t.srcPorts, t.dstPorts = make(wire.Column, 0, rows), make(wire.Column, 0, number*rows), make(wire.Column, 0, number*rows)
	for i := range min(width, denseValues) {
		t.columns[i] = make(wire.Column, 0, number*rows)
	}
	return t
}

func (t *table) add(key packet.Key, row values) {
	t.rows++
	t.sources, t.destinations = appendAddr(t.sources, key.Src), appendAddr(t.destinations, key.Dst)
	t.protos.Append(uint64(key.Proto))
	t.srcPorts.Append(uint64(key.SrcPort))
	t.dstPorts.Append(uint64(key.DstPort))
	for i := range min(t.width, denseValues) {
		t.columns[i].Append(row[i])
	}
	for i := denseValues; i < t.width; i++ {
		t.sparse[i-denseValues].append(row[i])
	}
}

func (t *table) write(w *wire.Writer) {
	w.Uint(rowsField, uint64(t.rows))
	w.Bytes(sourcesField, t.sources)
	w.Bytes(destinationsField, t.destinations)
	w.Bytes(protosField, t.protos)
	w.Bytes(srcPortsField, t.srcPorts)
	w.Bytes(dstPortsField, t.dstPorts)
	for i := range t.columns {
		w.Bytes(firstValueField+wire.Number(i), t.columns[i])
	}
	for i := range t.sparse {
		w.Bytes(firstValueField+wire.Number(denseValues+i), t.sparse[i].values)
	}
}

// rowsIn is how much room to make for the table in a field.
func rowsIn(m wire.Message, field wire.Number, maxRows int) int {
	const minRowBytes = 15 // so that a short message cannot claim much memory
	return int(min(m.Message(field).Uint(rowsField), uint64(maxRows), uint64(len(m.Bytes(field))/minRowBytes)))
}

// readTable calls visit for each row, until the first error.
func readTable(m wire.Message, width, maxRows int, visit func(*packet.Key, *values)) {
	const sources, destinations, protos, srcPorts, dstPorts, firstValue = 0, 1, 2, 3, 4, 5
	var all [firstValue + len(values{})]wire.Cursor
	columns := all[:firstValue+width]
	for i := range columns {
		columns[i] = m.Cursor(sourcesField + wire.Number(i))
	}
	for len(columns) > firstValue+denseValues && columns[len(columns)-1].Data == nil {
		columns = columns[:len(columns)-1]
	}
	var key packet.Key
	var row values
	for range m.UintUpTo(rowsField, uint64(maxRows)) {
		takeAddr(&all[sources], &key.Src)
		takeAddr(&all[destinations], &key.Dst)
		key.Proto, key.SrcPort, key.DstPort = uint8(all[protos].Next()), uint16(all[srcPorts].Next()), uint16(all[dstPorts].Next())
		for i := range columns[firstValue:] {
			if column := &columns[firstValue+i]; i < denseValues || column.Data != nil {
				row[i] = column.Next()
			}
		}
		// A short column gives zeros. The first one bounds the work, and the others are checked once, at the end.
		if !m.Whole(columns[:1]) {
			return
		}
		visit(&key, &row)
	}
	m.Whole(columns)
}

// appendAddr writes a length of 4 or 16, then that many bytes.
func appendAddr(b []byte, addr packet.Addr) []byte {
	if binary.LittleEndian.Uint64(addr[:8]) == 0 && binary.LittleEndian.Uint32(addr[8:]) == 0xFFFF0000 {
		return append(append(b, 4), addr[12:]...)
	}
	return append(append(b, 16), addr[:]...)
}

func takeAddr(column *wire.Cursor, addr *packet.Addr) {
	switch b := column.Data[min(column.At, len(column.Data)):]; {
	case len(b) > 4 && b[0] == 4:
		binary.LittleEndian.PutUint64(addr[:8], 0)
		binary.LittleEndian.PutUint64(addr[8:], 0xFFFF0000|uint64(binary.LittleEndian.Uint32(b[1:]))<<32)
		column.At += 5
	case len(b) > 16 && b[0] == 16:
		*addr = packet.Addr(b[1:17])
		column.At += 17
	default:
		column.At = len(column.Data) + 1
	}
}

// sampleCodec stores an AROMA sample as a table. A row's first two numbers are the count of
// empty slots before it, and its rank.
type sampleCodec[T any] struct {
	width int
	split func(*T) (packet.Key, values)
	join  func(*packet.Key, *values, *T)
}

func (c sampleCodec[T]) writer(sample *aroma.Sample[T]) func(*wire.Writer) {
	t, next := newTable(c.width, sample.Scale().Filled), uint64(0)
	for hash, item := range sample.All() {
		key, row := c.split(item)
		slot := uint64(uint32(hash))
		row[0], row[1], next = slot-next, hash>>32, slot+1
		t.add(key, row)
	}
	return t.write
}

func (c sampleCodec[T]) read(m wire.Message, sample *aroma.Sample[T]) {
	slots, next := uint64(sample.Slots()), uint64(0)
	readTable(m, c.width, sample.Slots(), func(key *packet.Key, row *values) {
		gap, rank := row[0], row[1]
		if gap >= slots-next || rank >= math.MaxUint32 {
			m.Fail(fmt.Errorf("a sampled item has rank %d, and lies %d slots behind slot %d of %d", rank, gap, next, slots))
			return
		}
		item, _ := sample.Offer(rank<<32 | (next + gap))
		c.join(key, row, item)
		next += gap + 1
	})
}
