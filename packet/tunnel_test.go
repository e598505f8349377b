package packet

import (
	"net"
	"testing"

	"github.com/gopacket/gopacket/layers"
)

func tunnelCases() []frameCase {
	frame := raw(build(ethernet(etherIPv4), ipv4(protoTCP), tcp(), payload)...)
	inner4, inner6 := frame[14:], raw(build(ipv6(protoTCP), tcp(), payload)...)
	outer := func(proto layers.IPProtocol, stack ...layer) []byte {
		header := ipv4(proto)
		header.SrcIP = net.IP{192, 0, 2, 1}
		return build(append([]layer{ethernet(etherIPv4), header}, stack...)...)
	}
	overUDP := func(port layers.UDPPort, stack ...layer) []byte {
		return outer(protoUDP, append([]layer{&layers.UDP{SrcPort: 9, DstPort: port}}, stack...)...)
	}
	nested := func(depth int) []byte {
		packet := []byte(inner4)
		for range depth {
			packet = outer(protoIPv4, raw(packet...))[14:]
		}
		return build(ethernet(etherIPv4), raw(packet...))
	}
	vxlan := &layers.VXLAN{ValidIDFlag: true, VNI: 5}
	erspan3 := &layers.GRE{SeqPresent: true, Protocol: etherERSPAN3}
	const outerVXLAN = "192.0.2.1:9 > 10.0.0.2:4789 proto 17"
	return []frameCase{
		{"vxlan", Ethernet, overUDP(portVXLAN, vxlan, frame), tcp4},
		{"arp in vxlan", Ethernet, overUDP(portVXLAN, vxlan, ethernet(0x0806), payload), outerVXLAN},
		{"vxlan cut in the inner header", Ethernet, overUDP(portVXLAN, vxlan, frame)[:70], outerVXLAN},
		{"geneve with an option", Ethernet, overUDP(portGeneve, raw(1, 0, 0x65, 0x58, 0, 0, 1, 0, 1, 2, 3, 0), frame), tcp4},
		{"gtp-u", Ethernet, overUDP(portGTPU, raw(0x30, 255, 0, 0, 0, 0, 0, 1), inner6), tcp6},
		{"gtp-u with an extension", Ethernet, overUDP(portGTPU, raw(0x34, 255, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0, 9, 0), inner4), tcp4},
		{"gre with options", Ethernet, outer(protoGRE, &layers.GRE{ChecksumPresent: true, KeyPresent: true, Protocol: etherIPv6}, inner6), tcp6},
		{"nvgre", Ethernet, outer(protoGRE, &layers.GRE{KeyPresent: true, Protocol: etherBridged}, frame), tcp4},
		{"erspan I", Ethernet, outer(protoGRE, &layers.GRE{Protocol: etherERSPAN2}, frame), tcp4},
		{"erspan II", Ethernet, outer(protoGRE, &layers.GRE{SeqPresent: true, Protocol: etherERSPAN2}, &layers.ERSPANII{Version: 1}, frame), tcp4},
		{"erspan III with a subheader", Ethernet, outer(protoGRE, erspan3, raw(with(make([]byte, 20), 11, 1)...), frame), tcp4},
		{"erspan II with ACI's timestamp", Ethernet, outer(protoGRE, &layers.GRE{SeqPresent: true, Protocol: etherERSPAN2}, &layers.ERSPANII{Version: 1}, raw(join(frame[:12], aciTag, frame[12:])...)), tcp4},
		{"erspan III of an IP packet", Ethernet, outer(protoGRE, erspan3, raw(with(make([]byte, 12), 10, 2<<2)...), inner6), tcp6},
		{"ethernet in SRv6", Ethernet, build(ethernet(etherIPv6), ipv6(protoRouting), raw(padded(24, protoEthernet, 2, 4)...), frame), tcp4},
		{"etherip", Ethernet, outer(protoEtherIP, raw(0x30, 0), frame), tcp4},
		{"mpls in udp", Ethernet, overUDP(portMPLS, raw(0, 1, 1, 9), inner6), tcp6},
		{"mpls in ip", Ethernet, outer(protoMPLS, raw(0, 1, 1, 9), inner4), tcp4},
		{"l2tp", Ethernet, overUDP(portL2TP, raw(0, 2, 0, 1, 0, 1, 0xFF, 3, 0, 0x21), inner4), tcp4},
		{"l2tp from the server, with every field", Ethernet, outer(protoUDP, &layers.UDP{SrcPort: portL2TP, DstPort: 9}, raw(with(padded(16, 0x4A, 2), 13, 2)...), raw(0x57), inner6), tcp6},
		{"l2tp control", Ethernet, overUDP(portL2TP, raw(0xC8, 2, 0, 1, 0, 1, 0xFF, 3, 0, 0x21), inner4), "192.0.2.1:9 > 10.0.0.2:1701 proto 17"},
		{"l2tpv3 in udp", Ethernet, overUDP(portL2TP, raw(padded(8, 0, 3)...), frame), tcp4},
		{"l2tpv3 with a cookie and a sublayer", Ethernet, outer(protoL2TP, raw(padded(16, 0, 0, 0, 7)...), frame), tcp4},
		{"tzsp with tags", Ethernet, overUDP(portTZSP, raw(1, 0, 0, 1, 0, 10, 1, 1, 1), frame), tcp4},
		{"capwap", Ethernet, overUDP(portCAPWAP, raw(padded(16, 0, 0x20, 0x42)...), frame), tcp4},
		{"capwap of 802.11", Ethernet, overUDP(portCAPWAP, raw(padded(8, 0, 0x10, 0x43)...), raw(join(padded(24, 8, 1), snapIPv4)...), inner4), tcp4},
		{"capwap of 802.11, swapped", Ethernet, overUDP(portCAPWAP, raw(padded(8, 0, 0x10, 0x43)...), raw(join(padded(24, 1, 8), snapIPv4)...), inner4), tcp4},
		{"6in4", Ethernet, outer(protoIPv6, inner6), tcp6},
		{"4in6", Ethernet, build(ethernet(etherIPv6), ipv6(protoIPv4), inner4), tcp4},
		{"a later fragment of a tunnel", Ethernet, with(outer(protoIPv4, inner4), 21, 9), "192.0.2.1:0 > 10.0.0.2:0 proto 4"},
		{"the most tunnels", Ethernet, nested(MaxTunnels), tcp4},
		{"one tunnel more", Ethernet, nested(MaxTunnels + 1), "192.0.2.1:0 > 10.0.0.2:0 proto 4"},
	}
}

func TestDecap(t *testing.T) {
	eachVector(t, func(t *testing.T, vector string) {
		for _, c := range tunnelCases() {
			if got := describe(measure(t, ParserOptions{Decap: true, Vector: vector}, c.link, c.frame)); got != c.want {
				t.Errorf("%s: got %s, want %s", c.name, got, c.want)
			}
			if got := describe(measure(t, ParserOptions{Vector: vector}, c.link, c.frame)); got == tcp4 || got == tcp6 {
				t.Errorf("%s was decapsulated unasked", c.name)
			}
		}
	})
}

func TestAPacketKeepsItsIdentityInATunnel(t *testing.T) {
	bare := build(ethernet(etherIPv4), ipv4(protoTCP), tcp(), payload)
	if batch := measure(t, ParserOptions{Decap: true}, Ethernet, bare, tunnelCases()[0].frame); batch.Identity[0] != batch.Identity[1] {
		t.Error("the identities differ")
	}
}
