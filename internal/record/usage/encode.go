package usage

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// The fields of a table. docs/formats.md describes the encoding.
const (
	startField = 1 + iota
	endField
	gaplessField
	unitField
	noteField
	listField
	tapField
	inField
	outField
	inByTapField
	outByTapField
)

// The fields of a tap.
const (
	nameField = 1 + iota
	agentField
	listNumberField
	measuredField
	droppedField
)

const accountField = 1

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Encode ends with a checksum.
func (t *Table) Encode() []byte {
	var w wire.Writer
	w.Uint(startField, uint64(t.Start))
	w.Uint(endField, uint64(t.End))
	w.Bool(gaplessField, t.Gapless)
	w.Uint(unitField, math.Float64bits(t.Unit))
	for _, note := range t.Notes {
		w.Bytes(noteField, []byte(note))
	}
	var lists []report.AccountList
	for _, tap := range t.Taps {
		list := slices.IndexFunc(lists, func(l report.AccountList) bool { return slices.Equal(l, tap.List) })
		if list < 0 {
			list = len(lists)
			lists = append(lists, tap.List)
			w.Message(listField, func(w *wire.Writer) { writeList(w, tap.List) })
		}
		w.Message(tapField, func(w *wire.Writer) { tap.write(w, list) })
	}
	for d := range t.Hosts {
		w.Bytes(inField+wire.Number(d), encodeRows(t.Hosts[d]))
		w.Bytes(inByTapField+wire.Number(d), encodeRows(t.byTap[d]))
	}
	return binary.LittleEndian.AppendUint32(w.Data, crc32.Checksum(w.Data, castagnoli))
}

func writeList(w *wire.Writer, list report.AccountList) {
	for _, account := range list {
		prefix, _ := account.Prefix.MarshalBinary() // it never fails
		w.Bytes(accountField, append(prefix, byte(account.HostBits)))
	}
}

func (t *Tap) write(w *wire.Writer, list int) {
	var times wire.Column
	var before int64
	for _, p := range t.Measured {
		times.Append(uint64(p.From - before))
		times.Append(uint64(p.To - p.From))
		before = p.To
	}
	w.Bytes(nameField, []byte(t.Name))
	w.Bytes(agentField, []byte(t.Agent))
	w.Uint(listNumberField, uint64(list))
	w.Bytes(measuredField, times)
	w.Uint(droppedField, t.Dropped)
}

// Decode fills the table.
func (t *Table) Decode(data []byte) error {
	err := t.Open(data)
	if err != nil {
		return err
	}
	return t.unpack()
}

// Open fills all of the table but its rows, which only [Table.ReadRows] then gives. That is much quicker for a long range.
func (t *Table) Open(data []byte) error {
	end := len(data) - crc32.Size
	if end < 0 || crc32.Checksum(data[:end], castagnoli) != binary.LittleEndian.Uint32(data[end:]) {
		return fmt.Errorf("%w: a table of usage has the wrong checksum", record.ErrDamaged)
	}
	return t.parse(data[:end])
}

func (t *Table) parse(data []byte) error {
	m := wire.Read(data)
	*t = Table{
		Start: int64(m.UintUpTo(startField, math.MaxInt64)), End: int64(m.UintUpTo(endField, math.MaxInt64)),
		Gapless: m.Uint(gaplessField) != 0, Unit: m.Quantity(unitField),
	}
	for note := range m.All(noteField) {
		t.Notes = append(t.Notes, string(note))
	}
	var lists []report.AccountList
	for list := range m.Messages(listField) {
		lists = append(lists, readList(list))
	}
	for tap := range m.Messages(tapField) {
		t.Taps = append(t.Taps, readTap(tap, lists))
	}
	for d := range t.Hosts {
		t.packed[d] = packedRows{hosts: m.Bytes(inField + wire.Number(d)), byTap: m.Bytes(inByTapField + wire.Number(d))}
	}
	if m.Err() != nil {
		return fmt.Errorf("%w: %w", record.ErrDamaged, m.Err())
	}
	return nil
}

// packedRows are those of one direction, as they are stored.
type packedRows struct{ hosts, byTap []byte }

func (t *Table) unpack() error {
	return errors.Join(t.unpackDirection(report.In), t.unpackDirection(report.Out))
}

func (t *Table) unpackDirection(d report.Direction) error {
	var hostsErr, byTapErr error
	t.Hosts[d], hostsErr = decodeRows(t.packed[d].hosts, len(t.Taps))
	t.byTap[d], byTapErr = decodeRows(t.packed[d].byTap, len(t.Taps))
	t.packed[d] = packedRows{}
	return errors.Join(hostsErr, byTapErr)
}

// ReadRows visits a direction's hosts in order, some at a time, or else what each tap counted of them.
// The two directions may be read at once.
func (t *Table) ReadRows(d report.Direction, eachTap bool, visit func([]Row)) error {
	if eachTap && len(t.packed[d].byTap) > 0 {
		err := t.unpackDirection(d)
		if err != nil {
			return err
		}
	}
	switch {
	case len(t.packed[d].hosts) > 0:
		return newRowReader(t.packed[d].hosts, len(t.Taps)).each(visit)
	case eachTap:
		visit(t.EachTap(d))
	default:
		visit(t.Hosts[d])
	}
	return nil
}

func readList(m wire.Message) (list report.AccountList) {
	for data := range m.All(accountField) {
		var prefix netip.Prefix
		if len(data) == 0 || prefix.UnmarshalBinary(data[:len(data)-1]) != nil {
			m.Fail(errors.New("an accounted prefix is cut short"))
			return nil
		}
		list = append(list, report.Account{Prefix: prefix, HostBits: int(data[len(data)-1])})
	}
	m.Fail(list.Check())
	return list
}

func readTap(m wire.Message, lists []report.AccountList) Tap {
	tap := Tap{Name: string(m.Bytes(nameField)), Agent: string(m.Bytes(agentField)), Dropped: m.Uint(droppedField)}
	list := m.Uint(listNumberField)
	if list >= uint64(len(lists)) {
		m.Fail(errors.New("a tap has no list of prefixes"))
		return tap
	}
	tap.List = lists[list]
	var at int64
	for times := wire.Column(m.Bytes(measuredField)); len(times) > 0 && m.Err() == nil; {
		from := at + int64(m.Take(&times))
		at = from + int64(m.Take(&times))
		tap.Measured = append(tap.Measured, Period{from, at})
	}
	return tap
}
