package usage

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/sketchtap/sketchtap/internal/base/wire"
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

var errRows = errors.New("its rows are cut short, or name no tap")

func decodeRows(rows []Row, data []byte, taps int) ([]Row, error) {
	in := wire.Cursor{Data: data}
	var host Host
	var tap uint64
	for in.At < len(data) {
		marks := in.Next()
		if marks&unusualRow == 0 {
			host.low += marks >> 1
			marks = 0
		} else {
			host.bits = uint8(min(marks>>bitsShift, 128))
			host.high += in.Next()
			host.low += in.Next()
			tap = in.Next()
		}
		host.Rest = marks&restRow != 0
		rows = append(rows, Row{Host: host, Tap: uint32(tap)})
		row := &rows[len(rows)-1]
		if marks&inexactRow == 0 {
			row.Packets.Value = float64(int64(in.Next()))
			row.Bytes.Value = float64(int64(in.Next()))
		} else {
			row.readDoubts(&in)
		}
		if in.At > len(data) || tap >= uint64(taps) {
			return nil, errRows
		}
	}
	return rows, nil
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
