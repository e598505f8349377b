package packet

// unwrap takes off the headers that a capture has put before a frame, and returns the frame's own link.
func (l Link) unwrap(b []byte) (inner Link, frame []byte, ok bool) {
	const deepest = 4
	for range deepest {
		length := 0
		switch l {
		case NFLog:
			l, length = unwrapNFLog(b)
		case PFLog:
			l, length = RawIP, max(4, (int(uint8(wordAt(b, 0)))+3)&^3)
		case PKTAP:
			const packetFollows = 1
			if l, length = LinkOf(uint32(wordAt(b, 8))), int(uint32(wordAt(b, 0))); wordAt(b, 0)>>32 != packetFollows {
				l = OtherLink
			}
		case PPI:
			l, length = LinkOf(uint32(wordAt(b, 4))), max(8, int(uint16(wordAt(b, 2))))
		case Radiotap:
			l, length = unwrapRadiotap(b)
		case Prism:
			const avsMagic = 0x102180 // as its first three bytes are read
			if l, length = WLAN, 144; wordAt(b, 0)&0xFFFFFF == avsMagic {
				length = int(wordAt(b, 6)&0xFF<<8 | wordAt(b, 7)&0xFF)
			}
		case MPacket:
			l, length = unwrapMPacket(b)
		case ERF:
			l, length = unwrapERF(b)
		default:
			return l, b, true
		}
		if length < 0 || length > len(b) {
			break
		}
		b = b[length:]
	}
	return OtherLink, nil, false
}

func unwrapNFLog(b []byte) (Link, int) {
	const payload, arp = 9, 3
	at := 4
	// The attributes are in the byte order of the machine that wrote them, and the first is short.
	bigEndian := len(b) > at && b[at] == 0
	for at+4 <= len(b) && b[0] != arp {
		length, kind := int(le16(b[at:])), le16(b[at+2:])
		if bigEndian {
			length, kind = int(be16(b[at:])), uint64(be16(b[at+2:]))
		}
		if kind == payload {
			return RawIP, at + 4
		}
		at += max(4, (length+3)&^3)
	}
	return OtherLink, 4
}

func unwrapRadiotap(b []byte) (Link, int) {
	const hasTime, hasFlags, hasMore, badChecksum = 1, 2, 1 << 31, 0x40
	length, present, at := max(8, int(uint16(wordAt(b, 2)))), wordAt(b, 4), 8
	for at < length && wordAt(b, at-4)&hasMore != 0 {
		at += 4
	}
	if present&hasTime != 0 {
		at = (at+7)&^7 + 8
	}
	if present&hasFlags != 0 && at < length && wordAt(b, at)&badChecksum != 0 { // its addresses may be anything
		return OtherLink, length
	}
	return WLAN, length
}

func unwrapMPacket(b []byte) (Link, int) {
	const preamble = 0x55
	at := 0
	for at < 7 && at < len(b) && b[at] == preamble {
		at++
	}
	switch uint8(wordAt(b, at)) {
	case 0xD5, 0xE6, 0x4C, 0x7F, 0xB3: // a whole frame, or the start of one that may be interrupted
		return Ethernet, at + 1
	}
	return OtherLink, at
}

func unwrapERF(b []byte) (Link, int) {
	const headerLength, hasExtension = 16, 0x80
	at := headerLength
	for last := 8; at <= len(b) && b[last]&hasExtension != 0; at += 8 {
		last = at
	}
	switch uint8(wordAt(b, 8)) &^ hasExtension {
	case 2, 11, 16, 20:
		return Ethernet, at + 2
	case 1, 10, 15, 19:
		return PPP, at
	case 22, 23:
		return RawIP, at
	}
	return OtherLink, at
}
