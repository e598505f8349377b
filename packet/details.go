package packet

import (
	"math/bits"
	"unsafe"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// Traits say what is unusual about a packet, or about how it was captured.
type Traits uint8

// The traits. Their values are part of the Report format.
const (
	Cut           Traits = 1 << iota // the capture ends before the bytes of its identity do
	FirstFragment                    // of several
	LaterFragment
	Tunnel  // it carries another packet, and was not opened
	Local   // on a loopback interface, so never on a wire
	Cooked  // under a Linux cooked header, which is 2 bytes longer than Ethernet's
	Cooked2 // under one of version 2, which is 6 bytes longer
)

// Fragment is either kind.
const Fragment = FirstFragment | LaterFragment

// MarkBits is the size of a mark.
const MarkBits = 24

// Details are what a sampled packet says beyond its key.
type Details struct {
	IPLength uint32
	// Mark is a hash of what the packet's identity has beyond addresses and ports, so NAT keeps it.
	// For a Tunnel it is the [PairMark] of the packet inside, or 0 if that was not captured.
	Mark     uint32
	VLAN     uint16 // the outermost tag's id; 0 if there is none
	Headers  uint8  // bytes of IP and TCP or UDP headers, which segmenting repeats; 0 for other protocols
	Lacks    uint8  // bytes of its identity that were not captured
	TTL      uint8
	DSCP     uint8
	TCPFlags uint8
	Traits   Traits
}

// Look tells frames of one identity apart.
type Look struct {
	Vantage uint32 // differs where a frame was seen on another link or hop
	Content uint32 // differs where the packets do, beyond their identity
}

// Mark is [Details.Mark] for any row, tunnel or not. It is never 0.
func (b *Batch) Mark(i int) uint32 {
	i &= MaxBurst - 1
	return markOfWords(b.words[datagram][i], b.words[bodyHead][i], b.words[bodyTail][i])
}

// MarkOf is [Batch.Mark] from the last 24 bytes of a packet's record.
func MarkOf(rest [24]byte) uint32 { return markOfWords(le64(rest[:]), le64(rest[8:]), le64(rest[16:])) }

func markOfWords(datagram, head, tail uint64) uint32 {
	return mark(datagram*rng.Golden + head + bits.RotateLeft64(tail*rng.Golden, 32))
}

// PairMark is a hash of a source and a destination. It is never 0.
func PairMark(src, dst Addr) uint32 {
	words := keyRow(Key{Src: src, Dst: dst})
	return words.pairMark()
}

func (r *row) pairMark() uint32 {
	return mark(rng.Mix(rng.Mix(rng.Mix(r[srcHigh])+r[srcLow])+r[dstHigh]) + r[dstLow])
}

func mark(sum uint64) uint32 { return max(1, uint32(rng.Mix(sum)>>(64-MarkBits))) }

// Describe reads row i again, which must be an IP packet. It is for the few packets that are sampled.
func (p *Parser) Describe(burst *Burst, batch *Batch, i int, d *Details) Look {
	if !p.decap {
		if look, ok := describeCommon(burst, batch, i, d); ok {
			return look
		}
	}
	return p.describe(burst, batch, i, d)
}

// beyondConnectionID is how far into UDP two QUIC packets of one length begin to differ, at the most.
const beyondConnectionID = 32

// describe defines the details that the fast path must give.
func (p *Parser) describe(burst *Burst, batch *Batch, i int, d *Details) Look {
	frame := burst.Frame(i)
	var ip ipPacket
	etherType, behindLink, _ := burst.Link.Strip(frame)
	if ip.parse(etherType, behindLink); p.decap {
		ip.decapsulate()
	}
	header, body := ip.header, ip.payload
	ipAt := int(uintptr(unsafe.Pointer(&header[0])) - uintptr(unsafe.Pointer(&frame[0])))
	*d = Details{IPLength: batch.IPLength(i), Mark: batch.Mark(i), Traits: linkTraits(burst.Link, frame)}
	if d.IPLength == 0 { // segmentation offload leaves it to the NIC
		d.IPLength = uint32(max(0, int(burst.Wire[i])-ipAt))
	}
	if isTag := etherType == etherVLAN || etherType == etherQinQ || etherType == etherOldQinQ; isTag {
		d.VLAN = be16(behindLink) & 0xFFF
	}
	if d.TTL, d.DSCP = header[8], header[1]>>2; header[0]>>4 == 6 {
		d.TTL, d.DSCP = header[7], uint8(be16(header)>>6&0x3F)
	}
	switch {
	case ip.laterFragment:
		d.Traits |= LaterFragment
	case ip.moreFragments:
		d.Traits |= FirstFragment
	}
	ip.describeTransport(d)

	vantage := uint64(ipAt)<<8 | uint64(d.TTL)
	if ipAt >= ethernetLength && burst.Link < OtherLink { // the later links start with times and lengths
		vantage += rng.Mix(le64(frame) + le64(frame[8:])<<16*rng.Golden + uint64(d.VLAN)*rng.Golden)
	}
	const checksums, options = 0, 12
	content := (wordAt(body, checksums)*rng.Golden+wordAt(body, options))*rng.Golden + wordAt(body, beyondConnectionID-8)*31 + wordAt(body, beyondConnectionID)
	return Look{Vantage: uint32(vantage ^ vantage>>32), Content: uint32(rng.Mix(content))}
}

func linkTraits(link Link, frame []byte) (traits Traits) {
	const loopbackHardware = 772
	local := link == Loopback
	switch link {
	case Ethernet:
		local = le64(frame)|le32(frame[8:]) == 0
	case LinuxSLL:
		traits, local = Cooked, be16(frame[2:]) == loopbackHardware
	case LinuxSLL2:
		traits, local = Cooked2, be16(frame[8:]) == loopbackHardware
	default:
	}
	if local {
		traits |= Local
	}
	return traits
}

func (p *ipPacket) describeTransport(d *Details) {
	body, length := p.payload, int(d.IPLength)-p.headerLength
	head, tail, _ := p.body()
	needed := min(length, tail+8)
	if p.proto == protoTCP && !p.laterFragment {
		d.TCPFlags, d.Headers = uint8(wordAt(body, 12)>>8), uint8(min(p.headerLength+tail, 255))
		if len(body) > 12 && length <= tail || length <= tcpLength { // no payload
			needed = head + 8
		}
	} else if p.proto == protoUDP && !p.laterFragment {
		d.Headers = uint8(min(p.headerLength+udpLength, 255))
	}
	if len(body) < needed {
		lacking := func(from int) int { return max(0, min(needed, from+8)-max(len(body), from)) }
		d.Traits, d.Lacks = d.Traits|Cut, uint8(max(1, lacking(head)+lacking(tail)))
	}
	if !p.laterFragment && mayBeTunnel(uint64(p.proto)<<32|wordAt(body, 0)&0xFFFFFFFF) {
		p.describeTunnel(d, len(body) < length)
	}
}

func (p *ipPacket) describeTunnel(d *Details, cutShort bool) {
	var inner ipPacket
	switch found := inner.parse(p.tunnelled()); {
	case found == isIP:
		inner.decapsulate()
		d.Traits, d.Mark = d.Traits|Tunnel, inner.words.pairMark()
	case cutShort && (found == malformed || len(p.payload) < 2*udpLength):
		d.Traits, d.Mark = d.Traits|Tunnel, 0
	}
}
