package packet

import "encoding/binary"

const (
	protoHopByHop    = 0
	protoICMP        = 1
	protoIPv4        = 4
	protoTCP         = 6
	protoUDP         = 17
	protoIPv6        = 41
	protoRouting     = 43
	protoFragment    = 44
	protoGRE         = 47
	protoICMPv6      = 58
	protoDestOptions = 60
	protoSCTP        = 132

	ipv4Length = 20
	ipv6Length = 40
	tcpLength  = 20
	udpLength  = 8

	// The fragment offset within its two wire bytes, read as a little-endian number.
	ipv4OffsetMask = 0xFF1F
	ipv6OffsetMask = 0xF8FF
)

// ipPacket is a parsed IP header. It lives on the stack.
type ipPacket struct {
	words         row
	proto         uint8
	laterFragment bool
	moreFragments bool
	header        []byte // from the IP header on
	headerLength  int    // with options and extension headers
	payload       []byte // what was captured of it, without link padding
}

func le16(b []byte) uint64 { return uint64(binary.LittleEndian.Uint16(b)) }
func le32(b []byte) uint64 { return uint64(binary.LittleEndian.Uint32(b)) }
func le64(b []byte) uint64 { return binary.LittleEndian.Uint64(b) }

// parse reads the first IP header at or behind a header of the given EtherType.
func (p *ipPacket) parse(etherType uint16, b []byte) verdict {
	etherType, b, found := skipShims(etherType, b)
	switch {
	case found != isIP:
		return found
	case etherType == etherIPv4:
		return p.parseIPv4(b)
	}
	return p.parseIPv6(b)
}

func (p *ipPacket) parseIPv4(b []byte) verdict {
	if len(b) < ipv4Length || b[0]>>4 != 4 {
		return malformed
	}
	headerLength, total := int(b[0]&0xF)*4, int(be16(b[2:]))
	if total == 0 { // segmentation offload leaves the length to the NIC
		total = max(len(b), headerLength)
	}
	if headerLength < ipv4Length || total < headerLength {
		return malformed
	}
	offset := le16(b[6:]) & ipv4OffsetMask
	p.words = row{
		srcLow:   mappedPrefix | le32(b[12:])<<32,
		dstLow:   mappedPrefix | le32(b[16:])<<32,
		datagram: le32(b[2:]) | offset<<32,
	}
	end := min(total, len(b))
	p.proto, p.laterFragment, p.headerLength, p.moreFragments = b[9], offset != 0, headerLength, b[6]&0x20 != 0
	storeBytes(&p.header, b)
	storeBytes(&p.payload, b[min(headerLength, end):end])
	return isIP
}

func (p *ipPacket) parseIPv6(b []byte) verdict {
	if len(b) < ipv6Length || b[0]>>4 != 6 {
		return malformed
	}
	p.words = row{
		srcHigh: le64(b[8:]), srcLow: le64(b[16:]),
		dstHigh: le64(b[24:]), dstLow: le64(b[32:]),
		datagram: le16(b[4:]),
	}
	p.proto, p.laterFragment, p.headerLength, p.moreFragments = b[6], false, ipv6Length, false
	payload := b[ipv6Length:]
	if length := int(be16(b[4:])); length != 0 { // jumbograms and offloaded segments say 0
		payload = payload[:min(length, len(payload))]
	}
	storeBytes(&p.header, b)
	storeBytes(&p.payload, payload)
	for range MaxHeaders + 1 {
		if !p.skipExtension() {
			return isIP
		}
	}
	return malformed
}

// skipExtension steps over one IPv6 extension header, if there is one and it was captured.
func (p *ipPacket) skipExtension() bool {
	header := p.payload
	if p.laterFragment || len(header) < 8 {
		return false
	}
	length := 8
	switch p.proto {
	case protoHopByHop, protoRouting, protoDestOptions:
		length += int(header[1]) * 8
	case protoFragment:
		offset := le16(header[2:]) & ipv6OffsetMask
		p.words[datagram] |= offset<<16 | le32(header[4:])<<32
		p.laterFragment, p.moreFragments = offset != 0, header[3]&1 != 0
	default:
		return false
	}
	p.proto, p.headerLength = header[0], p.headerLength+length
	storeBytes(&p.payload, behind(header, length))
	return true
}

// body says where in the payload the two body words start.
func (p *ipPacket) body() (head, tail int, hasPorts bool) {
	if !p.laterFragment {
		switch p.proto {
		case protoTCP:
			return 4, max(tcpLength, int(wordAt(p.payload, 12)>>4&0xF)*4), true
		case protoUDP:
			return udpLength, udpLength + 8, true
		case protoSCTP:
			return 12, 20, true
		case protoICMP, protoICMPv6:
			return 4, 12, false
		}
	}
	return 0, 8, false
}

// parseTransport fills in the words that come from behind the IP header.
func (p *ipPacket) parseTransport() {
	b := p.payload
	head, tail, hasPorts := p.body()
	p.words[transport] = uint64(p.proto) << 32
	if hasPorts && len(b) >= 4 {
		p.words[transport] |= le32(b)
	}
	p.words[bodyHead], p.words[bodyTail] = wordAt(b, head), wordAt(b, tail)
}

// wordAt reads eight bytes at offset, with zeros for those beyond the end of b.
func wordAt(b []byte, offset int) uint64 {
	if offset+8 <= len(b) {
		return le64(b[offset:])
	}
	var padded [8]byte
	copy(padded[:], behind(b, offset))
	return le64(padded[:])
}
