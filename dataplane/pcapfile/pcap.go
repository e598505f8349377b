package pcapfile

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"github.com/sketchtap/sketchtap/packet"
)

const (
	pcapHeaderLength = 24

	microMagic    = 0xA1B2C3D4
	nanoMagic     = 0xA1B23C4D
	modifiedMagic = 0xA1B2CD34 // old Red Hat and some routers: 8 more bytes a record
)

// byteOrder is a concrete type, unlike binary.ByteOrder, so that reads inline.
type byteOrder struct {
	big bool
}

func (o byteOrder) u16(b []byte) uint16 {
	if o.big {
		return binary.BigEndian.Uint16(b)
	}
	return binary.LittleEndian.Uint16(b)
}

func (o byteOrder) u32(b []byte) uint32 {
	value := binary.LittleEndian.Uint32(b)
	if o.big {
		return bits.ReverseBytes32(value)
	}
	return value
}

type pcap struct {
	order        byteOrder
	link         packet.Link
	tick         int64 // nanoseconds
	headerLength int   // of a record
}

func readPcapHeader(in *input) (format, error) {
	p := &pcap{order: byteOrder{big: in.data[0] == 0xA1}, tick: 1000, headerLength: 16}
	switch p.order.u32(in.data) {
	case microMagic:
	case nanoMagic:
		p.tick = 1
	case modifiedMagic:
		p.headerLength = 24
	default:
		if in.startsAsERF() {
			return erf{}, nil
		}
		return nil, fmt.Errorf("%w: it starts with %q", ErrNotCapture, in.data[:4])
	}
	linkType := uint16(p.order.u32(in.data[20:])) // the upper bits describe the FCS
	if p.link = packet.LinkOf(uint32(linkType)); p.link == packet.OtherLink {
		return nil, unknownLink(linkType)
	}
	in.consume(pcapHeaderLength)
	return p, nil
}

func (p *pcap) time(header []byte) int64 {
	return int64(p.order.u32(header))*1e9 + int64(p.order.u32(header[4:]))*p.tick
}

// fill takes every care with a burst's first record. The burst then runs on while nothing is
// unusual, and whatever stops it is the next burst's first record.
func (p *pcap) fill(r *Reader) error {
	if err := r.need(p.headerLength); err != nil {
		return err
	}
	first := p.order.u32(r.in.data[8:])
	if err := checkRecord(first); err != nil {
		return err
	}
	if err := r.need(p.headerLength + int(first)); err != nil {
		return err
	}
	r.admit(p.time(r.in.data), p.link)

	data, burst := r.in.data, &r.burst
	order, headerLength, from, until := p.order, p.headerLength, r.from, r.until
	offset, count := 0, 0
	for ; count < packet.MaxBurst && offset+headerLength <= len(data); count++ {
		header := data[offset : offset+16 : offset+16]
		captured := order.u32(header[8:])
		end := offset + headerLength + int(captured)
		at := p.time(header)
		if end > len(data) || captured > MaxRecord || at < from || at >= until {
			break
		}
		// An empty frame at the very end has no byte to point at, and needs none.
		burst.Data[count] = &data[min(offset+headerLength, len(data)-1)]
		burst.Captured[count], burst.Wire[count], r.times[count] = captured, order.u32(header[12:]), at
		offset = end
	}
	burst.Count = count
	r.in.consume(offset)
	return errBurstDone
}
