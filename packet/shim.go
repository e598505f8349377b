package packet

// MaxHeaders bounds each chain of VLAN tags and MPLS labels, and of IPv6 extension headers.
// A frame with a longer chain is malformed.
const MaxHeaders = 16

const (
	etherIPv4       = 0x0800
	etherARP        = 0x0806
	etherTRILL      = 0x22F3
	etherBridged    = 0x6558
	etherVLAN       = 0x8100
	etherIPv6       = 0x86DD
	etherMPLS       = 0x8847
	etherMPLSMulti  = 0x8848
	etherPPPoE      = 0x8864
	etherQinQ       = 0x88A8
	etherMACsec     = 0x88E5
	etherBackbone   = 0x88E7 // 802.1ah
	etherFabricPath = 0x8903
	etherCiscoTime  = 0x8905
	etherCiscoMeta  = 0x8909
	etherVNTag      = 0x8926
	etherETag       = 0x893F
	etherACITime    = 0x8988
	etherOldQinQ    = 0x9100
	etherArista     = 0xD28B

	// maxEtherLength is the largest type field that is an 802.3 length instead.
	maxEtherLength = 1500
	// etherOther stands for a protocol that has no EtherType.
	etherOther = 0xFFFF

	ethernetLength = 14
)

// insidePPP reads the protocol field, which is one byte if compressed, from at least two.
func insidePPP(b []byte) (uint16, []byte) {
	protocol, inner := be16(b), b[2:]
	if b[0]&1 != 0 {
		protocol, inner = uint16(b[0]), b[1:]
	}
	switch protocol {
	case 0x0021:
		return etherIPv4, inner
	case 0x0057:
		return etherIPv6, inner
	case 0x0281:
		return etherMPLS, inner
	}
	return etherOther, inner
}

func isSNAP(b []byte) bool { return len(b) >= 8 && string(b[:6]) == "\xAA\xAA\x03\x00\x00\x00" }

// skipShims walks over whatever lies between the link header and IP. It returns the type at which it
// stopped, which for IP is etherIPv4 or etherIPv6.
func skipShims(etherType uint16, b []byte) (uint16, []byte, verdict) {
	for range MaxHeaders + 1 {
		switch etherType {
		case etherIPv4, etherIPv6:
			return etherType, b, isIP
		case etherMPLS, etherMPLSMulti:
			if len(b) < 5 {
				return 0, nil, malformed
			}
			if bottom := b[2]&1 != 0; !bottom {
				b = b[4:]
			} else if etherType, b = underLabels(b[4:]); etherType == etherOther {
				return etherMPLS, nil, notIP
			}
		case etherPPPoE:
			if len(b) < 8 {
				return 0, nil, malformed
			}
			if etherType, b = insidePPP(b[6:]); etherType == etherOther {
				return etherPPPoE, nil, notIP
			}
		default:
			length := tagLengthOf(etherType, b)
			if length == 0 {
				return etherType, nil, notIP
			} else if len(b) < length {
				return 0, nil, malformed
			}
			etherType, b = be16(b[length-2:]), b[length:]
		}
	}
	return 0, nil, malformed
}

// tagLengthOf is the length of a header that ends with the next EtherType, or 0 for any other.
func tagLengthOf(etherType uint16, b []byte) int {
	switch etherType {
	case etherVLAN, etherQinQ, etherOldQinQ:
		return 4
	case etherVNTag:
		return 6
	case etherETag, etherCiscoTime, etherACITime:
		return 8
	case etherCiscoMeta:
		return 4 + 4*max(1, int(uint8(wordAt(b, 1))))
	case etherBridged:
		return ethernetLength
	case etherFabricPath:
		return 2 + ethernetLength
	case etherBackbone:
		return 4 + ethernetLength
	case etherTRILL:
		options := wordAt(b, 0)&7<<2 | wordAt(b, 1)>>6&3
		return 6 + 4*int(options) + ethernetLength
	case etherArista:
		const timestamp, long = 0x0100, 0x10 // as they are read
		if head := wordAt(b, 0); uint16(head) == timestamp && head>>24&0xF0 == long {
			return 14
		} else if uint16(head) == timestamp {
			return 12
		}
	case etherMACsec:
		const encryptedOrChanged, hasChannel = 0x0C, 0x20
		if control := wordAt(b, 0); control&encryptedOrChanged == 0 {
			return 8 + int(control&hasChannel)/4
		}
	default:
		if etherType <= maxEtherLength && isSNAP(b) {
			return 8
		}
	}
	return 0
}

// EtherType names what a frame that is not IP holds, behind its tags. It is 0 for 802.3 with LLC,
// and reports false for a protocol that has none.
func (b *Burst) EtherType(i int) (etherType uint16, ok bool) {
	etherType, payload, ok := b.Link.Strip(b.Frame(i))
	etherType, _, found := skipShims(etherType, payload)
	if etherType <= maxEtherLength {
		etherType = 0
	}
	return etherType, ok && found == notIP && etherType != etherOther
}
