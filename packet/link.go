package packet

import "encoding/binary"

// MaxHeaders bounds each chain of VLAN tags and MPLS labels, and of IPv6 extension headers.
// A frame with a longer chain is malformed.
const MaxHeaders = 16

const (
	etherIPv4      = 0x0800
	etherBridged   = 0x6558
	etherVLAN      = 0x8100
	etherIPv6      = 0x86DD
	etherMPLS      = 0x8847
	etherMPLSMulti = 0x8848
	etherPPPoE     = 0x8864
	etherQinQ      = 0x88A8
	etherOldQinQ   = 0x9100

	// maxEtherLength is the largest type field that is an 802.3 length instead.
	maxEtherLength = 1500
	// etherOther stands for a protocol that has no EtherType.
	etherOther = 0xFFFF

	ethernetLength = 14
)

// verdict says what a frame turned out to be.
type verdict uint8

const (
	isIP verdict = iota
	notIP
	malformed
)

func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }

// Strip removes the link header from frame, and returns the EtherType of what follows.
// It reports false for a frame that is too short to hold the header.
func (l Link) Strip(frame []byte) (etherType uint16, payload []byte, ok bool) {
	typeAt, length := 12, ethernetLength
	switch l {
	case RawIP:
		return etherTypeOfVersion(frame), frame, len(frame) > 0
	case Loopback:
		if len(frame) < 4 {
			return 0, nil, false
		}
		return etherTypeOfFamily(frame[0] | frame[3]), frame[4:], true
	case LinuxSLL:
		typeAt, length = 14, 16
	case LinuxSLL2:
		typeAt, length = 0, 20
	case OtherLink:
		return etherOther, frame, true
	case Ethernet:
	}
	if len(frame) < length {
		return 0, nil, false
	}
	return be16(frame[typeAt:]), frame[length:], true
}

func etherTypeOfVersion(header []byte) uint16 {
	switch {
	case len(header) == 0:
		return etherOther
	case header[0]>>4 == 4:
		return etherIPv4
	case header[0]>>4 == 6:
		return etherIPv6
	}
	return etherOther
}

func etherTypeOfFamily(family byte) uint16 {
	switch family {
	case 2:
		return etherIPv4
	case 10, 23, 24, 28, 30: // Linux, Windows, NetBSD and OpenBSD, FreeBSD, macOS
		return etherIPv6
	}
	return etherOther
}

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

// skipShims walks over whatever lies between the link header and IP. When it finds IP, the
// returned type is etherIPv4 or etherIPv6.
func skipShims(etherType uint16, b []byte) (uint16, []byte, verdict) {
	const snapHeader = "\xAA\xAA\x03\x00\x00\x00"
	for range MaxHeaders + 1 {
		switch etherType {
		case etherIPv4, etherIPv6:
			return etherType, b, isIP
		case etherVLAN, etherQinQ, etherOldQinQ:
			if len(b) < 4 {
				return 0, nil, malformed
			}
			etherType, b = be16(b[2:]), b[4:]
		case etherMPLS, etherMPLSMulti:
			if len(b) < 5 {
				return 0, nil, malformed
			}
			switch bottom := b[2]&1 != 0; {
			case !bottom:
				b = b[4:]
			case b[4]>>4 == 0: // the control word of a pseudowire
				etherType, b = etherBridged, behind(b, 8)
			default:
				etherType, b = etherTypeOfVersion(b[4:]), b[4:]
			}
		case etherBridged:
			if len(b) < ethernetLength {
				return 0, nil, malformed
			}
			etherType, b = be16(b[12:]), b[ethernetLength:]
		case etherPPPoE:
			if len(b) < 8 {
				return 0, nil, malformed
			}
			etherType, b = insidePPP(b[6:])
		default:
			if etherType > maxEtherLength || len(b) < 8 || string(b[:6]) != snapHeader {
				return 0, nil, notIP
			}
			etherType, b = be16(b[6:]), b[8:]
		}
	}
	return 0, nil, malformed
}
