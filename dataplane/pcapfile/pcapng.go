package pcapfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"

	"github.com/sketchtap/sketchtap/packet"
)

const (
	sectionBlock   = 0x0A0D0D0A
	interfaceBlock = 1
	obsoleteBlock  = 2
	simpleBlock    = 3
	enhancedBlock  = 6

	byteOrderMagic   = 0x1A2B3C4D
	resolutionOption = 9
	offsetOption     = 14

	blockOverhead = 12
	maxBlock      = 16 << 20 // blocks of names or secrets are larger than any frame
	maxInterfaces = 1 << 16

	// latestSecond is the last that classic pcap can express; later times are taken for it.
	latestSecond = math.MaxUint32
)

var errShortBlock = errors.New("a block is too short for its contents: the capture is damaged")

type pcapng struct {
	order      byteOrder
	interfaces []captureInterface // of the current section
	anyKnown   bool               // some interface so far has a link that we know
	unknown    error              // about the first that has not, once it has had a packet
	lastTime   int64              // stands in for the time that a simple block lacks
}

type captureInterface struct {
	linkType       uint16
	link           packet.Link
	snapLength     uint32
	ticksPerSecond uint64
	offsetSeconds  int64
	warned         bool
}

func (p *pcapng) fill(r *Reader) error {
	for {
		if err := r.need(blockOverhead); errors.Is(err, io.EOF) && !p.anyKnown && p.unknown != nil {
			return p.unknown
		} else if err != nil {
			return err
		}
		kind := p.order.u32(r.in.data)
		if kind == sectionBlock {
			p.order.big, p.interfaces = r.in.data[8] == byteOrderMagic>>24, nil
			if p.order.u32(r.in.data[8:]) != byteOrderMagic {
				return fmt.Errorf("%w: a section has no byte-order mark", ErrNotCapture)
			}
		}
		length := int(p.order.u32(r.in.data[4:]))
		if length < blockOverhead || length > maxBlock || length%4 != 0 {
			return fmt.Errorf("a block claims %d bytes, not a multiple of 4 from 12 to %d: the capture is damaged", length, maxBlock)
		}
		if err := r.need(length); err != nil {
			return err
		}

		if trailing := int(p.order.u32(r.in.data[length-4:])); trailing != length {
			return fmt.Errorf("a block starts with the length %d and ends with %d: the capture is damaged", length, trailing)
		}

		var err error
		switch body := r.in.data[8 : length-4]; kind {
		case sectionBlock:
			err = p.checkVersion(body)
		case interfaceBlock:
			err = p.addInterface(body)
		case enhancedBlock, obsoleteBlock:
			err = p.addPacket(r, kind, body)
		case simpleBlock:
			err = p.addSimplePacket(r, body)
		}
		if err != nil {
			return err
		}
		r.in.consume(length)
	}
}

func (p *pcapng) checkVersion(body []byte) error {
	if len(body) < 16 {
		return errShortBlock
	}
	if major := p.order.u16(body[4:]); major != 1 {
		return fmt.Errorf("a section is of pcapng version %d.%d, and only version 1 is known", major, p.order.u16(body[6:]))
	}
	return nil
}

func (p *pcapng) addInterface(body []byte) error {
	if len(body) < 8 {
		return errShortBlock
	}
	if len(p.interfaces) == maxInterfaces {
		return fmt.Errorf("a section has more than %d interfaces", maxInterfaces)
	}
	linkType := p.order.u16(body)
	added := captureInterface{linkType: linkType, link: packet.LinkOf(uint32(linkType)), snapLength: p.order.u32(body[4:]), ticksPerSecond: 1e6}
	for options := body[8:]; len(options) >= 4; {
		code, length := p.order.u16(options), int(p.order.u16(options[2:]))
		if 4+length > len(options) {
			return errShortBlock
		}
		switch value := options[4 : 4+length]; {
		case code == resolutionOption && length == 1:
			base, exponent := 10.0, float64(value[0]&0x7F)
			if value[0]&0x80 != 0 {
				base = 2
			}
			added.ticksPerSecond = uint64(min(math.Pow(base, exponent), 1<<63))
		case code == offsetOption && length == 8:
			high, low := p.order.u32(value[4:]), p.order.u32(value)
			if p.order.big {
				high, low = low, high
			}
			added.offsetSeconds = max(-latestSecond, min(int64(high)<<32|int64(low), latestSecond))
		}
		options = options[min(4+(length+3)&^3, len(options)):]
	}
	p.interfaces, p.anyKnown = append(p.interfaces, added), p.anyKnown || added.link != packet.OtherLink
	return nil
}

