package packet

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"
)

var (
	bare4, bare6 = build(ipv4(protoTCP), tcp(), payload), build(ipv6(protoTCP), tcp(), payload)
	framed4      = build(ethernet(etherIPv4), raw(bare4...))
	snapIPv4     = []byte{0xAA, 0xAA, 3, 0, 0, 0, 8, 0}
)

func join(parts ...[]byte) []byte { return slices.Concat(parts...) }

// padded is so many bytes, which start with the given ones.
func padded(length int, start ...byte) []byte { return with(make([]byte, length), 0, start...) }

func linkCases() []frameCase {
	wlan := join(padded(24, 0x08, 1), snapIPv4, bare4)
	return []frameCase{
		{"loopback of an unknown family", Loopback, join(padded(4, 99), bare6), tcp6},
		{"loopback of another protocol", Loopback, join(padded(4, 7), payload), "not IP"},
		{"nflog", NFLog, join(padded(4, 2), padded(8, 5, 0, 10, 0), []byte{64, 0, 9, 0}, bare4), tcp4},
		{"nflog, big-endian", NFLog, join(padded(4, 10), padded(8, 0, 8, 0, 1), []byte{0, 84, 0, 9}, bare6), tcp6},
		{"nflog without a packet", NFLog, join(padded(4, 2), padded(8, 8, 0, 1, 0)), "not IP"},
		{"pflog", PFLog, join(padded(64, 61, 2), bare4), tcp4},
		{"pflog cut short", PFLog, padded(40, 61, 2), "malformed"},
		{"pktap", PKTAP, join(padded(108, 108, 0, 0, 0, 1, 0, 0, 0, 1), framed4), tcp4},
		{"pktap of raw IP", PKTAP, join(padded(156, 156, 0, 0, 0, 1, 0, 0, 0, 12), bare6), tcp6},
		{"pktap in itself", PKTAP, padded(99, 0, 0, 0, 0, 1, 0, 0, 0, 2, 1), "malformed"},
		{"ppi", PPI, join(padded(32, 0, 0, 32, 0, 105), wlan), tcp4},
		{"ppp", PPP, join([]byte{0xFF, 3, 0, 0x57}, bare6), tcp6},
		{"ppp, compressed", PPP, join([]byte{0x21}, bare4), tcp4},
		{"cisco hdlc", PPP, join([]byte{0x0F, 0, 8, 0}, bare4), tcp4},
		{"pppoe", PPPoE, join(padded(6, 0x11), []byte{0, 0x21}, bare4), tcp4},
		{"frame relay", FrameRelay, join([]byte{0x18, 0x61, 3, 0xCC}, bare4), tcp4},
		{"frame relay with a long address", FrameRelay, join([]byte{0x18, 0x60, 0, 1, 3, 0x8E}, bare6), tcp6},
		{"frame relay, Cisco's", FrameRelay, join([]byte{0x18, 0x61, 8, 0}, bare4), tcp4},
		{"frame relay, bridged", FrameRelay, join([]byte{0x18, 0x61, 3, 0, 0x80, 0, 0x80, 0xC2, 0, 7}, framed4), tcp4},
		{"802.11", WLAN, wlan, tcp4},
		{"802.11 with four addresses, QoS and HT", WLAN, join(padded(36, 0x88, 0x83), snapIPv4, bare4), tcp4},
		{"802.11 with a padded header", WLAN, join(padded(28, 0x88, 1), snapIPv4, bare4), tcp4},
		{"802.11, aggregated", WLAN, join(with(padded(26+14, 0x88, 1), 24, 0x80), snapIPv4, bare4), tcp4},
		{"802.11, encrypted", WLAN, with(wlan, 1, 0x41), "not IP"},
		{"802.11 beacon", WLAN, with(wlan, 0, 0x80), "not IP"},
		{"radiotap", Radiotap, join(padded(18, 0, 0, 18, 0, 3), wlan), tcp4},
		{"radiotap with a bad checksum", Radiotap, join(with(padded(18, 0, 0, 18, 0, 3), 16, 0x40), wlan), "not IP"},
		{"prism", Prism, join(padded(144, 0x44, 0, 0, 0, 144), wlan), tcp4},
		{"avs", Prism, join(padded(64, 0x80, 0x21, 0x10, 1, 0, 0, 0, 64), wlan), tcp4},
		{"mpacket", MPacket, join([]byte("UUUUUUU\xE6"), framed4), tcp4},
		{"mpacket continued", MPacket, join([]byte("UUUUUU\x61\xE6"), framed4), "not IP"},
		{"erf with two extensions", ERF, join(with(padded(16), 8, 0x82), padded(8, 0x90), padded(8+2, 0x11), framed4), tcp4},
		{"erf of IPv6", ERF, join(with(padded(16), 8, 23), bare6), tcp6},
		{"labels", MPLS, join([]byte{0, 1, 1, 9}, bare4), tcp4},
	}
}

