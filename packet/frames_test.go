package packet

import (
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/sketchtap/sketchtap/internal/base/simd"
)

type layer = gopacket.SerializableLayer

// build has an independent library write the frame.
func build(stack ...layer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, stack...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func ethernet(next layers.EthernetType) *layers.Ethernet {
	return &layers.Ethernet{SrcMAC: make(net.HardwareAddr, 6), DstMAC: make(net.HardwareAddr, 6), EthernetType: next}
}

func ipv4(next layers.IPProtocol) *layers.IPv4 {
	return &layers.IPv4{Version: 4, TTL: 64, Id: 7, Protocol: next, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
}

func ipv6(next layers.IPProtocol) *layers.IPv6 {
	return &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: next, SrcIP: net.ParseIP("2001:db8::1"), DstIP: net.ParseIP("2001:db8::2")}
}

func tcp() *layers.TCP { return &layers.TCP{SrcPort: 1000, DstPort: 443, Seq: 11, Ack: 22} }
func udp() *layers.UDP { return &layers.UDP{SrcPort: 1000, DstPort: 443} }

func raw(bytes ...byte) gopacket.Payload { return bytes }

var payload = gopacket.Payload("0123456789abcdefghij")

func measure(t testing.TB, options ParserOptions, link Link, frames ...[]byte) *Batch {
	t.Helper()
	burst, batch := &Burst{Link: link}, &Batch{}
	for _, frame := range frames {
		burst.Add(frame, uint32(len(frame)))
	}
	parser, err := NewParser(options)
	if err != nil {
		t.Fatal(err)
	}
	hasher, err := NewHasher(HasherOptions{Vector: options.Vector})
	if err != nil {
		t.Fatal(err)
	}
	parser.Parse(burst, batch)
	hasher.Hash(batch)
	return batch
}

func eachVector(t *testing.T, test func(t *testing.T, vector string)) {
	t.Helper()
	for _, level := range simd.Supported() {
		t.Run(level.String(), func(t *testing.T) { test(t, level.String()) })
	}
}

// randomFrame is mostly well formed, with the fields that steer a parser near their edges.
func randomFrame(r *rand.Rand) []byte {
	noise := func(n int) []byte {
		b := make([]byte, n)
		for i := range b {
			b[i] = byte(r.Uint32())
		}
		return b
	}
	oneOf := func(values ...byte) byte { return values[r.IntN(len(values))] }
	frame := noise(12)
	for r.IntN(3) == 0 {
		frame = append(frame, [][]byte{{0x81, 0, 0, 5}, {0x81, 0, 0x45, 0}, {0x88, 0xA8, 0x60, 1}}[r.IntN(3)]...)
	}
	body, proto := noise(r.IntN(90)), oneOf(6, 6, 6, 17, 17, 17, 1, 58, 132, 44, 0, 47, 50)
	if len(body) > 12 {
		body[12] = oneOf(0x50, 0x50, 0x80, 0x60, 0xF0, 0x20)
	}
	if r.IntN(5) == 0 {
		for range oneOf(1, 1, 1, 2, 3, MaxHeaders, MaxHeaders+1) {
			header := append([]byte{proto, oneOf(0, 0, 0, 0, 0, 0, 1), 0, oneOf(0, 0, 0, 0, 0, 0, 0, 1, 8)}, noise(4)...)
			body, proto = slices.Concat(header, noise(8*int(header[1])), body), oneOf(0, 43, 44, 60, 60, 60)
		}
	}
	claimed := byte(max(0, len(body)+[]int{0, 0, 0, 0, -1, -6, -30, 9, -99}[r.IntN(9)]))
	// What announces the IP header: mostly an EtherType.
	announce := func(ppp byte, etherType ...byte) []byte {
		switch r.IntN(12) {
		case 0:
			return append(frame, 0x88, 0x47, 0, 0, oneOf(1, 1, 0xFF, 0xFE), 9)
		case 1:
			return append(frame, 0x88, 0x47, 0x45, 0, 0, 9, 0, 0, oneOf(0, 1, 0xFF), 9)
		case 2:
			return append(frame, 0x88, 0x64, 0x11, 0, 0, 1, 0, 99, 0, oneOf(ppp, ppp, 0x21, 0xC0))
		case 3:
			return append(frame, 8, 6)
		}
		return append(frame, etherType...)
	}
	if r.IntN(2) == 0 {
		h := noise(20)
		h[0], h[2], h[3], h[9] = oneOf(0x45, 0x45, 0x45, 0x45, 0x46, 0x44, 0x65), oneOf(0, 0, 0, 5), oneOf(claimed+20, claimed+20, claimed), proto
		h[6], h[7] = oneOf(0, 0x40, 0x40, 0x20, 1), oneOf(0, 0, 0, 0, 0, 1)
		h[12] = oneOf(h[12], h[12], 8, 0x81, 0x86, 0x88)
		frame = append(announce(0x21, 8, 0), h...)
	} else {
		h := noise(40)
		h[0], h[4], h[5], h[6] = oneOf(0x60, 0x6F, 0x60, 0x45), oneOf(0, 0, 0, 5), claimed, proto
		h[8], h[24], h[12] = oneOf(h[8], 0x20, 0x2A), oneOf(h[24], 0x20, 0x2A), oneOf(h[12], h[12], 8, 0x86)
		frame = append(announce(0x57, 0x86, 0xDD), h...)
	}
	frame = append(frame, body...)
	if r.IntN(4) == 0 {
		frame = frame[:r.IntN(len(frame)+1)]
	}
	return frame
}
