package report

import (
	"errors"
	"math"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/packet"
)

// Sightings are stored by columns, in the order of their sample's slots. Most columns hold only zeros,
// and are left out.
const (
	listLengthsField = 1 + iota
	sightingTapsField
	markKindsField
	marksField
	firstSightingValueField
)

const markBytes = packet.MarkBits / 8

// How a sighting's mark is stored.
const (
	ownMark = iota
	noMark
	previousMark
)

// sightingValues are a sighting's numbers; a codec uses as many as it needs.
type sightingValues [14]uint64

// sightingCodec stores the sightings S of items T. A sighting may be stored as a difference from
// its item, or from the first of its list.
type sightingCodec[T, S any] struct {
	width int
	split func(item *T, first, s *S, v *sightingValues) (tap TapID, mark uint32)
	join  func(item *T, first, s *S, v *sightingValues, tap TapID, mark uint32)
}

func zigzag(difference int64) uint64 { return protowire.EncodeZigZag(difference) }
func unzigzag(value uint64) int64    { return protowire.DecodeZigZag(value) }

func packetSightingCodec(start int64) sightingCodec[Packet, Sighting] {
	// The first is stored from the Report's start, and the others from the first.
	origin := func(first, s *Sighting) int64 {
		if first == s {
			return start
		}
		return first.First
	}
	flag := protowire.EncodeBool
	return sightingCodec[Packet, Sighting]{
		width: 14,
		split: func(item *Packet, first, s *Sighting, v *sightingValues) (TapID, uint32) {
			*v = sightingValues{
				flag(!s.Described) | flag(!s.Timed)<<1 | flag(s.Irregular)<<2 | flag(s.Estimated)<<3,
				zigzag(s.First - origin(first, s)), zigzag(s.Last - s.First), s.Frames - 1,
				zigzag(int64(s.Length) - int64(item.Length)), zigzag(int64(s.Length) - int64(s.IPLength)),
				uint64(s.TTL), uint64(s.DSCP), uint64(s.TCPFlags), uint64(s.VLAN), uint64(s.Traits),
				uint64(s.Segments), uint64(s.Headers) | uint64(s.Lacks)<<8, uint64(s.Probed) | uint64(s.Mirrored)<<8 | uint64(s.Echoes)<<16 | uint64(s.Fallen)<<24,
			}
			if !s.Described {
				v[5] = 0
			}
			return s.Tap, s.Mark
		},
		join: func(item *Packet, first, s *Sighting, v *sightingValues, tap TapID, mark uint32) {
			s.Tap, s.Described, s.Timed, s.Irregular = tap, v[0]&1 == 0, v[0]&2 == 0, v[0]&4 != 0
			s.Estimated, s.Fallen = v[0]&8 != 0, uint8(v[13]>>24)
			s.First = origin(first, s) + unzigzag(v[1])
			s.Last, s.Frames, s.Length = s.First+unzigzag(v[2]), min(v[3], math.MaxInt64)+1, uint32(int64(item.Length)+unzigzag(v[4]))
			s.Details = packet.Details{
				Mark: mark, TTL: uint8(v[6]), DSCP: uint8(v[7]), TCPFlags: uint8(v[8]), VLAN: uint16(v[9]), Traits: packet.Traits(v[10]), Headers: uint8(v[12]), Lacks: uint8(v[12] >> 8),
			}
			if s.Described {
				s.IPLength = uint32(int64(s.Length) - unzigzag(v[5]))
			}
			s.Segments, s.Probed, s.Mirrored, s.Echoes = uint16(v[11]), uint8(v[13]), uint8(v[13]>>8), uint8(v[13]>>16)
		},
	}
}

var flowSightingCodec = sightingCodec[Flow, FlowSighting]{
	width: 2,
	split: func(item *Flow, _, s *FlowSighting, v *sightingValues) (TapID, uint32) {
		v[0], v[1] = zigzag(int64(item.Packets-s.Packets)), zigzag(int64(item.Bytes-s.Bytes))
		return s.Tap, s.Mark
	},
	join: func(item *Flow, _, s *FlowSighting, v *sightingValues, tap TapID, mark uint32) {
		*s = FlowSighting{Tap: tap, Packets: item.Packets - uint64(unzigzag(v[0])), Bytes: item.Bytes - uint64(unzigzag(v[1])), Mark: mark}
	},
}

