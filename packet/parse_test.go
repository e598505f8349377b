package packet

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"
)

type frameCase struct {
	name  string
	link  Link
	frame []byte
	want  string
}

const (
	tcp4     = "10.0.0.1:1000 > 10.0.0.2:443 proto 6"
	udp4     = "10.0.0.1:1000 > 10.0.0.2:443 proto 17"
	tcp6     = "[2001:db8::1]:1000 > [2001:db8::2]:443 proto 6"
	portless = "10.0.0.1:0 > 10.0.0.2:0 proto 6"
)

func with(frame []byte, at int, values ...byte) []byte {
	frame = slices.Clone(frame)
	copy(frame[at:], values)
	return frame
}

func frameCases() []frameCase {
	plain := build(ethernet(etherIPv4), ipv4(protoTCP), tcp(), payload)
	inner4, inner6 := raw(plain[14:]...), raw(build(ipv6(protoTCP), tcp(), payload)...)
	options := ipv4(protoUDP)
	options.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
	tags := func(n int) []byte {
		return build(ethernet(etherVLAN), raw(bytes.Repeat([]byte{0, 1, 0x81, 0}, n-1)...), raw(0, 1, 8, 0), inner4)
	}
	extensions := raw(protoRouting, 0, 1, 4, 0, 0, 0, 0, protoDestOptions, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, protoTCP, 0, 1, 4, 0, 0, 0, 0)
	return slices.Concat([]frameCase{
		{"tcp", Ethernet, plain, tcp4},
		{"IPv4 options", Ethernet, build(ethernet(etherIPv4), options, udp(), payload), udp4},
		{"sctp", Ethernet, with(plain, 23, protoSCTP), "10.0.0.1:1000 > 10.0.0.2:443 proto 132"},
		{"icmp has no ports", Ethernet, with(plain, 23, protoICMP), "10.0.0.1:0 > 10.0.0.2:0 proto 1"},
		{"first fragment", Ethernet, with(plain, 20, 0x20, 0), tcp4},
		{"a later fragment has no ports", Ethernet, with(plain, 20, 0, 185), portless},
		{"zero length from TSO", Ethernet, with(plain, 16, 0, 0), tcp4},
		{"cut inside TCP, behind the ports", Ethernet, tags(1)[:18+20+6], tcp4},
		{"cut inside the ports", Ethernet, plain[:14+20+3], portless},
		{"padding is not a transport header", Ethernet, with(plain, 16, 0, 20), portless},
		{"802.1ad and 802.1Q", Ethernet, build(ethernet(etherQinQ), raw(0, 1, 0x81, 0, 0, 2, 8, 0), inner4), tcp4},
		{"0x9100", Ethernet, build(ethernet(etherOldQinQ), raw(0, 1, 0x81, 0, 0, 2, 0x86, 0xDD), inner6), tcp6},
		{"the most tags", Ethernet, tags(MaxHeaders), tcp4},
		{"too many tags", Ethernet, tags(MaxHeaders + 1), "malformed"},
		{"mpls", Ethernet, build(ethernet(etherMPLS), &layers.MPLS{Label: 1}, &layers.MPLS{Label: 2, StackBottom: true}, inner6), tcp6},
		{"pseudowire", Ethernet, build(ethernet(etherMPLS), &layers.MPLS{Label: 2, StackBottom: true}, raw(0, 0, 0, 0), raw(plain...)), tcp4},
		{"pppoe", Ethernet, build(ethernet(etherPPPoE), &layers.PPPoE{Version: 1, Type: 1}, &layers.PPP{PPPType: layers.PPPTypeIPv4}, inner4), tcp4},
		{"pppoe control", Ethernet, build(ethernet(etherPPPoE), &layers.PPPoE{Version: 1, Type: 1}, raw(0xC0, 0x21, 9)), "not IP"},
		{"snap", Ethernet, append(with(plain[:14], 12, 0, 68), append([]byte{0xAA, 0xAA, 3, 0, 0, 0, 8, 0}, inner4...)...), tcp4},
		{"IPv6 extension headers", Ethernet, build(ethernet(etherIPv6), ipv6(protoHopByHop), extensions, tcp()), tcp6},
		{"IPv6 first fragment", Ethernet, build(ethernet(etherIPv6), ipv6(protoFragment), raw(protoTCP, 0, 0, 1, 0, 0, 0, 9), tcp()), tcp6},
		{
			"IPv6 later fragment", Ethernet, build(ethernet(etherIPv6), ipv6(protoFragment), raw(protoTCP, 0, 5, 0, 0, 0, 0, 9), tcp()),
			"[2001:db8::1]:0 > [2001:db8::2]:0 proto 6",
		},
		{
			"AH is the protocol", Ethernet, build(ethernet(etherIPv6), ipv6(51), raw(protoTCP, 0, 0, 0, 0, 0, 0, 9), tcp()),
			"[2001:db8::1]:0 > [2001:db8::2]:0 proto 51",
		},
		{"arp", Ethernet, build(ethernet(0x0806), payload), "not IP"},
		{"runt", Ethernet, plain[:9], "malformed"},
		{"empty", Ethernet, nil, "malformed"},
		{"cut inside IP", Ethernet, plain[:30], "malformed"},
		{"wrong version", Ethernet, with(plain, 14, 0x55), "malformed"},
		{"header length below 20", Ethernet, with(plain, 14, 0x44), "malformed"},
		{"total length below the header's", Ethernet, with(plain, 16, 0, 19), "malformed"},
		{"raw IPv6", RawIP, inner6, tcp6},
		{"loopback, little-endian", Loopback, build(raw(2, 0, 0, 0), inner4), tcp4},
		{"loopback, big-endian macOS", Loopback, build(raw(0, 0, 0, 30), inner6), tcp6},
		{"sll", LinuxSLL, build(raw(with(make([]byte, 16), 14, 8)...), inner4), tcp4},
		{"sll2", LinuxSLL2, build(raw(with(make([]byte, 20), 0, 8)...), inner4), tcp4},
		{"unknown link", OtherLink, plain, "not IP"},
	}, linkCases(), shimCases())
}

