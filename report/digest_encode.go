package report

import (
	"errors"
	"fmt"
	"math"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/packet"
)

const (
	digestNumbersField = 1 + iota
	digestTapField
	digestRoutesField
	digestRecordsField
	digestNoteField
)

var appendVarint = protowire.AppendVarint

func (h Hop) packed() uint64 {
	return uint64(h.Tap)<<19 | uint64(h.VLAN&0xFFF)<<7 | uint64(h.DSCP&0x3F)<<1 | protowire.EncodeBool(h.Described)
}

func (d *Digest) reals() []*float64 {
	return []*float64{&d.Unit, &d.Packets[0], &d.Packets[1], &d.Packets[2], &d.Bytes[0], &d.Bytes[1], &d.Bytes[2]}
}

func (d *Digest) write(w *wire.Writer) {
	var numbers, routes wire.Column
	for _, number := range []int64{d.Start.UnixNano(), d.End.UnixNano(), d.Since, d.Until, int64(d.Key)} {
		numbers.Append(uint64(number))
	}
	for _, value := range d.reals() {
		numbers.Append(math.Float64bits(*value))
	}
	w.Bytes(digestNumbersField, numbers)
	for _, tap := range d.Taps {
		w.Bytes(digestTapField, []byte("="+tap)) // so that it is never empty
	}
	for _, note := range d.Notes {
		w.Bytes(digestNoteField, []byte(note))
	}
	for _, hops := range d.Routes {
		routes.Append(uint64(len(hops)))
		for _, hop := range hops {
			routes.Append(hop.packed())
		}
	}
	w.Bytes(digestRoutesField, routes)
	bits := func(value float32) uint64 { return uint64(math.Float32bits(value)) }
	records := table{width: len(values{})}
	for _, r := range d.Records {
		records.add(r.Key, values{
			uint64(r.Route), protowire.EncodeBool(r.Fragment)<<41 | uint64(r.Length)<<9 | uint64(r.Flags)<<1 | protowire.EncodeBool(r.HasFlags), uint64(r.Last-r.First)<<32 | uint64(r.First),
			bits(r.Packets), bits(r.Bytes), bits(r.Variance), bits(r.Below), bits(r.Above),
		})
	}
	w.Message(digestRecordsField, records.write)
}

func readDigest(m wire.Message) *Digest {
	d, numbers := new(Digest), wire.Column(m.Bytes(digestNumbersField))
	d.Start, d.End = time.Unix(0, int64(m.Take(&numbers))).UTC(), time.Unix(0, int64(m.Take(&numbers))).UTC()
	d.Since, d.Until, d.Key = int64(m.Take(&numbers)), int64(m.Take(&numbers)), packet.KeyKind(m.Take(&numbers))
	sane := !d.End.Before(d.Start)
	for _, value := range d.reals() {
		*value = math.Float64frombits(m.Take(&numbers))
		sane = sane && *value >= 0 && *value < 1e30
	}
	for tap := range m.All(digestTapField) {
		if sane = sane && len(tap) > 0 && len(d.Taps) < 1<<20; sane {
			d.Taps = append(d.Taps, string(tap[1:]))
		}
	}
	for note := range m.All(digestNoteField) {
		if sane = sane && len(d.Notes) < 1<<10; sane {
			d.Notes = append(d.Notes, string(note))
		}
	}
	for routes := wire.Column(m.Bytes(digestRoutesField)); len(routes) > 0 && sane && m.Err() == nil; {
		hops := make([]Hop, min(m.Take(&routes), uint64(len(routes)), 64))
		for i := range hops {
			packed := m.Take(&routes)
			hops[i] = Hop{Tap: uint32(packed >> 19), VLAN: uint16(packed >> 7 & 0xFFF), DSCP: uint8(packed >> 1 & 0x3F), Described: packed&1 != 0}
			sane = sane && packed>>19 < uint64(len(d.Taps))
		}
		d.Routes, sane = append(d.Routes, hops), sane && len(d.Routes) < 1<<20
	}
	records := m.Message(digestRecordsField)
	d.Records = make([]Record, 0, min(records.Uint(rowsField), 2*MaxRecords))
	amount := func(bits uint64) float32 {
		sane = sane && bits < 0x7000_0000 // positive, and far from infinity
		return math.Float32frombits(uint32(bits))
	}
	readTable(records, len(values{}), 2*MaxRecords, func(key *packet.Key, v *values) {
		sane = sane && v[0] < uint64(len(d.Routes))
		d.Records = append(d.Records, Record{
			Key: *key, Route: uint32(v[0]), Length: uint32(v[1] >> 9), Flags: uint8(v[1] >> 1), HasFlags: v[1]&1 != 0, First: uint32(v[2]), Last: uint32(v[2]) + uint32(v[2]>>32),
			Fragment: v[1]>>41&1 != 0, Packets: amount(v[3]), Bytes: amount(v[4]), Variance: amount(v[5]), Below: amount(v[6]), Above: amount(v[7]),
		})
	})
	if !sane {
		m.Fail(errors.New("a digest has an impossible number"))
	}
	return d
}

// Marshal encodes a digest by itself, in a Report's envelope.
func (d *Digest) Marshal() ([]byte, error) {
	var w wire.Writer
	d.Trimmed(MaxRecords).write(&w)
	return seal(w.Data)
}

// UnmarshalDigest undoes [Digest.Marshal].
func UnmarshalDigest(data []byte) (*Digest, error) {
	body, err := unseal(data)
	if err != nil {
		return nil, err
	}
	m := wire.Read(body)
	if d := readDigest(m); m.Err() == nil {
		return d, nil
	}
	return nil, fmt.Errorf("%w: %w", ErrDamaged, m.Err())
}
