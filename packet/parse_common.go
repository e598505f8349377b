package packet

import (
	"math/bits"
	"unsafe"
)

// The shortest frame in which the fast path can look at a tag and an IPv4 header unchecked.
const shortestCommon = ethernetLength + 4 + ipv4Length

// parseCommonPortable parses the frames that make up nearly all traffic: TCP or UDP in plain IPv4
// or IPv6, under at most one 802.1Q tag. It adds their rows to parsed, and sums all the lengths.
func parseCommonPortable(burst *Burst, batch *Batch, parsed *rowSet) (wireBytes uint64) {
	words := &batch.words
	for i := range min(burst.Count, MaxBurst) {
		wireBytes += uint64(burst.Wire[i])
		captured := int(burst.Captured[i])
		if captured < shortestCommon {
			continue
		}
		frame, at := unsafe.Pointer(burst.Data[i]), ethernetLength
		if uint16(load32(frame, 12)) == etherVLAN>>8 {
			at += 4
		}
		ip := unsafe.Add(frame, at)
		captured -= at

		var proto uint64
		var start, end int // of the IP payload
		switch typeAndVersion := load32(ip, -2) & 0xFFFFFF; {
		case typeAndVersion == 0x450008:
			fields := load64(ip, 2)
			if fields&(ipv4OffsetMask<<32) != 0 {
				continue
			}
			proto, start, end = fields>>56, ipv4Length, int(bits.ReverseBytes16(uint16(fields)))
			words[srcHigh][i], words[srcLow][i] = 0, mappedPrefix|load32(ip, 12)<<32
			words[dstHigh][i], words[dstLow][i] = 0, mappedPrefix|load32(ip, 16)<<32
			words[datagram][i] = uint64(uint32(fields))
		case typeAndVersion&0xF0FFFF == 0x60DD86 && captured >= ipv6Length:
			fields := load32(ip, 4)
			proto, start, end = fields>>16&0xFF, ipv6Length, ipv6Length+int(bits.ReverseBytes16(uint16(fields)))
			words[srcHigh][i], words[srcLow][i] = load64(ip, 8), load64(ip, 16)
			words[dstHigh][i], words[dstLow][i] = load64(ip, 24), load64(ip, 32)
			words[datagram][i] = fields & 0xFFFF
		default:
			continue
		}

		end = min(end, captured)
		switch {
		case proto == protoTCP && end >= start+tcpLength:
			headerLength := max(tcpLength, int(load32(ip, start+12)>>4&0xF)*4)
			words[bodyHead][i] = load64(ip, start+4)
			words[bodyTail][i] = loadBefore(ip, start+headerLength, end)
		case proto == protoUDP && end >= start+udpLength:
			words[bodyHead][i] = loadBefore(ip, start+udpLength, end)
			words[bodyTail][i] = loadBefore(ip, start+udpLength+8, end)
		default:
			continue
		}
		words[transport][i] = load32(ip, start) | proto<<32
		parsed[uint(i)/64] |= 1 << (uint(i) % 64)
	}
	return wireBytes
}

func load32(p unsafe.Pointer, offset int) uint64 { return le32((*[4]byte)(unsafe.Add(p, offset))[:]) }
func load64(p unsafe.Pointer, offset int) uint64 { return le64((*[8]byte)(unsafe.Add(p, offset))[:]) }

// loadBefore is wordAt without a branch: near the end it reads earlier and shifts.
func loadBefore(p unsafe.Pointer, offset, end int) uint64 {
	at := min(offset, end-8)
	return load64(p, at) >> (uint(offset-at) * 8)
}