func describe(batch *Batch) string {
	switch {
	case batch.IsIP(0) && batch.IPBytes == batch.Bytes:
		return batch.Key(0).String()
	case batch.Flow[0]&batch.Pair[0]&batch.Identity[0] != NoHash || batch.IPBytes != 0:
		return "half skipped"
	case batch.NonIP == 1:
		return "not IP"
	}
	return "malformed"
}

func TestParse(t *testing.T) {
	eachVector(t, func(t *testing.T, vector string) {
		for _, c := range frameCases() {
			if got := describe(measure(t, ParserOptions{Vector: vector}, c.link, c.frame)); got != c.want {
				t.Errorf("%s: got %s, want %s", c.name, got, c.want)
			}
		}
	})
}

func TestIdentityIgnoresWhatHopsChange(t *testing.T) {
	tcpFrame := build(ethernet(etherIPv4), ipv4(protoTCP), tcp(), payload)
	udpFrame := build(ethernet(etherIPv6), ipv6(protoUDP), udp(), payload)
	short := build(ethernet(etherIPv4), ipv4(protoUDP), udp(), raw(1))
	for _, c := range []struct {
		name          string
		before, after []byte
		same          bool
	}{
		{"MACs", tcpFrame, with(tcpFrame, 4, 9, 9, 9, 9), true},
		{"VLAN", tcpFrame, build(ethernet(etherVLAN), raw(0, 9, 8, 0), raw(tcpFrame[14:]...)), true},
		{"DSCP and ECN", tcpFrame, with(tcpFrame, 15, 0xFF), true},
		{"TTL", tcpFrame, with(tcpFrame, 22, 3), true},
		{"IP checksum", tcpFrame, with(tcpFrame, 24, 1, 2), true},
		{"TCP checksum", tcpFrame, with(tcpFrame, 50, 1, 2), true},
		{"padding", short, with(short, 43, 1, 2, 3, 4, 5, 6, 7, 8, 9), true},
		{"traffic class and flow label", udpFrame, with(udpFrame, 14, 0x6F, 0xFF, 1, 2), true},
		{"hop limit", udpFrame, with(udpFrame, 21, 3), true},
		{"UDP checksum", udpFrame, with(udpFrame, 60, 1, 2), true},
		{"IP id", tcpFrame, with(tcpFrame, 19, 8), false},
		{"IP length", tcpFrame, with(tcpFrame, 16, 1), false},
		{"fragment offset", with(tcpFrame, 21, 1), with(tcpFrame, 21, 2), false},
		{"sequence number", tcpFrame, with(tcpFrame, 41, 99), false},
		{"acknowledgement number", tcpFrame, with(tcpFrame, 45, 99), false},
		{"eighth byte of TCP payload", tcpFrame, with(tcpFrame, 54+7, 0), false},
		{"sixteenth byte of UDP payload", udpFrame, with(udpFrame, 62+15, 0), false},
	} {
		batch := measure(t, ParserOptions{}, Ethernet, c.before, c.after)
		if same := batch.Identity[0] == batch.Identity[1]; same != c.same || batch.Flow[0] != batch.Flow[1] {
			t.Errorf("%s: same identity is %v, want %v, and the flow must stay", c.name, same, c.same)
		}
	}
}
