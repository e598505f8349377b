package pcapfile

import "fmt"

// The link types that people are most likely to bring by mistake.
var linkNames = map[uint16]string{
	6: "Token Ring", 8: "SLIP", 10: "FDDI", 123: "SunATM", 187: "Bluetooth HCI", 189: "USB", 195: "IEEE 802.15.4",
	201: "Bluetooth HCI", 220: "USB", 227: "SocketCAN", 249: "USBPcap", 252: "Wireshark upper PDU", 253: "Netlink",
}

func unknownLink(linkType uint16) error {
	name := ""
	if known, ok := linkNames[linkType]; ok {
		name = " (" + known + ")"
	}
	return fmt.Errorf("link type %d%s is none that sketchtap finds IP packets in", linkType, name)
}