func (c *captureInterface) time(ticks uint64) int64 {
	seconds := int64(min(ticks/c.ticksPerSecond, 2*latestSecond)) + c.offsetSeconds
	high, low := bits.Mul64(ticks%c.ticksPerSecond, 1e9)
	nanos, _ := bits.Div64(high, low, c.ticksPerSecond)
	return max(0, min(seconds, latestSecond))*1e9 + int64(nanos)
}

func (p *pcapng) addPacket(r *Reader, kind uint32, body []byte) error {
	const headerLength = 20
	if len(body) < headerLength {
		return errShortBlock
	}
	id := p.order.u32(body)
	if kind == obsoleteBlock {
		id = uint32(p.order.u16(body))
	}
	source, err := p.lookUp(r, id)
	if err != nil {
		return err
	}
	captured := p.order.u32(body[12:])
	if err := checkRecord(captured); err != nil {
		return err
	}
	if int(captured) > len(body)-headerLength {
		return errShortBlock
	}
	p.lastTime = source.time(uint64(p.order.u32(body[4:]))<<32 | uint64(p.order.u32(body[8:])))
	return p.add(r, source, body[headerLength:headerLength+captured], p.order.u32(body[16:]))
}

func (p *pcapng) addSimplePacket(r *Reader, body []byte) error {
	if len(body) < 4 {
		return errShortBlock
	}
	source, err := p.lookUp(r, 0)
	if err != nil {
		return err
	}
	wire := p.order.u32(body)
	captured := min(wire, uint32(len(body)-4))
	if source.snapLength != 0 {
		captured = min(captured, source.snapLength)
	}
	return p.add(r, source, body[4:4+captured], wire)
}

func (p *pcapng) add(r *Reader, source *captureInterface, frame []byte, wire uint32) error {
	if !r.admit(p.lastTime, source.link) {
		return errBurstDone
	}
	r.times[r.burst.Count] = p.lastTime
	r.burst.Add(frame, wire)
	return nil
}

// lookUp finds a packet's interface. One of an unknown link type is an error only when the
// capture has no other kind, which for a stream shows only at its end.
func (p *pcapng) lookUp(r *Reader, id uint32) (*captureInterface, error) {
	if int(id) >= len(p.interfaces) {
		return nil, fmt.Errorf("a packet names interface %d, which was not declared: the capture is damaged", id)
	}
	source := &p.interfaces[id]
	if source.link == packet.OtherLink && !source.warned {
		p.unknown = cmp.Or(p.unknown, unknownLink(source.linkType))
		if p.anyKnown = p.anyKnown || r.in.mapping != nil && declaresKnownLink(p.order, r.in.data); !p.anyKnown && r.in.mapping != nil {
			return nil, p.unknown
		}
		r.warn(fmt.Sprintf("interface %d: %v; its frames count as not IP", id, unknownLink(source.linkType)))
		source.warned = true
	}
	return source, nil
}

// declaresKnownLink looks through the rest of a capture.
func declaresKnownLink(order byteOrder, rest []byte) bool {
	for len(rest) >= blockOverhead {
		kind := order.u32(rest)
		if kind == sectionBlock {
			order.big = rest[8] == byteOrderMagic>>24
		} else if kind == interfaceBlock && packet.LinkOf(uint32(order.u16(rest[8:]))) != packet.OtherLink {
			return true
		}
		rest = rest[min(max(blockOverhead, int(order.u32(rest[4:]))), len(rest)):]
	}
	return false
}
