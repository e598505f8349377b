package packet

import "math/bits"

// MaxTunnels is how many tunnels deep a decapsulating Parser looks.
const MaxTunnels = 4

const (
	portL2TP       = 1701
	portGTPU       = 2152
	portVXLAN      = 4789
	portCAPWAP     = 5247
	portGeneve     = 6081
	portMPLS       = 6635
	portLinuxVXLAN = 8472
	portTZSP       = 37008

	protoEtherIP  = 97
	protoL2TP     = 115
	protoMPLS     = 137
	protoEthernet = 143 // as SRv6 carries it

	etherERSPAN3 = 0x22EB
	etherPPP     = 0x880B
	etherERSPAN2 = 0x88BE
)

// mayBeTunnel takes a row's transport word.
func mayBeTunnel(word uint64) bool {
	switch uint8(word >> 32) {
	case protoUDP:
		ports := bits.ReverseBytes32(uint32(word))
		switch tunnelPort(uint16(ports>>16), uint16(ports)) {
		case portL2TP, portGTPU, portVXLAN, portCAPWAP, portGeneve, portMPLS, portLinuxVXLAN, portTZSP:
			return true
		}
	case protoGRE, protoIPv4, protoIPv6, protoEtherIP, protoL2TP, protoMPLS, protoEthernet:
		return true
	}
	return false
}

// tunnelPort is the destination's, except for the tunnels whose server answers from its own.
func tunnelPort(source, destination uint16) uint16 {
	if (source == portL2TP || source == portCAPWAP) && destination != portVXLAN && destination != portGeneve && destination != portLinuxVXLAN {
		return source
	}
	return destination
}

// reopenTunnels adds the tunnels that a fast path took for plain packets to the general parser's rows.
func reopenTunnels(batch *Batch, rest *rowSet) {
	for i, word := range batch.words[transport][:batch.Count] {
		if uint8(word>>32) != protoTCP && mayBeTunnel(word) {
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
	case p.proto == protoEthernet:
		return etherBridged, b
	case p.proto == protoEtherIP:
		return etherBridged, behind(b, 2)
	case p.proto == protoMPLS:
		return etherMPLS, b
	case p.proto == protoL2TP && uint32(wordAt(b, 0)) != 0: // session 0 is for control
		return insideL2TP3(behind(b, 4))
	case p.proto != protoUDP || len(b) < udpLength+8:
		return etherOther, nil
	}
	switch header := b[udpLength:]; tunnelPort(be16(b), be16(b[2:])) {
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
	case portMPLS:
		return etherMPLS, header
	case portL2TP:
		return insideL2TP(header)
	case portTZSP:
		return insideTZSP(header)
	case portCAPWAP:
		return insideCAPWAP(header)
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

// stripped is Strip for a frame in a tunnel.
func stripped(link Link, b []byte) (uint16, []byte) {
	if etherType, inner, ok := link.Strip(b); ok {
		return etherType, inner
	}
	return etherOther, nil
}

func insideL2TP(b []byte) (uint16, []byte) {
	const control, hasLength, hasSequence, hasOffset = 0x8000, 0x4000, 0x0800, 0x0200
	flags := be16(b)
	switch version := flags & 0xF; {
	case flags&control != 0:
	case version == 3:
		return insideL2TP3(b[8:])
	case version == 2:
		b = behind(b, 6+int(flags&hasLength)>>13+int(flags&hasSequence)>>9)
		if flags&hasOffset != 0 && len(b) >= 2 {
			b = behind(b, 2+int(be16(b)))
		}
		return stripped(PPP, b)
	}
	return etherOther, nil
}

// insideL2TP3 tries each length of cookie and sublayer, which only the tunnel's ends know.
func insideL2TP3(b []byte) (uint16, []byte) {
	for at := 0; at <= 12; at += 4 {
		// Four bytes too far into a tagged frame looks like an untagged one, and gives the same packet.
		if likeEthernet(behind(b, at)) == carriesIP {
			return etherBridged, b[at:]
		}
	}
	return etherOther, nil
}

func insideTZSP(b []byte) (uint16, []byte) {
	const version, padding, end = 1, 0, 1
	link := OtherLink
	switch be16(b[2:]) {
	case 1:
		link = Ethernet
	case 18:
		link = WLAN
	}
	for at := 4; b[0] == version && b[1] <= 1 && at+1 < len(b); at++ { // received, or to be sent
		if b[at] == end {
			return stripped(link, b[at+1:])
		} else if b[at] != padding {
			at += 1 + int(b[at+1])
		}
	}
	return etherOther, nil
}

func insideCAPWAP(b []byte) (uint16, []byte) {
	const native, fragment, keepAlive = 0x0100, 0x80, 0x08
	flags, inner := be16(b[2:]), behind(b, 4*int(b[1]>>3))
	switch {
	case b[0] != 0 || flags&keepAlive != 0 || flags&fragment != 0 && be16(b[6:])>>3 != 0: // the first is for DTLS
		return etherOther, nil
	case flags&native == 0:
		return etherBridged, inner
	case len(inner) >= 2 && inner[0]&0xF != wlanData: // Cisco swaps the first two bytes
		etherType, payload, _ := stripWLANWith(inner[1], inner[0], inner)
		return etherType, payload
	}
	return stripped(WLAN, inner)
}
