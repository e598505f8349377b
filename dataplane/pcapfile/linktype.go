package pcapfile

import (
	"fmt"

	"github.com/sketchtap/sketchtap/packet"
)

func linkOf(linkType uint16) packet.Link {
	switch linkType {
	case 1:
		return packet.Ethernet
	case 0, 108:
		return packet.Loopback
	case 12, 14, 101, 228, 229: // 12 and 14 are DLT_RAW, which some writers store as it is
		return packet.RawIP
	case 113:
		return packet.LinuxSLL
	case 276:
		return packet.LinuxSLL2
	}
	return packet.OtherLink
}

// The link types that people are most likely to bring by mistake.
var linkNames = map[uint16]string{
	6: "Token Ring", 8: "SLIP", 9: "PPP", 10: "FDDI", 50: "PPP in HDLC", 104: "Cisco HDLC",
	105: "IEEE 802.11", 107: "Frame Relay", 117: "pflog", 119: "802.11 with Prism header", 123: "SunATM",
	127: "802.11 with radiotap", 187: "Bluetooth HCI", 189: "USB", 192: "PPI", 195: "IEEE 802.15.4",
	197: "ERF", 201: "Bluetooth HCI", 220: "USB", 227: "SocketCAN", 239: "NFLOG", 249: "USBPcap",
	252: "Wireshark upper PDU", 253: "Netlink", 258: "PKTAP",
}

func unknownLink(linkType uint16) error {
	name := ""
	if known, ok := linkNames[linkType]; ok {
		name = " (" + known + ")"
	}
	return fmt.Errorf("link type %d%s is not Ethernet, raw IP, loopback or Linux cooked", linkType, name)
}
