package packet

import (
	"math/bits"
	"unsafe"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// describeCommon is Describe for whole TCP and UDP in plain IPv4 or IPv6, under at most one tag.
// It reports false for anything else. Slots change hands often early in an epoch, so it is worth having.
func describeCommon(burst *Burst, batch *Batch, i int, d *Details) (look Look, ok bool) {
	i &= MaxBurst - 1
	frame, captured, word := unsafe.Pointer(burst.Data[i]), int(burst.Captured[i]), batch.words[transport][i]
	proto := uint8(word >> 32)
	if burst.Link != Ethernet || captured < shortestCommon+udpLength || proto != protoTCP && (proto != protoUDP || mayBeTunnel(word)) {
		return look, false
	}
	const tag = 0x0081 // as it is read, little-endian
	link := load64(frame, 8)
	var tagged uint64
	if uint16(link>>32) == tag {
		tagged = ^uint64(0)
	}
	at := ethernetLength + int(tagged&shimLength)
	head := load64(frame, at-2) // the EtherType, and six bytes of IP

	var ttl, dscp uint8
	var length, start int
	switch {
	case head&0xFFFFFF == plainIPv4|0x050000:
		fields := load32(frame, at+6)
		if fields&0xFF3F != 0 { // a fragment
			return look, false
		}
		ttl, dscp, length, start = uint8(fields>>16), uint8(head>>26)&0x3F, int(bits.ReverseBytes16(uint16(head>>32))), ipv4Length
	case head&0xF0FFFF == plainIPv6 && captured >= at+ipv6Length+udpLength:
		fields := load32(frame, at+4)
		if uint8(fields>>16) != proto || uint16(fields) == 0 {
			return look, false
		}
		ttl, dscp, length, start = uint8(fields>>24), uint8(bits.ReverseBytes16(uint16(head>>16))>>6)&0x3F, ipv6Length+int(bits.ReverseBytes16(uint16(fields))), ipv6Length
	default:
		return look, false
	}
	body, end := at+start, min(captured, at+length)
	headers, needed, checksumAt, flags := udpLength, udpLength+16, 0, uint8(0)
	if proto == protoTCP {
		if end < body+tcpLength {
			return look, false
		}
		fields := load32(frame, body+12)
		headers, flags = max(tcpLength, int(fields>>4&0xF)*4), uint8(fields>>8)
		needed, checksumAt = headers+8, 12
	}
	if end < body+udpLength || end < min(at+length, body+needed) {
		return look, false
	}

	addresses := load64(frame, 0)
	*d = Details{
		IPLength: uint32(length), Mark: batch.Mark(i), VLAN: bits.ReverseBytes16(uint16(link>>48&tagged)) & 0xFFF,
		Headers: uint8(start + headers), TTL: ttl, DSCP: dscp, TCPFlags: flags,
	}
	if addresses|link&0xFFFFFFFF == 0 {
		d.Traits = Local
	}
	vantage := (addresses+uint64(ttl))*rng.Golden + (link&0xFFFFFFFF|uint64(d.VLAN)<<32)*0xBF58476D1CE4E5B9
	content := load64(frame, min(body+checksumAt, end-8))*rng.Golden + load64(frame, min(body+beyondConnectionID-8, end-8))*0xBF58476D1CE4E5B9 +
		load64(frame, min(body+beyondConnectionID, end-8))
	return Look{Vantage: uint32(vantage ^ vantage>>32), Content: uint32(content ^ content>>32)}, true
}
