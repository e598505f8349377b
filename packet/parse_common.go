package packet

import (
	"math/bits"
	"unsafe"
)

// The scalar fast path reads a shim, or an IPv4 header, with one check of the length.
const (
	shimLength     = 4
	portsLength    = 4
	shortestCommon = ethernetLength + ipv4Length + shimLength
)

// bodyOffsets says where each protocol's two body words start. TCP's second depends on its options.
var bodyOffsets = func() (offsets [256]struct{ head, tail, hasPorts, isExtension uint8 }) {
	for proto := range offsets {
		o := &offsets[proto]
		switch o.tail = 8; proto {
		case protoTCP:
			o.head, o.hasPorts = 4, 1
		case protoUDP:
			o.head, o.tail, o.hasPorts = udpLength, udpLength+8, 1
		case protoSCTP:
			o.head, o.tail, o.hasPorts = 12, 20, 1
		case protoICMP, protoICMPv6:
			o.head, o.tail = 4, 12
		case protoHopByHop, protoRouting, protoFragment, protoDestOptions:
			o.isExtension = 1
		}
	}
	return offsets
}()

// parseScalar parses some of the 64 frames from first on: IPv4 or IPv6,
// under any tags, MPLS or PPPoE. It returns those that it leaves to the general parser.
func parseScalar(burst *Burst, batch *Batch, first int, rows uint64) (left uint64) {
	words := &batch.words
	for ; rows != 0; rows &= rows - 1 {
		i := (first + bits.TrailingZeros64(rows)) & (MaxBurst - 1)
		frame, captured := unsafe.Pointer(burst.Data[i]), int(burst.Captured[i])
		if captured < shortestCommon {
			left |= rows & -rows
			continue
		}

		// The EtherType's two bytes and the one behind them, read as little-endian.
		at, kind := ethernetLength, load32(frame, 12)&0xF0FFFF
		for kind != plainIPv4 && kind != plainIPv6 && at <= min(captured-ipv4Length-2*shimLength, ethernetLength+8*shimLength) {
			switch bits.ReverseBytes16(uint16(kind)) {
			case etherVLAN, etherQinQ, etherOldQinQ:
				at += shimLength
				kind = load32(frame, at-2) & 0xF0FFFF
				continue
			case etherMPLS:
				if at += shimLength; load32(frame, at-2)&1 != 0 { // the bottom of the stack
					kind = kindUnderLabels(unsafe.Add(frame, at), captured-at)
				}
				continue
			case etherPPPoE:
				at += 2 * shimLength
				kind = kindOfPPP(load32(frame, at-2) & 0xF0FFFF)
			}
			break
		}
		ip := unsafe.Add(frame, at)
		captured -= at

		var proto, laterFragment uint64
		var start, end int // of the IP payload
		switch {
		case kind == plainIPv4:
			fields := load64(ip, 2)
			proto, laterFragment = fields>>56, fields&(ipv4OffsetMask<<32)
			start, end = int(load32(ip, 0)&0xF)*4, int(bits.ReverseBytes16(uint16(fields)))
			if start < ipv4Length || end < start && end != 0 {
				batch.skip(i, malformed, burst.Wire[i])
				continue
			}
			words[srcHigh][i], words[srcLow][i] = 0, mappedPrefix|load32(ip, 12)<<32
			words[dstHigh][i], words[dstLow][i] = 0, mappedPrefix|load32(ip, 16)<<32
			words[datagram][i] = uint64(uint32(fields)) | laterFragment
		case kind == plainIPv6 && captured >= ipv6Length:
			fields := load32(ip, 4)
			proto, start, end = fields>>16&0xFF, ipv6Length, ipv6Length+int(bits.ReverseBytes16(uint16(fields)))
			words[srcHigh][i], words[srcLow][i] = load64(ip, 8), load64(ip, 16)
			words[dstHigh][i], words[dstLow][i] = load64(ip, 24), load64(ip, 32)
			words[datagram][i] = fields & 0xFFFF
			end = min(end, captured)
			for chain := 0; bodyOffsets[uint8(proto)].isExtension != 0 && laterFragment == 0 && start+8 <= end; chain++ {
				header := load64(ip, start)
				if start += 8; proto == protoFragment {
					laterFragment = header & (ipv6OffsetMask << 16)
					words[datagram][i] |= laterFragment | header&^0xFFFFFFFF
				} else {
					start += int(header>>8&0xFF) * 8
				}
				if proto = header & 0xFF; chain == MaxHeaders {
					start = 0 // too long
					break
				}
			}
		case uint16(kind) == 0x0608: // ARP
			batch.skip(i, notIP, burst.Wire[i])
			continue
		}

		end = min(end, captured)
		switch {
		case start < ipv4Length || end < start+portsLength:
			left |= rows & -rows
		case proto == protoTCP && laterFragment == 0:
			if end < start+tcpLength {
				left |= rows & -rows
				continue
			}
			words[transport][i] = load32(ip, start) | protoTCP<<32
			words[bodyHead][i] = load64(ip, start+4)
			words[bodyTail][i] = loadBefore(ip, start+max(tcpLength, int(load32(ip, start+12)>>4&0xF)*4), end)
		default:
			body := &bodyOffsets[uint8(proto)]
			if laterFragment != 0 {
				body = &bodyOffsets[protoGRE] // any protocol whose header is not known
			}
			words[transport][i] = load32(ip, start)&-uint64(body.hasPorts) | proto<<32
			words[bodyHead][i] = loadBefore(ip, start+int(body.head), end)
			words[bodyTail][i] = loadBefore(ip, start+int(body.tail), end)
		}
	}
	return left
}

const plainIPv4, plainIPv6 = 0x400008, 0x60DD86

// kindUnderLabels leaves whatever may be a pseudowire to the general parser.
func kindUnderLabels(ip unsafe.Pointer, captured int) uint64 {
	switch first, twelfth := uint8(load32(ip, 0)), uint8(load32(ip, 12)); {
	case isPlainIPv4(first, twelfth):
		return plainIPv4
	case first>>4 == 6 && captured >= ipv6Length && !mayStartEtherType(twelfth) && load32(ip, 8)&0xE0 == 0x20 && load32(ip, 24)&0xE0 == 0x20:
		return plainIPv6
	}
	return 0
}

func kindOfPPP(protocolAndVersion uint64) uint64 {
	switch protocolAndVersion {
	case 0x402100:
		return plainIPv4
	case 0x605700:
		return plainIPv6
	}
	return 0
}

func load32(p unsafe.Pointer, offset int) uint64 { return le32((*[4]byte)(unsafe.Add(p, offset))[:]) }
func load64(p unsafe.Pointer, offset int) uint64 { return le64((*[8]byte)(unsafe.Add(p, offset))[:]) }

// loadBefore is wordAt without a branch: near the end it reads earlier and shifts.
func loadBefore(p unsafe.Pointer, offset, end int) uint64 {
	at := min(offset, end-8)
	return load64(p, at) >> (uint(offset-at) * 8)
}