// sparseColumn is left out while it holds only zeros.
type sparseColumn struct {
	values wire.Column
	zeros  int
}

func (c *sparseColumn) append(value uint64) {
	switch {
	case c.values != nil:
		c.values.Append(value)
	case value == 0:
		c.zeros++
	default:
		c.values = make(wire.Column, c.zeros, 2*c.zeros+1024)
		c.values.Append(value)
	}
}

func (c sightingCodec[T, S]) write(w *wire.Writer, field wire.Number, taps []Tap, sample *aroma.Sample[T], lists bySlot[S]) {
	if lists.empty() {
		return
	}
	numbers := make(map[TapID]uint64, len(taps))
	for i := range taps {
		numbers[taps[i].ID()] = uint64(i)
	}
	var lengths wire.Column
	var tapColumn, markKinds sparseColumn
	var columns [len(sightingValues{})]sparseColumn
	var marks []byte
	var previous uint32
	var list []S
	var values sightingValues
	for hash, item := range sample.All() {
		list, _ = lists.get(hash, list[:0])
		lengths.Append(uint64(len(list)))
		for i := range list {
			tap, mark := c.split(item, &list[0], &list[i], &values)
			if len(taps) > 1 { // one tap may have been given another name
				tapColumn.append(numbers[tap])
			}
			switch mark {
			case 0:
				markKinds.append(noMark)
			case previous:
				markKinds.append(previousMark)
			default:
				markKinds.append(ownMark)
				marks, previous = append(marks, byte(mark), byte(mark>>8), byte(mark>>16)), mark
			}
			for j := range c.width {
				columns[j].append(values[j])
			}
		}
	}
	w.Message(field, func(w *wire.Writer) {
		w.Bytes(listLengthsField, lengths)
		w.Bytes(sightingTapsField, tapColumn.values)
		w.Bytes(markKindsField, markKinds.values)
		w.Bytes(marksField, marks)
		for j := range c.width {
			w.Bytes(firstSightingValueField+wire.Number(j), columns[j].values)
		}
	})
}

func (c sightingCodec[T, S]) read(m wire.Message, taps []Tap, sample *aroma.Sample[T], lists *bySlot[S]) {
	cursors := []wire.Cursor{m.Cursor(listLengthsField), m.Cursor(sightingTapsField), m.Cursor(markKindsField), m.Cursor(marksField)}
	if cursors[0].Data == nil {
		return
	}
	var present []int
	for j := range c.width {
		if column := m.Cursor(firstSightingValueField + wire.Number(j)); column.Data != nil {
			present, cursors = append(present, j), append(cursors, column)
		}
	}
	lengths, tapColumn, markKinds, marks, columns := &cursors[0], &cursors[1], &cursors[2], &cursors[3], cursors[4:]
	ids := make([]TapID, len(taps))
	for i := range taps {
		ids[i] = taps[i].ID()
	}
	var values sightingValues
	var previous uint32
	room := make([]S, maxSightings(sample.Slots()))
	for hash, item := range sample.All() {
		length := lengths.Next()
		if length > uint64(len(room)) {
			m.Fail(errors.New("an item has too many sightings"))
			return
		}
		for i := range length {
			tap := nextSparse(tapColumn)
			if tap >= uint64(len(ids)) {
				m.Fail(errors.New("a sighting is by a tap that the Report does not have"))
				return
			}
			for at, j := range present {
				values[j] = columns[at].Next()
			}
			c.join(item, &room[0], &room[i], &values, ids[tap], nextMark(nextSparse(markKinds), marks, &previous))
		}
		lists.set(sample.Slots(), hash, room[:length])
	}
	m.Whole(cursors)
}

func nextSparse(column *wire.Cursor) uint64 {
	if column.Data == nil {
		return 0
	}
	return column.Next()
}

func nextMark(kind uint64, marks *wire.Cursor, previous *uint32) uint32 {
	if kind == noMark {
		return 0
	}
	if kind == ownMark {
		if marks.At += markBytes; marks.At <= len(marks.Data) {
			b := marks.Data[marks.At-markBytes:]
			*previous = uint32(b[0]) | uint32(b[1])<<8 | uint32(b[2])<<16
		}
	}
	return *previous
}
