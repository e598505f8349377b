package packet

// underLabels works out what lies below the last MPLS label, which nothing in the frame says: IP, or
// Ethernet with or without a control word. A MAC address can start as an IP header does.
func underLabels(b []byte) (etherType uint16, inner []byte) {
	const controlWord = 4
	switch version := b[0] >> 4; {
	case version == 4 && (len(b) < ipv4Length || isPlainIPv4(b[0], b[12]) || checksumHolds(b)):
		return etherIPv4, b
	case version == 0 && (likeEthernet(behind(b, controlWord)) >= likeEthernet(b)):
		return etherBridged, behind(b, controlWord)
	case likeEthernet(b) == carriesIP:
		return etherBridged, b
	case version == 6 && (len(b) < ipv6Length && likeEthernet(b) == unlike || isPlausibleIPv6(b)):
		return etherIPv6, b
	case likeEthernet(b) == knownType:
		return etherBridged, b
	case b[0] == 0x45: // it would be a group address that nobody uses
		return etherIPv4, b
	}
	return etherOther, b
}

// mayStartEtherType is for the byte that is the first of an IP source address, or else of an EtherType.
func mayStartEtherType(twelfth byte) bool {
	return twelfth&0x7F == 0x08 || twelfth == 0x81 || twelfth == 0x86
}

// isPlainIPv4 is what the fast paths take for IPv4 below a label.
func isPlainIPv4(first, twelfth byte) bool { return first == 0x45 && !mayStartEtherType(twelfth) }

func checksumHolds(b []byte) bool {
	length, sum := int(b[0]&0xF)*4, 0
	if length < ipv4Length || length > len(b) {
		return false
	}
	for at := 0; at < length; at += 2 {
		sum += int(be16(b[at:]))
	}
	return sum%0xFFFF == 0
}

func isPlausibleIPv6(b []byte) bool {
	inUse := func(address []byte) bool { return address[0]>>5 == 1 || address[0] >= 0xFC || be16(address)&^0x64 == 0 }
	return len(b) >= ipv6Length && b[0]>>4 == 6 && inUse(b[8:]) && inUse(b[24:])
}

// likeness is how much some bytes look like an Ethernet frame.
type likeness uint8

const (
	unlike likeness = iota
	knownType
	carriesIP
)

func likeEthernet(b []byte) (found likeness) {
	const mostTags = 2
	for at := 12; at <= 12+4*mostTags && at+2 < len(b); at += 4 {
		switch etherType, first := be16(b[at:]), b[at+2]; {
		case etherType == etherIPv4 && first>>4 == 4 && first&0xF >= 5, etherType == etherIPv6 && first>>4 == 6:
			return carriesIP
		case etherType == etherVLAN || etherType == etherQinQ:
			found = knownType
		case etherType == etherARP || etherType == etherPPPoE || etherType == etherMPLS:
			return knownType
		default:
			return found
		}
	}
	return found
}
