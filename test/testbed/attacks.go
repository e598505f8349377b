package testbed

import (
	"bufio"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Attacker makes frames for one victim, with gopacket and so without the assumptions of package synth.
type Attacker struct {
	*rand.Rand
	Network netip.Prefix
	Victim  netip.Addr
	outside netip.Addr
	pending [][]byte // fragments
}

// Attack is a source of frames, with what an event should say of it.
type Attack struct {
	Kind, Victim string
	Frame        func() []byte
}

// NewAttacker uses the ranges for documentation and benchmarks.
func NewAttacker(r *rand.Rand, ipv6 bool) *Attacker {
	if ipv6 {
		return &Attacker{Rand: r, Network: netip.MustParsePrefix("2001:db8:1::/48"), Victim: netip.MustParseAddr("2001:db8:1::80"), outside: netip.MustParseAddr("3fff::")}
	}
	return &Attacker{Rand: r, Network: netip.MustParsePrefix("192.0.2.0/24"), Victim: netip.MustParseAddr("192.0.2.80"), outside: netip.MustParseAddr("198.18.0.0")}
}

// stranger is one of so many hosts. Attackers and clients lie among one another.
func (a *Attacker) stranger(hosts int) netip.Addr {
	b, number := a.outside.AsSlice(), uint32(a.IntN(hosts))*2654435761>>15
	b[1] |= byte(number >> 16)
	binary.BigEndian.PutUint16(b[2:], uint16(number))
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

func (a *Attacker) neighbour() netip.Addr {
	b := a.Victim.AsSlice()
	if b[len(b)-1] = byte(a.Uint32()); len(b) > 4 {
		b[7] = byte(a.Uint32())
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

func (a *Attacker) port() int { return 32768 + a.IntN(28000) }

func (a *Attacker) body(header gopacket.SerializableLayer, length int) []byte {
	payload, out := make([]byte, length), gopacket.NewSerializeBuffer()
	copy(payload, binary.BigEndian.AppendUint64(nil, a.Uint64()))
	Check(gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true}, header, gopacket.Payload(payload)))
	return out.Bytes()
}

// frames cuts a body into fragments if it is too long.
func (a *Attacker) frames(src, dst netip.Addr, proto layers.IPProtocol, body []byte) (frames [][]byte) {
	const room = 1440
	id := a.Uint32()
	for offset := 0; offset < len(body); offset += room {
		link := &layers.Ethernet{SrcMAC: []byte{2, 0, 0, 0, 0, 1}, DstMAC: []byte{2, 0, 0, 0, 0, 2}, EthernetType: layers.EthernetTypeIPv6}
		stack, more := []gopacket.SerializableLayer{link, &layers.IPv6{Version: 6, HopLimit: 60, NextHeader: proto, SrcIP: src.AsSlice(), DstIP: dst.AsSlice()}}, offset+room < len(body)
		if src.Is4() {
			ip := &layers.IPv4{Version: 4, TTL: 60, Id: uint16(id), Protocol: proto, SrcIP: src.AsSlice(), DstIP: dst.AsSlice(), FragOffset: uint16(offset / 8)}
			if link.EthernetType, stack[1] = layers.EthernetTypeIPv4, ip; more {
				ip.Flags = layers.IPv4MoreFragments
			}
		} else if len(body) > room {
			stack = append(stack[:1], &layers.IPv6{Version: 6, HopLimit: 60, NextHeader: layers.IPProtocolIPv6Fragment, SrcIP: src.AsSlice(), DstIP: dst.AsSlice()},
				&layers.IPv6Fragment{NextHeader: proto, FragmentOffset: uint16(offset / 8), MoreFragments: more, Identification: id})
		}
		out := gopacket.NewSerializeBuffer()
		Check(gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true}, append(stack, gopacket.Payload(body[offset:min(len(body), offset+room)]))...))
		frames = append(frames, out.Bytes())
	}
	return frames
}

