// Package wire writes and reads Protocol Buffers fields, for formats that are small enough
// to need no generated code.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"math/bits"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
)

// Number is a field's number.
type Number = protowire.Number

// Writer builds a message.
type Writer struct {
	Data []byte
}

// Uint writes a uint64 field, unless it is zero.
func (w *Writer) Uint(field Number, value uint64) {
	if value != 0 {
		w.Data = protowire.AppendVarint(protowire.AppendTag(w.Data, field, protowire.VarintType), value)
	}
}

// Bool writes a bool field, unless it is false.
func (w *Writer) Bool(field Number, value bool) { w.Uint(field, protowire.EncodeBool(value)) }

// Bytes writes a bytes or string field, unless it is empty.
func (w *Writer) Bytes(field Number, value []byte) {
	if len(value) != 0 {
		w.Data = protowire.AppendBytes(protowire.AppendTag(w.Data, field, protowire.BytesType), value)
	}
}

// Message writes a nested message, even an empty one.
func (w *Writer) Message(field Number, write func(*Writer)) {
	// It is written in place, and then moved to make room for its length.
	w.Data = protowire.AppendTag(w.Data, field, protowire.BytesType)
	start := len(w.Data)
	write(w)
	var room [binary.MaxVarintLen64]byte
	w.Data = slices.Insert(w.Data, start, protowire.AppendVarint(room[:0], uint64(len(w.Data)-start))...)
}

// Column is a packed repeated uint64 field. Appending and taking go through a pointer.
type Column []byte

// Append adds a value to the end.
func (c *Column) Append(value uint64) {
	for ; value >= 0x80; value >>= 7 {
		*c = append(*c, byte(value)|0x80)
	}
	*c = append(*c, byte(value))
}

// Message is a message being read. The first error sticks, and is shared with nested messages,
// so that a decoder checks Err once. Fields that nobody asks for are ignored.
type Message struct {
	data []byte
	err  *error
}

// ErrShortColumn is the error for taking more values than a column has.
var ErrShortColumn = errors.New("a column is shorter than its table")

// Read starts reading data.
func Read(data []byte) Message { return Message{data: data, err: new(error)} }

// Err returns the first error.
func (m Message) Err() error { return *m.err }

// Fail records an error, unless there is one already.
func (m Message) Fail(err error) {
	if *m.err == nil {
		*m.err = err
	}
}

// values yields the encoded values of a field.
func (m Message) values(field Number, want protowire.Type) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := m.data; len(rest) > 0 && *m.err == nil; {
			number, kind, tagLength := protowire.ConsumeTag(rest)
			length := tagLength
			if tagLength >= 0 {
				length = protowire.ConsumeFieldValue(number, kind, rest[tagLength:])
			}
			switch {
			case length < 0:
				m.Fail(protowire.ParseError(length))
				return
			case number == field && kind != want:
				m.Fail(fmt.Errorf("field %d has wire type %d, not %d", field, kind, want))
				return
			case number == field && !yield(rest[tagLength:tagLength+length]):
				return
			}
			rest = rest[tagLength+length:]
		}
	}
}

// Uint returns a uint64 field, or zero.
func (m Message) Uint(field Number) (value uint64) {
	for encoded := range m.values(field, protowire.VarintType) {
		value, _ = protowire.ConsumeVarint(encoded)
	}
	return value
}

// UintUpTo is Uint for a value that may not exceed limit.
func (m Message) UintUpTo(field Number, limit uint64) uint64 {
	value := m.Uint(field)
	if value > limit {
		m.Fail(fmt.Errorf("field %d is %d, above its limit of %d", field, value, limit))
		return 0
	}
	return value
}

// Quantity returns a field that holds the bits of a finite float64, not below zero.
func (m Message) Quantity(field Number) float64 {
	return math.Float64frombits(m.UintUpTo(field, math.Float64bits(1e100)))
}

// Bytes returns a bytes field, or nil, without copying it.
func (m Message) Bytes(field Number) (value []byte) {
	for encoded := range m.values(field, protowire.BytesType) {
		value, _ = protowire.ConsumeBytes(encoded)
	}
	return value
}

// Message returns a nested message, which is empty if the field is absent.
func (m Message) Message(field Number) Message { return Message{data: m.Bytes(field), err: m.err} }

// Messages yields each value of a repeated message field.
func (m Message) Messages(field Number) iter.Seq[Message] {
	return func(yield func(Message) bool) {
		for encoded := range m.values(field, protowire.BytesType) {
			data, _ := protowire.ConsumeBytes(encoded)
			if !yield(Message{data: data, err: m.err}) {
				return
			}
		}
	}
}

// All yields each value of a repeated bytes field.
func (m Message) All(field Number) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for nested := range m.Messages(field) {
			if !yield(nested.data) {
				return
			}
		}
	}
}

// Take removes the first value of a column of m.
func (m Message) Take(c *Column) uint64 {
	value, length := protowire.ConsumeVarint(*c)
	if length < 0 {
		m.Fail(ErrShortColumn)
		return 0
	}
	*c = (*c)[length:]
	return value
}

// Cursor reads a long column. Unlike [Message.Take] it stores no pointer, which the garbage collector
// would have to hear of, and it leaves the check for a short column to the end of a row.
type Cursor struct {
	Data []byte
	At   int // beyond Data if it was too short
}

// Next returns the next value, or 0 if there is none.
func (c *Cursor) Next() (value uint64) {
	for shift := 0; c.At < len(c.Data) && shift < 64; shift += 7 {
		b := c.Data[c.At]
		c.At++
		if value |= uint64(b&0x7F) << shift; b < 0x80 {
			return value
		}
	}
	c.At = len(c.Data) + 1
	return 0
}

// NextTwo is Next, twice, for values of several bytes. It takes no branch on their lengths, which a processor cannot predict.
func (c *Cursor) NextTwo() (first, second uint64) {
	const topBits = 0x8080808080808080
	if c.At+16 > len(c.Data) {
		return c.Next(), c.Next()
	}
	data := (*[16]byte)(c.Data[c.At:])
	first = binary.LittleEndian.Uint64(data[:])
	firstEnds := ^first & topBits
	length := bits.TrailingZeros64(firstEnds)/8%8 + 1
	second = binary.LittleEndian.Uint64(data[length:])
	secondEnds := ^second & topBits
	if firstEnds == 0 || secondEnds == 0 {
		return c.Next(), c.Next()
	}
	c.At += length + bits.TrailingZeros64(secondEnds)/8 + 1
	return gather(first & (firstEnds ^ (firstEnds - 1))), gather(second & (secondEnds ^ (secondEnds - 1)))
}

// gather joins the lower seven bits of each byte.
func gather(word uint64) uint64 {
	word = word&0x007F007F007F007F | word&0x7F007F007F007F00>>1
	word = word&0x00003FFF00003FFF | word&0x3FFF00003FFF0000>>2
	return word&0x0FFFFFFF | word&0x0FFFFFFF00000000>>4
}

// Cursor starts reading a packed field.
func (m Message) Cursor(field Number) Cursor { return Cursor{Data: m.Bytes(field)} }

// Whole records an error if any of the cursors has run off its column, and reports whether all is well.
func (m Message) Whole(cursors []Cursor) bool {
	for i := range cursors {
		if cursors[i].At > len(cursors[i].Data) {
			m.Fail(ErrShortColumn)
		}
	}
	return *m.err == nil
}
