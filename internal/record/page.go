package record

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/sketchtap/sketchtap/packet"
)

// Where each column's planes begin. They are part of the stored format.
const (
	markPlane     = 0
	srcPlanes     = markPlane + 1
	dstPlanes     = srcPlanes + 4
	srcPortPlanes = dstPlanes + 4
	dstPortPlanes = srcPortPlanes + 2
	protoPlane    = dstPortPlanes + 2
	flagsPlane    = protoPlane + 1
	evidencePlane = flagsPlane + 1
	lengthPlanes  = evidencePlane + 1
	routePlanes   = lengthPlanes + 4
	spanPlanes    = routePlanes + 4
	packetsPlanes = spanPlanes + 4
	bytesPlanes   = packetsPlanes + amountPlanes
	recordPlanes  = bytesPlanes + amountPlanes

	amountPlanes = 16
)

// The bits of a row's mark. The lowest two are Record.Keeps.
const (
	keepsMarks   = byte(Src | Dst)
	longSrcMark  = 1 << 2
	longDstMark  = 1 << 3
	hasFlagsMark = 1 << 4
	fragmentMark = 1 << 5
)

const addrSize = len(packet.Addr{})

// mapped is what the second half of an IPv4 address has before the address itself.
const mapped = 0xffff << 32

func isIPv4(a *packet.Addr) bool {
	return binary.BigEndian.Uint64(a[:8]) == 0 && binary.BigEndian.Uint64(a[8:])>>32 == mapped>>32
}

func markIf(set bool, mark byte) byte {
	if set {
		return mark
	}
	return 0
}

// add writes a rounded record into the next row.
func (s *sheet) add(r *Record) {
	row := s.rows
	s.rows++
	mark := byte(r.Keeps)&keepsMarks | markIf(r.HasFlags, hasFlagsMark) | markIf(r.Fragment, fragmentMark)
	mark |= s.putAddr(srcPlanes, row, &r.Key.Src, longSrcMark)
	mark |= s.putAddr(dstPlanes, row, &r.Key.Dst, longDstMark)
	s.planes[markPlane][row] = mark
	s.put16(srcPortPlanes, row, r.Key.SrcPort)
	s.put16(dstPortPlanes, row, r.Key.DstPort)
	s.planes[protoPlane][row] = r.Key.Proto
	s.planes[flagsPlane][row] = r.Flags
	s.planes[evidencePlane][row] = byte(r.Evidence)
	s.put32(lengthPlanes, row, r.Length)
	s.put32(routePlanes, row, r.Route)
	s.put32(spanPlanes, row, r.Span)
	s.putAmount(packetsPlanes, row, &r.Packets)
	s.putAmount(bytesPlanes, row, &r.Bytes)
}

// putAddr leaves an IPv6 address's last four bytes in the column, and returns the mark for the other twelve.
func (s *sheet) putAddr(at, row int, a *packet.Addr, longMark byte) byte {
	s.put32(at, row, binary.BigEndian.Uint32(a[longSize:]))
	if isIPv4(a) {
		return 0
	}
	s.long = append(s.long, a[:longSize]...)
	return longMark
}

const longSize = addrSize - 4

func (s *sheet) putAmount(at, row int, a *Amount) {
	s.put64(at, row, math.Float64bits(a.Value))
	for i, spread := range [...]float32{a.Variance, a.Thinning, a.Below, a.Above} {
		s.put16(at+8+2*i, row, uint16(math.Float32bits(spread)>>16))
	}
}

// appendPage writes the rows, and empties the sheet.
func (s *sheet) appendPage(out []byte) []byte {
	out = s.appendPlanes(out, recordPlanes)
	if len(s.long) > 0 {
		out = packer().EncodeAll(s.long, out)
	}
	s.rows, s.long = 0, s.long[:0]
	return out
}

// readPage returns the rows that a selection takes. They last until the sheet is used again.
func (s *sheet) readPage(data []byte, take *selection) ([]Record, error) {
	rest, err := s.pickRows(data, take.places)
	if err != nil {
		return nil, err
	}
	return s.readPicked(rest, take)
}