func (a *Attacker) tcp(src, dst netip.Addr, port int, syn bool, length int) []byte {
	segment := &layers.TCP{SrcPort: layers.TCPPort(a.port()), DstPort: layers.TCPPort(port), Seq: a.Uint32(), SYN: syn, ACK: !syn, PSH: length > 0}
	return a.frames(src, dst, layers.IPProtocolTCP, a.body(segment, length))[0]
}

func (a *Attacker) udp(src, dst netip.Addr, from, to, length int) (frame []byte) {
	if len(a.pending) == 0 || length < 1500 {
		a.pending = a.frames(src, dst, layers.IPProtocolUDP, a.body(&layers.UDP{SrcPort: layers.UDPPort(from), DstPort: layers.UDPPort(to)}, length))
	}
	frame, a.pending = a.pending[0], a.pending[1:]
	return frame
}

func (a *Attacker) ping(src netip.Addr, length int) []byte {
	if src.Is4() {
		return a.frames(src, a.Victim, layers.IPProtocolICMPv4, a.body(&layers.ICMPv4{TypeCode: 8 << 8}, length))[0]
	}
	return a.frames(src, a.Victim, layers.IPProtocolICMPv6, a.body(&layers.ICMPv6{TypeCode: 128 << 8}, length))[0]
}

// Ordinary is what a web server receives: TCP and QUIC, with a few new connections, answers of DNS and pings.
func (a *Attacker) Ordinary() []byte {
	switch client, kind := a.stranger(3000), a.IntN(100); {
	case kind < 3:
		return a.tcp(client, a.Victim, 443, true, 0)
	case kind < 5:
		return a.udp(client, a.Victim, 53, a.port(), 60+a.IntN(200))
	case kind < 6:
		return a.ping(client, 56)
	case kind < 35:
		return a.udp(client, a.Victim, a.port(), 443, 30+a.IntN(1200))
	default:
		return a.tcp(client, a.Victim, 443, false, a.IntN(2)*a.IntN(1400))
	}
}

// Attacks has one of each kind.
func (a *Attacker) Attacks() []Attack {
	victim, network := a.Victim.String(), a.Network.String()
	return []Attack{
		{"SYN flood", victim, func() []byte { return a.tcp(a.stranger(1<<17), a.Victim, 443, true, 0) }},
		{"NTP reflection", victim, func() []byte { return a.udp(a.stranger(1000), a.Victim, 123, a.port(), 440) }},
		{"DNS reflection", victim, func() []byte { return a.udp(a.stranger(1000), a.Victim, 53, a.port(), 4000) }},
		{"fragments", victim, func() []byte { return a.udp(a.stranger(1<<17), a.Victim, a.port(), a.port(), 2000) }},
		{"ICMP flood", victim, func() []byte { return a.ping(a.stranger(1<<17), 1000) }},
		{"UDP flood", victim, func() []byte { return a.udp(a.stranger(1<<17), a.Victim, a.port(), a.port(), 20+a.IntN(1300)) }},
		{"carpet bombing", network, func() []byte { return a.udp(a.stranger(1000), a.neighbour(), 1900, a.port(), 300) }},
		{"scan", network, func() []byte { return a.tcp(a.outside.Next(), a.neighbour(), 23, true, 0) }},
	}
}

// WriteCapture writes frames, in order, to a file that lasts as long as the test.
func WriteCapture(t testing.TB, count int, frame func(i int) (time.Time, []byte)) string {
	const snapLength = 160
	file := Must(os.Create(filepath.Join(t.TempDir(), "tap.pcap")))
	buffer := bufio.NewWriter(file)
	w := pcapgo.NewWriter(buffer)
	Check(w.WriteFileHeader(snapLength, layers.LinkTypeEthernet))
	for i := range count {
		at, data := frame(i)
		Check(w.WritePacket(gopacket.CaptureInfo{Timestamp: at, Length: len(data), CaptureLength: min(len(data), snapLength)}, data[:min(len(data), snapLength)]))
	}
	Check(buffer.Flush())
	Check(file.Close())
	return file.Name()
}
