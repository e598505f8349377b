package usage

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/internal/record"
)

// A row is a few varints, which are quicker to read than any compression, and nearly as small. The first is twice
// the gap from the address before, if that is all that differs. Otherwise it is odd, and has these marks.
const (
	unusualRow = 1 << iota
	restRow
	inexactRow
	bitsShift = iota
)

// doubtSize is the two values as float64, and then three float32 for each.
const doubtSize = 2*8 + 6*4

func (a *Amounts) doubts() [6]*float32 {
	return [...]*float32{&a.Packets.Variance, &a.Packets.Below, &a.Packets.Above, &a.Bytes.Variance, &a.Bytes.Below, &a.Bytes.Above}
}

func isWhole(value float64) bool { return value >= 0 && value < 1<<63 && value == math.Trunc(value) }

func encodeRows(rows []Row) []byte {
	var out wire.Column
	before := &Row{}
	for i := range rows {
		row := &rows[i]
		gap := row.low - before.low
		isCount := row.IsExact() && isWhole(row.Packets.Value) && isWhole(row.Bytes.Value)
		if isCount && gap < 1<<63 && row.high == before.high && row.bits == before.bits && row.Tap == before.Tap && !row.Rest {
			out.Append(gap << 1)
		} else {
			out.Append(unusualRow | markIf(row.Rest, restRow) | markIf(!isCount, inexactRow) | uint64(row.bits)<<bitsShift)
			out.Append(row.high - before.high)
			out.Append(gap)
			out.Append(uint64(row.Tap))
		}
		before = row
		if isCount {
			out.Append(uint64(row.Packets.Value))
			out.Append(uint64(row.Bytes.Value))
			continue
		}
		out = binary.LittleEndian.AppendUint64(out, math.Float64bits(row.Packets.Value))
		out = binary.LittleEndian.AppendUint64(out, math.Float64bits(row.Bytes.Value))
		for _, doubt := range row.doubts() {
			out = binary.LittleEndian.AppendUint32(out, math.Float32bits(*doubt))
		}
	}
	return out
}

func markIf(set bool, mark uint64) uint64 {
	if set {
		return mark
	}
	return 0
}

var errRows = fmt.Errorf("%w: its rows are cut short, or name no tap", record.ErrDamaged)

// rowReader decodes rows some at a time.
type rowReader struct {
	in        wire.Cursor
	host      Host
	tap, taps uint64
}

func newRowReader(data []byte, taps int) *rowReader {
	return &rowReader{in: wire.Cursor{Data: data}, taps: uint64(taps)}
}

// read fills as many of the rows as it can, and returns those.
func (r *rowReader) read(rows []Row) ([]Row, error) {
	in := &r.in
	for i := range rows {
		if in.At == len(in.Data) {
			return rows[:i], nil
		}
		marks := in.Next()
		if marks&unusualRow == 0 {
			r.host.low += marks >> 1
			marks = 0
		} else {
			r.host.bits = uint8(min(marks>>bitsShift, 128))
			r.host.high += in.Next()
			r.host.low += in.Next()
			r.tap = in.Next()
		}
		row := &rows[i]
		row.high, row.low, row.bits = r.host.high, r.host.low, r.host.bits
		row.Rest = marks&restRow != 0
		row.Tap = uint32(r.tap)
		row.Amounts = Amounts{}
		if marks&inexactRow == 0 {
			packets, bytes := in.NextTwo()
			row.Packets.Value = float64(int64(packets))
			row.Bytes.Value = float64(int64(bytes))
		} else {
			row.readDoubts(in)
		}
		if in.At > len(in.Data) || r.tap >= r.taps {
			return nil, errRows
		}
	}
	return rows, nil
}

// each visits all rows in batches, which fit the first-level cache.
func (r *rowReader) each(visit func([]Row)) error {
	batch := make([]Row, 128)
	for {
		rows, err := r.read(batch)
		if len(rows) == 0 {
			return err
		}
		visit(rows)
	}
}

func decodeRows(data []byte, taps int) (all []Row, err error) {
	err = newRowReader(data, taps).each(func(rows []Row) { all = append(all, rows...) })
	return all, err
}

func (a *Amounts) readDoubts(in *wire.Cursor) {
	in.At += doubtSize
	if in.At > len(in.Data) {
		return
	}
	data := in.Data[in.At-doubtSize:]
	a.Packets.Value = math.Float64frombits(binary.LittleEndian.Uint64(data))
	a.Bytes.Value = math.Float64frombits(binary.LittleEndian.Uint64(data[8:]))
	for i, doubt := range a.doubts() {
		*doubt = math.Float32frombits(binary.LittleEndian.Uint32(data[16+4*i:]))
	}
}
