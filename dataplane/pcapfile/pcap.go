package pcapfile

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"unsafe"

	"github.com/sketchtap/sketchtap/packet"
)

const (
	pcapHeaderLength  = 24
	usualRecordHeader = 16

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
	p := &pcap{order: byteOrder{big: in.data[0] == 0xA1}, tick: 1000, headerLength: usualRecordHeader}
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

	offset := 0
	if !p.order.big && p.headerLength == usualRecordHeader {
		offset = p.fillUsual(r)
	}
	data, burst := r.in.data, &r.burst
	for count := burst.Count; count < packet.MaxBurst && offset+p.headerLength <= len(data); count++ {
		header := data[offset : offset+16 : offset+16]
		captured := p.order.u32(header[8:])
		end := offset + p.headerLength + int(captured)
		at := p.time(header)
		if end > len(data) || captured > MaxRecord || at < r.from || at >= r.until {
			break
		}
		// An empty frame at the very end has no byte to point at, and needs none.
		burst.Data[count] = &data[min(offset+p.headerLength, len(data)-1)]
		burst.Captured[count], burst.Wire[count], r.times[count] = captured, p.order.u32(header[12:]), at
		offset, burst.Count = end, count+1
	}
	r.in.consume(offset)
	return errBurstDone
}

// fillUsual is fill's loop for a little-endian file, away from its end, in few enough values for
// the registers. It returns the bytes that it has taken.
func (p *pcap) fillUsual(r *Reader) int {
	// As numbers, the addresses need no write barrier. The input keeps their memory alive.
	addresses := (*[packet.MaxBurst]uintptr)(unsafe.Pointer(&r.burst.Data))
	data, offset, count := unsafe.Pointer(unsafe.SliceData(r.in.data)), 0, 0
	for last := len(r.in.data) - usualRecordHeader; count < packet.MaxBurst && offset <= last; count++ {
		header := (*[usualRecordHeader]byte)(unsafe.Add(data, offset))
		captured := binary.LittleEndian.Uint32(header[8:])
		at := int64(binary.LittleEndian.Uint32(header[:]))*1e9 + int64(binary.LittleEndian.Uint32(header[4:]))*p.tick
		end := offset + usualRecordHeader + int(captured)
		if end > last || captured > MaxRecord || at < r.from || at >= r.until {
			break
		}
		addresses[count] = uintptr(unsafe.Pointer(header)) + usualRecordHeader
		r.burst.Captured[count], r.burst.Wire[count], r.times[count] = captured, binary.LittleEndian.Uint32(header[12:]), at
		offset = end
	}
	r.burst.Count = count
	return offset
}
