package testbed

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// Flood is an attack with the traffic that its victim usually gets.
type Flood struct {
	Name, Kind string
	// Usual is nil where the victim gets nothing else.
	Usual, Frame func() []byte
	// NeedsPackets says that only flags or lengths tell the two apart, and Inseparable that nothing does.
	NeedsPackets, Inseparable bool
	// Varied says that a few hundred packets do not show all of it.
	Varied bool
}

// Tagged puts VLAN tags into a frame.
func Tagged(frame []byte, tags int) []byte {
	return slices.Concat(frame[:12], slices.Repeat([]byte{0x81, 0, 0, 7}, tags), frame[12:])
}

func (a *Attacker) segment(src netip.Addr, from, to int, flags byte, length int) []byte {
	body := a.body(&layers.TCP{SrcPort: layers.TCPPort(from), DstPort: layers.TCPPort(to), Seq: a.Uint32()}, length)
	body[13] = flags
	return a.frames(src, a.Victim, layers.IPProtocolTCP, body)[0]
}

func (a *Attacker) raw(proto, length int) []byte {
	return a.frames(a.spoofed(), a.Victim, layers.IPProtocol(proto), a.body(gopacket.Payload(binary.BigEndian.AppendUint64(nil, a.Uint64())), length))[0]
}

func (a *Attacker) spoofed() netip.Addr { return a.stranger(1 << 17) }

func (a *Attacker) among(numbers ...int) int { return numbers[a.IntN(len(numbers))] }

func (a *Attacker) anyOf(frames ...func() []byte) func() []byte {
	return func() []byte { return frames[a.IntN(len(frames))]() }
}

// fragmented has a queue of its own, so it can be mixed with other traffic.
func (a *Attacker) fragmented(from func() int, length int) func() []byte {
	var pending [][]byte
	return func() []byte {
		if len(pending) == 0 {
			header := &layers.UDP{SrcPort: layers.UDPPort(from()), DstPort: layers.UDPPort(a.port())}
			pending = a.frames(a.stranger(1000), a.Victim, layers.IPProtocolUDP, a.body(header, length))
		}
		frame := pending[0]
		pending = pending[1:]
		return frame
	}
}

// Floods are those whose filters are hard to get right.
func (a *Attacker) Floods() []Flood {
	const syn, rst, psh, ack = 2, 4, 8, 16
	datagram := func(src netip.Addr, from, to, length int) []byte { return a.udp(src, a.Victim, from, to, length) }
	reflected := func(ports ...int) func() []byte {
		return func() []byte { return datagram(a.stranger(1000), a.among(ports...), a.port(), 200+a.IntN(700)) }
	}
	web := a.Ordinary
	game := func() []byte { return datagram(a.stranger(3000), a.port(), 27015, 40+a.IntN(600)) }
	resolver := func() []byte { return datagram(a.stranger(3000), 53, a.port(), 60+a.IntN(400)) }
	tunnels := func() []byte { return a.raw(a.among(47, 50), 100+a.IntN(1000)) }
	syns := func() []byte { return a.segment(a.spoofed(), a.port(), 443, syn, 0) }
	anyPort := func() []byte { return datagram(a.spoofed(), a.port(), 1+a.IntN(65535), 20+a.IntN(1300)) }
	thirty := make([]int, 30)
	for i := range thirty {
		thirty[i] = 2000 + 777*i
	}
	protocols := func() []byte {
		proto := a.IntN(256)
		for a.Victim.Is6() && slices.Contains([]int{0, 43, 44, 60}, proto) { // extension headers
			proto = a.IntN(256)
		}
		return a.raw(proto, 200)
	}
	return []Flood{
		{Name: "unlisted reflectors at the service's port", Kind: "UDP reflection", Usual: game, Frame: func() []byte {
			return datagram(a.stranger(1000), a.among(32414, 32414, 5093), 27015, 100+a.IntN(500))
		}},
		{Name: "ten reflectors", Kind: "UDP reflection", Usual: web, Frame: reflected(19, 53, 111, 123, 137, 161, 389, 1900, 3702, 11211)},
		{Name: "thirty unlisted reflectors", Kind: "UDP reflection", Usual: web, Frame: reflected(thirty...), Varied: true},
		{Name: "DNS at a resolver", Kind: "DNS reflection", Usual: resolver, Frame: a.fragmented(func() int { return 53 }, 4000), NeedsPackets: true},
		{Name: "unlisted, in fragments", Kind: "UDP reflection", Usual: web, Frame: a.fragmented(func() int { return 30718 }, 3000)},
		{Name: "fragments", Kind: "fragments", Usual: game, Frame: a.fragmented(a.port, 4000)},
		{Name: "random protocols", Kind: "IP flood", Usual: a.anyOf(web, web, tunnels), Frame: protocols},
		{Name: "GRE", Kind: "GRE flood", Usual: web, Frame: func() []byte { return a.raw(47, 500) }},
		{Name: "UDP port 0", Kind: "UDP flood", Usual: web, Frame: func() []byte { return datagram(a.spoofed(), 0, 0, 100) }},
		{Name: "TCP port 0", Kind: "SYN flood", Usual: web, Frame: func() []byte { return a.segment(a.spoofed(), 0, 0, syn, 0) }, NeedsPackets: true},
		{Name: "small packets from one port", Kind: "UDP flood", Usual: game, Frame: func() []byte { return datagram(a.spoofed(), 4444, 27015, 8) }},
		{Name: "four vectors", Kind: "NTP reflection", Usual: web, Frame: a.anyOf(reflected(123), reflected(123), reflected(123), syns, anyPort, func() []byte { return a.raw(47, 500) })},
		{Name: "SYN-ACK and RST alone", Kind: "SYN-ACK reflection", Frame: func() []byte {
			return a.segment(a.stranger(1000), a.among(80, 443), a.port(), byte(a.among(syn|ack, syn|ack, syn|ack, syn|ack, rst)), 0)
		}},
		{Name: "three vectors alone", Kind: "SYN flood", Frame: a.anyOf(syns, syns, syns, anyPort, func() []byte { return a.segment(a.spoofed(), a.port(), 443, ack, 0) })},
		{Name: "random flags", Kind: "TCP flood", Usual: web, Frame: func() []byte { return a.segment(a.spoofed(), a.port(), 443, byte(a.IntN(64)), 0) }, NeedsPackets: true, Varied: true},
		{Name: "ACKs at any port", Kind: "TCP flood", Usual: web, Frame: func() []byte { return a.segment(a.spoofed(), a.port(), 1+a.IntN(65535), ack|psh, a.IntN(1400)) }},
		{Name: "one length at the service's port", Kind: "UDP flood", Usual: game, Frame: func() []byte { return datagram(a.spoofed(), a.port(), 27015, 1200) }, NeedsPackets: true},
		{Name: "one length there, and any port", Kind: "UDP flood", Usual: game, NeedsPackets: true,
			Frame: a.anyOf(anyPort, func() []byte { return datagram(a.spoofed(), a.port(), 27015, 1200) })},
		{Name: "six hosts like clients", Kind: "UDP flood", Usual: game, Frame: func() []byte { return datagram(a.stranger(6), a.port(), 27015, 40+a.IntN(600)) }},
		{Name: "a crowd like clients", Kind: "UDP flood", Usual: game, Frame: game, Inseparable: true},
	}
}