// pickRows reads a page's addresses alone, and lists the rows that may lie in some places. It takes any IPv6 row for one.
func (s *sheet) pickRows(data []byte, wanted *places) (rest []byte, err error) {
	rest, err = s.readPlanes(data, srcPortPlanes)
	if err != nil {
		return nil, err
	}
	s.picked = s.picked[:0]
	lowBytes := wanted.lowBytes()
	for row := range min(s.rows, pageRows) {
		isLong := s.planes[markPlane][row]&(longSrcMark|longDstMark) != 0
		if !isLong && !lowBytes[s.planes[srcPlanes][row]] && !lowBytes[s.planes[dstPlanes][row]] {
			continue
		}
		if wanted == nil || isLong || wanted.holdsIPv4(s.get32(srcPlanes, row), s.get32(dstPlanes, row)) {
			s.picked = append(s.picked, uint16(row))
		}
	}
	return rest, nil
}

// readPicked goes on where pickRows ended.
func (s *sheet) readPicked(data []byte, take *selection) ([]Record, error) {
	long, err := s.readColumns(data)
	if err != nil {
		return nil, err
	}
	taken := 0
	for _, picked := range s.picked {
		row := int(picked) & (pageRows - 1) // spares the checks of bounds
		r, mark := &s.records[taken], s.planes[markPlane][row]
		isLong := mark&(longSrcMark|longDstMark) != 0
		setIPv4(&r.Key.Src, s.get32(srcPlanes, row))
		setIPv4(&r.Key.Dst, s.get32(dstPlanes, row))
		if mark&longSrcMark != 0 {
			long = long[copy(r.Key.Src[:longSize], long):]
		}
		if mark&longDstMark != 0 {
			long = long[copy(r.Key.Dst[:longSize], long):]
		}
		if take.places != nil && isLong && !take.places.holds(&r.Key) {
			continue
		}
		span, route := s.get32(spanPlanes, row), s.get32(routePlanes, row)
		if int(span) >= len(take.spans) || int(route) >= take.routes {
			return nil, fmt.Errorf("%w: a record has no span or no route", ErrDamaged)
		}
		if take.spans[span] == NoSpan {
			continue
		}
		r.Span, r.Route, r.Length = take.spans[span], route, s.get32(lengthPlanes, row)
		r.Key.SrcPort, r.Key.DstPort, r.Key.Proto = s.get16(srcPortPlanes, row), s.get16(dstPortPlanes, row), s.planes[protoPlane][row]
		r.Flags, r.HasFlags, r.Fragment = s.planes[flagsPlane][row], mark&hasFlagsMark != 0, mark&fragmentMark != 0
		r.Evidence, r.Keeps = Evidence(s.planes[evidencePlane][row]), End(mark&keepsMarks)
		r.Packets.read((*[amountPlanes]plane)(s.planes[packetsPlanes:]), row)
		r.Bytes.read((*[amountPlanes]plane)(s.planes[bytesPlanes:]), row)
		taken++
	}
	return s.records[:taken], nil
}

// readColumns reads the planes after the addresses, and returns the beginnings of the IPv6 addresses.
func (s *sheet) readColumns(data []byte) (long []byte, err error) {
	data, err = s.readMorePlanes(data, srcPortPlanes, recordPlanes)
	if err != nil || len(data) == 0 {
		return nil, err
	}
	if cap(s.long) < 2*pageRows*longSize {
		s.long = make([]byte, 0, 2*pageRows*longSize)
	}
	long, err = unpacker().DecodeAll(data, s.long[:0])
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return long, nil
}

func setIPv4(a *packet.Addr, address uint32) {
	binary.BigEndian.PutUint64(a[:8], 0)
	binary.BigEndian.PutUint64(a[8:], mapped|uint64(address))
}

func (a *Amount) read(p *[amountPlanes]plane, row int) {
	row &= pageRows - 1 // spares the checks of bounds
	a.Value = math.Float64frombits(uint64(p[0][row]) | uint64(p[1][row])<<8 | uint64(p[2][row])<<16 | uint64(p[3][row])<<24 |
		uint64(p[4][row])<<32 | uint64(p[5][row])<<40 | uint64(p[6][row])<<48 | uint64(p[7][row])<<56)
	a.Variance = math.Float32frombits(uint32(p[8][row])<<16 | uint32(p[9][row])<<24)
	a.Thinning = math.Float32frombits(uint32(p[10][row])<<16 | uint32(p[11][row])<<24)
	a.Below = math.Float32frombits(uint32(p[12][row])<<16 | uint32(p[13][row])<<24)
	a.Above = math.Float32frombits(uint32(p[14][row])<<16 | uint32(p[15][row])<<24)
}