var lastLabel = join(padded(12), []byte{0x88, 0x47, 0, 1, 1, 9})

// aciTag has a time that could be taken for the EtherType and the start of IPv4.
var aciTag = []byte{0x89, 0x88, 8, 0, 8, 0, 0x45, 0}

func shimCases() []frameCase {
	tagged := func(tag []byte) []byte { return join(padded(12), tag, framed4[12:]) }
	return []frameCase{
		{"VN-Tag", Ethernet, tagged(padded(6, 0x89, 0x26)), tcp4},
		{"E-Tag", Ethernet, tagged(padded(8, 0x89, 0x3F)), tcp4},
		{"FabricPath", Ethernet, tagged(padded(16, 0x89, 0x03)), tcp4},
		{"802.1ah", Ethernet, tagged(padded(22, 0x88, 0xA8, 0, 5, 0x88, 0xE7)), tcp4},
		{"TRILL with an option", Ethernet, tagged(padded(24, 0x22, 0xF3, 0, 0x40)), tcp4},
		{"Cisco ttag", Ethernet, tagged(padded(8, 0x89, 0x05)), tcp4},
		{"ACI's timestamp", Ethernet, tagged(aciTag), tcp4},
		{"ACI's timestamp before a VLAN tag", Ethernet, tagged(join(aciTag, []byte{0x81, 0, 0, 5})), tcp4},
		{"ACI's timestamp behind a VLAN tag", Ethernet, tagged(join([]byte{0x81, 0, 0, 5}, aciTag)), tcp4},
		{"ACI's timestamp cut short", Ethernet, tagged(aciTag)[:21], "malformed"},
		{"Cisco metadata", Ethernet, tagged(padded(8, 0x89, 0x09, 1, 1, 0, 1)), tcp4},
		{"Arista, 64 bits", Ethernet, tagged(padded(14, 0xD2, 0x8B, 0, 1, 1, 0x10)), tcp4},
		{"Arista, 48 bits", Ethernet, tagged(padded(12, 0xD2, 0x8B, 0, 1, 0, 0x20)), tcp4},
		{"MACsec", Ethernet, tagged(padded(8, 0x88, 0xE5)), tcp4},
		{"MACsec with a channel", Ethernet, tagged(padded(16, 0x88, 0xE5, 0x20)), tcp4},
		{"MACsec, encrypted", Ethernet, tagged(padded(16, 0x88, 0xE5, 0x2C)), "not IP"},
		{"a source address that reads as an EtherType", Ethernet, join(lastLabel, checksummed(with(bare4, 12, 8, 0, 0x45, 1))), "8.0.69.1:1000 > 10.0.0.2:443 proto 6"},
	}
}

func checksummed(header []byte) []byte {
	for sum := range 1 << 16 {
		if header[10], header[11] = byte(sum>>8), byte(sum); checksumHolds(header) {
			break
		}
	}
	return header
}

func TestAPseudowireNeedsNoControlWordWhateverItsAddresses(t *testing.T) {
	r := rand.New(rand.NewPCG(16, 16))
	inner := map[string][][]byte{
		tcp4:     {framed4, build(ethernet(etherVLAN), raw(0, 7, 8, 0), raw(bare4...))},
		tcp6:     {build(ethernet(etherIPv6), raw(bare6...))},
		"not IP": {build(ethernet(etherARP), payload), build(ethernet(layers.EthernetTypeLinkLayerDiscovery), payload)},
	}
	eachVector(t, func(t *testing.T, vector string) {
		for first := range 256 {
			for _, want := range []string{tcp4, tcp6, "not IP"} {
				for _, frame := range inner[want] {
					frame = with(frame, 0, byte(first))
					for i := 1; i < 12; i++ {
						frame[i] = byte(r.Uint32())
					}
					if first == 0x45 && be16(frame[12:]) == uint16(layers.EthernetTypeLinkLayerDiscovery) {
						continue // no station has that address
					}
					if got := describe(measure(t, ParserOptions{Vector: vector}, Ethernet, join(lastLabel, frame))); got != want {
						t.Errorf("%x: got %s, want %s", frame, got, want)
					}
				}
			}
		}
	})
}
