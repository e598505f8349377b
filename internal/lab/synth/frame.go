package synth

import (
	"encoding/binary"

	"github.com/sketchtap/sketchtap/packet"
)

// MaxFrame is the largest frame that can be made.
const MaxFrame = 9018

const (
	ethernetLength = 14
	fcsLength      = 4
	shortestFrame  = 60
)

var zeros [MaxFrame]byte

// shortestPacket leaves room for a serial number, which TCP carries as its sequence number.
func shortestPacket(key packet.Key) int {
	length := 40
	if key.Src.IP().Is4() {
		length = 20
	}
	if key.Proto == protoTCP {
		return length + 20
	}
	return length + 16
}

// SeenBy reports whether a tap lies on the packet's path.
func (p *Packet) SeenBy(tap int) bool { return p.Taps>>tap&1 != 0 }

// AppendFrame appends at most snapLength bytes of the Ethernet frame that a tap sees, and
// returns its length on the wire, without FCS. MACs, VLAN, TTL and DSCP differ between taps.
func (p *Packet) AppendFrame(b []byte, tap, snapLength int) (frame []byte, wireLength int) {
	start, hop := len(b), byte(tap)
	b = append(b, 2, 0, 0, 0, hop, 2, 2, 0, 0, 0, hop, 1)
	if p.Tagged != (tap%2 == 1) {
		b = append(b, 0x81, 0, 0, 100+hop)
	}
	wireLength = max(len(b)-start+2+p.Length, shortestFrame)

	ttl, trafficClass := 128-hop, hop*8<<2
	var pseudoHeader []byte
	transportLength := p.Length
	if p.Key.Src.IP().Is4() {
		transportLength -= 20
		b = append(b, 0x08, 0, 0x45, trafficClass)
		b = binary.BigEndian.AppendUint16(b, uint16(p.Length))
		b = binary.BigEndian.AppendUint16(b, uint16(p.Serial))
		b = append(b, 0x40, 0, ttl, p.Key.Proto, 0, 0)
		b = append(append(b, p.Key.Src[12:]...), p.Key.Dst[12:]...)
		header := b[len(b)-20:]
		binary.BigEndian.PutUint16(header[10:], checksum(0, header))
		pseudoHeader = header[12:]
	} else {
		transportLength -= 40
		b = append(b, 0x86, 0xDD, 0x60|trafficClass>>4, trafficClass<<4, 0, 0)
		b = binary.BigEndian.AppendUint16(b, uint16(transportLength))
		b = append(b, p.Key.Proto, ttl)
		b = append(append(b, p.Key.Src[:]...), p.Key.Dst[:]...)
		pseudoHeader = b[len(b)-32:]
	}
	b = p.appendTransport(b, transportLength, uint32(^checksum(uint32(p.Key.Proto)+uint32(transportLength), pseudoHeader)))

	end := start + min(wireLength, snapLength)
	return append(b, zeros[:max(0, end-len(b))]...)[:end], wireLength
}

// appendTransport writes all that is not zero of the TCP segment or UDP datagram.
func (p *Packet) appendTransport(b []byte, length int, pseudoSum uint32) []byte {
	start := len(b)
	b = binary.BigEndian.AppendUint16(b, p.Key.SrcPort)
	b = binary.BigEndian.AppendUint16(b, p.Key.DstPort)
	checksumAt := start + 6
	if p.Key.Proto == protoTCP {
		const ack = 0x10
		b = binary.BigEndian.AppendUint32(b, uint32(p.Serial))
		b = binary.BigEndian.AppendUint32(b, uint32(p.FlowID))
		b = append(b, 5<<4, ack, 0xFF, 0xFF, 0, 0, 0, 0)
		checksumAt = start + 16
	} else {
		b = binary.BigEndian.AppendUint16(b, uint16(length))
		b = binary.BigEndian.AppendUint64(append(b, 0, 0), p.Serial)
	}
	binary.BigEndian.PutUint16(b[checksumAt:], checksum(pseudoSum, b[start:]))
	return b
}

// checksum is the Internet checksum of an even number of bytes, on top of a partial sum.
func checksum(sum uint32, b []byte) uint16 {
	for ; len(b) >= 2; b = b[2:] {
		sum += uint32(binary.BigEndian.Uint16(b))
	}
	for sum > 0xFFFF {
		sum = sum>>16 + sum&0xFFFF
	}
	return ^uint16(sum)
}
