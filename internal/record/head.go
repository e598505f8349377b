package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/report"
)

// The fields of a block's head.
const (
	recordsField = 1 + iota
	thinnedField
	spanField
	tapField
	routesField
	pagesField
	indexField
	firstsField
)

// The fields of a span.
const (
	numbersField = 1 + iota
	noteField
	hasAccountsField
	accountedField
	sampledSrcField
	sampledDstField
)

// appendHead writes the head's length before it is packed, and then the head in zstd.
func (b *Block) appendHead(out []byte) []byte {
	var w wire.Writer
	w.Uint(recordsField, uint64(b.Records))
	w.Bool(thinnedField, b.Thinned)
	for i := range b.Spans {
		w.Message(spanField, b.Spans[i].write)
	}
	for _, tap := range b.Taps {
		w.Message(tapField, func(w *wire.Writer) { w.Data = append(w.Data, tap...) })
	}
	var routes, firsts wire.Column
	for _, hops := range b.Hops {
		routes.Append(uint64(len(hops)))
		for _, hop := range hops {
			routes.Append(uint64(hop.Tap))
			routes.Append(uint64(hop.VLAN)<<9 | uint64(hop.DSCP)<<1 | uint64(markIf(hop.Described, 1)))
		}
	}
	for _, first := range b.firsts {
		firsts.Append(uint64(first))
	}
	w.Bytes(routesField, routes)
	w.Bytes(pagesField, lengthsOf(b.pages))
	w.Bytes(indexField, lengthsOf(b.index))
	w.Bytes(firstsField, firsts)
	return packer().EncodeAll(w.Data, binary.LittleEndian.AppendUint32(out, uint32(len(w.Data))))
}

func lengthsOf(pages []extent) (lengths wire.Column) {
	for _, page := range pages {
		lengths.Append(uint64(page.length))
	}
	return lengths
}

// readHead takes the offset of the first page.
func readHead(packed []byte, offset int) (*Block, error) {
	if len(packed) < lengthSize || binary.LittleEndian.Uint32(packed) > maxUnpacked {
		return nil, fmt.Errorf("%w: a block's head has no valid length", ErrDamaged)
	}
	data, err := unpacker().DecodeAll(packed[lengthSize:], make([]byte, 0, binary.LittleEndian.Uint32(packed)))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return parseHead(data, offset)
}

func parseHead(data []byte, offset int) (*Block, error) {
	m := wire.Read(data)
	b := &Block{Thinned: m.Uint(thinnedField) != 0}
	for span := range m.Messages(spanField) {
		b.Spans = append(b.Spans, readSpan(span))
	}
	for tap := range m.All(tapField) {
		b.Taps = append(b.Taps, string(tap))
	}
	b.readRoutes(m)
	extents := func(field wire.Number) (pages []extent) {
		for lengths := wire.Column(m.Bytes(field)); len(lengths) > 0 && m.Err() == nil; {
			page := extent{offset, int(min(m.Take(&lengths), maxUnpacked))}
			pages, offset = append(pages, page), offset+page.length
		}
		return pages
	}
	b.pages = extents(pagesField)
	b.index = extents(indexField)
	b.Records = int(m.UintUpTo(recordsField, uint64(len(b.pages))*pageRows))
	firsts := wire.Column(m.Bytes(firstsField))
	for range b.index {
		b.firsts = append(b.firsts, place(m.Take(&firsts)))
	}
	if m.Err() != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, m.Err())
	}
	return b, nil
}

// readRoutes gives a table without routes the unknown one.
func (b *Block) readRoutes(m wire.Message) {
	for routes := wire.Column(m.Bytes(routesField)); len(routes) > 0 && m.Err() == nil; {
		var hops []report.Hop
		for left := m.Take(&routes); left > 0 && m.Err() == nil; left-- {
			tap, details := m.Take(&routes), m.Take(&routes)
			if tap >= uint64(len(b.Taps)) {
				m.Fail(errors.New("a route has a tap that is not listed"))
			}
			hops = append(hops, report.Hop{Tap: uint32(tap), VLAN: uint16(details >> 9), DSCP: uint8(details >> 1), Described: details&1 != 0})
		}
		b.Hops = append(b.Hops, hops)
	}
	if len(b.Hops) == 0 {
		b.Hops = [][]report.Hop{nil}
	}
}

// exchange passes each of a span's numbers through a function, in their stored order. New ones go at the end.
func (s *Span) exchange(swap func(uint64) uint64) {
	for _, at := range []*int64{&s.Start, &s.End, &s.Since, &s.Until} {
		*at = int64(swap(uint64(*at)))
	}
	s.Missing = time.Duration(swap(uint64(s.Missing)))
	s.Gapless = swap(uint64(markIf(s.Gapless, 1))) != 0
	s.Taps = int(swap(uint64(s.Taps)))
	c := &s.Counters
	for _, count := range []*uint64{&c.Frames, &c.Bytes, &c.NonIP, &c.Malformed, &c.IPBytes, &c.Dropped, &c.SummaryBytes, &c.EvenBytes} {
		*count = swap(*count)
	}
	for _, a := range []*Amount{&s.Packets, &s.Bytes} {
		a.Value = math.Float64frombits(swap(math.Float64bits(a.Value)))
		for _, spread := range []*float32{&a.Variance, &a.Thinning, &a.Below, &a.Above} {
			*spread = math.Float32frombits(uint32(swap(uint64(math.Float32bits(*spread)))))
		}
	}
	for _, x := range []*float64{&s.FittedPackets, &s.FittedBytes, &s.Unit, &s.Uncounted} {
		*x = math.Float64frombits(swap(math.Float64bits(*x)))
	}
}

func (s Span) write(w *wire.Writer) {
	var numbers wire.Column
	s.exchange(func(number uint64) uint64 {
		numbers.Append(number)
		return number
	})
	w.Bytes(numbersField, numbers)
	for _, note := range s.Notes {
		w.Bytes(noteField, []byte(note))
	}
	s.Accounted.write(w)
}

// readSpan takes the numbers that an older block lacks for zero.
func readSpan(m wire.Message) (s Span) {
	numbers := m.Cursor(numbersField)
	s.exchange(func(uint64) uint64 { return numbers.Next() })
	for note := range m.All(noteField) {
		s.Notes = append(s.Notes, string(note))
	}
	s.Accounted = readAccounted(m)
	return s
}
