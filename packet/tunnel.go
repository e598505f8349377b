package packet

import "math/bits"

// MaxTunnels is how many tunnels deep a decapsulating Parser looks.
const MaxTunnels = 4

const (
	portGTPU       = 2152
	portVXLAN      = 4789
	portGeneve     = 6081
	portLinuxVXLAN = 8472

	etherERSPAN3 = 0x22EB
	etherPPP     = 0x880B
	etherERSPAN2 = 0x88BE
)

func mayBeTunnel(proto uint8, port uint16) bool {
	return proto == protoUDP && (port == portGTPU || port == portVXLAN || port == portGeneve || port == portLinuxVXLAN) ||
		proto == protoGRE || proto == protoIPv4 || proto == protoIPv6
}

// reopenTunnels adds the tunnels that a fast path took for plain packets to the general parser's rows.
func reopenTunnels(batch *Batch, rest *rowSet) {
	for i, word := range batch.words[transport][:batch.Count] {
		if mayBeTunnel(uint8(word>>32), bits.ReverseBytes16(uint16(word>>16))) {
			rest[i/64] |= 1 << (i % 64)
		}
	}
}

// decapsulate replaces p with the innermost IP packet that it can reach. A tunnel that holds
// something else, or whose inner header is cut off, counts as its outer packet.
func (p *ipPacket) decapsulate() {
	for range MaxTunnels {
		var inner ipPacket
		if p.laterFragment || inner.parse(p.tunnelled()) != isIP {
			return
		}
		p.become(&inner)
	}
}

// tunnelled returns what p carries, or etherOther if it is no tunnel.
func (p *ipPacket) tunnelled() (etherType uint16, inner []byte) {
	b := p.payload
	switch {
	case p.proto == protoIPv4:
		return etherIPv4, b
	case p.proto == protoIPv6:
		return etherIPv6, b
	case p.proto == protoGRE && len(b) >= 4:
		return insideGRE(b)
	case p.proto != protoUDP || len(b) < udpLength+8:
		return etherOther, nil
	}
	switch header := b[udpLength:]; be16(b[2:]) {
	case portVXLAN, portLinuxVXLAN:
		if hasID := header[0]&0x08 != 0; hasID {
			return etherBridged, header[8:]
		}
	case portGeneve:
		if version := header[0] >> 6; version == 0 {
			return be16(header[2:]), behind(header, 8+4*int(header[0]))
		}
	case portGTPU:
		return insideGTP(header)
	}
	return etherOther, nil
}

func behind(b []byte, length int) []byte { return b[min(length, len(b)):] }

func insideGRE(b []byte) (uint16, []byte) {
	const checksum, routing, key, sequence, acknowledgement = 0x8000, 0x4000, 0x2000, 0x1000, 0x0080
	flags, etherType := be16(b), be16(b[2:])
	b = behind(b, 4+4*bits.OnesCount16(flags&(checksum|key|sequence|acknowledgement)))
	switch {
	case flags&routing != 0 || len(b) < 12:
		return etherOther, nil
	case etherType == etherERSPAN2 && flags&sequence == 0: // type I has no header
		return etherBridged, b
	case etherType == etherERSPAN2:
		return etherBridged, b[8:]
	case etherType == etherERSPAN3:
		return insideERSPAN3(b)
	case etherType == etherPPP:
		if be16(b) == 0xFF03 { // address and control
			b = b[2:]
		}
		return insidePPP(b)
	}
	return etherType, b
}

func insideERSPAN3(b []byte) (uint16, []byte) {
	const ethernetFrame, ipPacket = 0, 2
	frameType, hasSubheader := b[10]>>2&0x1F, int(b[11]&1)
	switch inner := behind(b, 12+8*hasSubheader); frameType {
	case ethernetFrame:
		return etherBridged, inner
	case ipPacket:
		return etherTypeOfVersion(inner), inner
	}
	return etherOther, nil
}

func insideGTP(b []byte) (uint16, []byte) {
	const version1, userData, hasExtensions, hasOptions = 0x30, 255, 0x04, 0x07
	if b[0]&0xF0 != version1 || b[1] != userData {
		return etherOther, nil
	}
	length := 8
	if b[0]&hasOptions != 0 {
		length = 12
	}
	// An extension starts with its length, and the byte before it says that there is one.
	for i := 0; b[0]&hasExtensions != 0 && length < len(b) && b[length-1] != 0; i++ {
		if i == MaxHeaders || b[length] == 0 {
			return etherOther, nil
		}
		length += 4 * int(b[length])
	}
	inner := behind(b, length)
	return etherTypeOfVersion(inner), inner
}
