package packet

import "encoding/binary"

// verdict says what a frame turned out to be.
type verdict uint8

const (
	isIP verdict = iota
	notIP
	malformed
)

func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }

// LinkOf takes a link type as captures number them. It returns OtherLink for one that is not known.
func LinkOf(linkType uint32) Link {
	switch linkType {
	case 1:
		return Ethernet
	case 0, 108:
		return Loopback
	case 12, 14, 101, 228, 229: // 12 and 14 are DLT_RAW, which some writers store as it is
		return RawIP
	case 113:
		return LinuxSLL
	case 276:
		return LinuxSLL2
	case 239:
		return NFLog
	case 117:
		return PFLog
	case 258, 149: // macOS writes the second
		return PKTAP
	case 192:
		return PPI
	case 9, 50, 104, 112:
		return PPP
	case 51:
		return PPPoE
	case 107:
		return FrameRelay
	case 105:
		return WLAN
	case 127:
		return Radiotap
	case 119, 163:
		return Prism
	case 274:
		return MPacket
	case 197:
		return ERF
	case 219:
		return MPLS
	}
	return OtherLink
}

// Strip removes the link header from frame, and returns the EtherType of what follows.
// It reports false for a frame that is too short to hold the header.
func (l Link) Strip(frame []byte) (etherType uint16, payload []byte, ok bool) {
	if l > OtherLink {
		if l, frame, ok = l.unwrap(frame); !ok {
			return 0, nil, false
		}
	}
	typeAt, length := 12, ethernetLength
	switch l {
	case Ethernet:
	case RawIP:
		return etherTypeOfVersion(frame), frame, len(frame) > 0
	case Loopback:
		if len(frame) < 4 {
			return 0, nil, false
		}
		return etherTypeOfFamily(frame[0]|frame[3], frame[4:]), frame[4:], true
	case LinuxSLL:
		typeAt, length = 14, 16
	case LinuxSLL2:
		typeAt, length = 0, 20
	case PPP:
		return stripPPP(frame)
	case PPPoE:
		return etherPPPoE, frame, true
	case FrameRelay:
		return stripFrameRelay(frame)
	case WLAN:
		return stripWLAN(frame)
	case MPLS:
		return etherMPLS, frame, true
	default:
		return etherOther, frame, true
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

func etherTypeOfFamily(family byte, header []byte) uint16 {
	switch family {
	case 2:
		return etherIPv4
	case 10, 23, 24, 28, 30: // Linux, Windows, NetBSD and OpenBSD, FreeBSD, macOS
		return etherIPv6
	}
	if len(header) >= ipv4Length && header[0]>>4 == 4 && header[0]&0xF >= 5 || isPlausibleIPv6(header) {
		return etherTypeOfVersion(header)
	}
	return etherOther
}

func stripPPP(b []byte) (etherType uint16, payload []byte, ok bool) {
	const ciscoUnicast, ciscoBroadcast, addressAndControl = 0x0F00, 0x8F00, 0xFF03
	if len(b) < 4 {
		return 0, nil, false
	}
	switch be16(b) {
	case ciscoUnicast, ciscoBroadcast:
		return be16(b[2:]), b[4:], true
	case addressAndControl:
		b = b[2:]
	}
	etherType, payload = insidePPP(b)
	return etherType, payload, true
}

func stripFrameRelay(b []byte) (etherType uint16, payload []byte, ok bool) {
	const unnumbered, ipv4, ipv6, snap, bridgedEthernet = 0x03, 0xCC, 0x8E, 0x80, "\x00\x80\xC2\x00"
	address := 2 // its last byte is odd
	for address < 4 && address <= len(b) && b[address-1]&1 == 0 {
		address++
	}
	if b = behind(b, address); len(b) < 3 {
		return 0, nil, false
	}
	if b[0] != unnumbered { // Cisco's
		return be16(b), b[2:], true
	}
	if b = b[1:]; b[0] == 0 { // padding
		b = b[1:]
	}
	switch {
	case b[0] == ipv4:
		return etherIPv4, b[1:], true
	case b[0] == ipv6:
		return etherIPv6, b[1:], true
	case b[0] != snap || len(b) < 6:
	case string(b[1:5]) == bridgedEthernet && (b[5] == 1 || b[5] == 7):
		return Ethernet.Strip(b[6:])
	case b[1]|b[2]|b[3] == 0:
		return be16(b[4:]), b[6:], true
	}
	return etherOther, b, true
}

// stripWLAN takes unencrypted data frames. Of several packets in one frame, it gives the first.
func stripWLAN(b []byte) (etherType uint16, payload []byte, ok bool) {
	return stripWLANWith(uint8(wordAt(b, 0)), uint8(wordAt(b, 1)), b)
}

const wlanData = 0x08

func stripWLANWith(kind, flags byte, b []byte) (etherType uint16, payload []byte, ok bool) {
	const withQoS, bothSystems, protected, ordered, aggregate = 0x80, 0x03, 0x40, 0x80, 0x80
	if len(b) < 10 {
		return 0, nil, false
	}
	length := 24
	if kind&0x4F != wlanData || flags&protected != 0 || len(b) < length || b[22]&0xF != 0 { // or a later fragment
		return etherOther, b, true
	}
	if flags&bothSystems == bothSystems {
		length += 6
	}
	subframe := 0
	if kind&withQoS != 0 {
		if len(b) > length && b[length]&aggregate != 0 {
			subframe = ethernetLength
		}
		if length += 2; flags&ordered != 0 {
			length += 4
		}
	}
	for _, at := range [...]int{length, (length + 3) &^ 3} { // some drivers pad the header
		if body := behind(b, at+subframe); isSNAP(body) {
			return be16(body[6:]), body[8:], true
		}
	}
	return etherOther, b, true
}
