package filter_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/analyze"
	"github.com/sketchtap/sketchtap/internal/query/filter"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/test/testbed"
)

type dice struct{ *rand.Rand }

func (d dice) pick(choices ...string) string { return choices[d.IntN(len(choices))] }

var (
	hosts4 = []string{"10.0.0.1", "10.0.1.2", "10.9.0.1", "192.0.2.1", "192.0.2.200"}
	hosts6 = []string{"2001:db8::1", "2001:db8::2", "2001:db8:1::1", "fd00::1"}
)

func (d dice) frame(tagged bool) []byte {
	isIPv6, ports := d.IntN(3) == 0, []uint16{0, 22, 53, 80, 443, 1000}
	proto := []layers.IPProtocol{6, 6, 17, 17, 1, 58, 47, 132, 50}[d.IntN(9)]
	body := make([]byte, 40+d.IntN(400))
	for _, at := range []int{0, 2} {
		port := ports[d.IntN(len(ports))]
		body[at], body[at+1], body[12] = byte(port>>8), byte(port), 5<<4
	}
	body[13] = byte(d.IntN(32)) // TCP's flags
	kind, ip := layers.EthernetTypeIPv4, gopacket.SerializableLayer(&layers.IPv4{Version: 4, TTL: 9, Protocol: proto, SrcIP: net.ParseIP(d.pick(hosts4...)), DstIP: net.ParseIP(d.pick(hosts4...))})
	if isIPv6 {
		kind, ip = layers.EthernetTypeIPv6, &layers.IPv6{Version: 6, NextHeader: proto, SrcIP: net.ParseIP(d.pick(hosts6...)), DstIP: net.ParseIP(d.pick(hosts6...))}
	}
	link := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: kind}
	stack, out := []gopacket.SerializableLayer{link}, gopacket.NewSerializeBuffer()
	if tagged {
		link.EthernetType, stack = layers.EthernetTypeDot1Q, append(stack, &layers.Dot1Q{VLANIdentifier: uint16(1 + d.IntN(2)), Priority: 3, Type: kind})
	}
	testbed.Check(gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true}, append(stack, ip, gopacket.Payload(body))...))
	return out.Bytes()
}

func (d dice) primitive() string {
	end := d.pick("", "", "src ", "dst ", "src or dst ", "src and dst ")
	values := func(choices ...string) string { // later ones take the first's qualifiers
		one := func() string { return d.pick(choices...) }
		return d.pick(one(), one(), one()+" or "+one(), one()+" and not "+one(), "("+one()+" or "+one()+")")
	}
	return d.pick(
		d.pick("ip", "ip6", "tcp", "udp", "icmp", "icmp6", "sctp", "esp"),
		d.pick("", "ip ")+end+"host "+values(hosts4...), d.pick("", "ip6 ")+end+"host "+values(hosts6...), d.pick("src ", "dst ")+values(hosts4...),
		end+"net "+values("10.0.0.0/8", "10.0.0.0/23", "10", "10.9", "192.0.2.128/25", "2001:db8::/48", "fd00::/8"), end+"net 10.0.0.0 mask 255.255.0.0",
		d.pick("", "tcp ", "udp ")+end+"port "+values("0", "22", "53", "80", "443"), d.pick("", "tcp ")+end+"portrange "+values("20-53", "80-999", "443-1000"),
		"tcp[tcpflags] "+d.flagsTest(), d.pick("tcp[13] "+d.flagsTest(), "(ip6[6] = 6 and ip6[53] "+d.flagsTest()+")", "ip[6:2] & 0x3fff != 0", "ip6[6] = 44"),
		d.pick("", "ip ", "ip6 ")+"proto "+d.pick("6", "47", "58", `\udp`), d.pick("less ", "greater ", "len > ", "len <= ", "len != ")+fmt.Sprint(70+d.IntN(400)))
}

func (d dice) flagsTest() string {
	return d.pick("& tcp-syn != 0", "& (tcp-syn|tcp-ack) = tcp-syn", "&0x14==16", "& (tcp-fin|tcp-push) != (tcp-fin|tcp-push)", "!= 2")
}

func (d dice) expression(depth int) string {
	text := ""
	for i := range 1 + d.IntN(3) {
		if i > 0 {
			text += d.pick(" and ", " or ", " && ", " || ")
		}
		if text += d.pick("", "", "", "not ", "! "); depth > 0 && d.IntN(3) == 0 {
			text += "(" + d.expression(depth-1) + ")"
		} else {
			text += d.primitive()
		}
	}
	return text
}

func tcpdump(t *testing.T, path, text string) (packets, size float64) {
	var complaint strings.Builder
	command := exec.CommandContext(t.Context(), "tcpdump", "-O", "-r", "-", "-w", "-", text)
	command.Stdin, command.Stderr = bytes.NewReader(testbed.Must(os.ReadFile(path))), &complaint
	picked, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %s", text, complaint.String())
	}
	for reader := testbed.Must(pcapgo.NewReader(bytes.NewReader(picked))); ; {
		_, info, err := reader.ReadPacketData()
		if err != nil {
			return packets, size
		}
		packets, size = packets+1, size+float64(info.Length)
	}
}

// In tcpdump "vlan" changes how the rest is read, so it stands first, as its manual advises.
func TestRandomFiltersPickWhatTcpdumpPicks(t *testing.T) {
	testbed.Need(t, "tcpdump")
	const frames = 600
	d := dice{rand.New(rand.NewPCG(17, 4))}
	for _, tagged := range []bool{false, true} {
		var capture bytes.Buffer
		writer, path := pcapgo.NewWriter(&capture), filepath.Join(t.TempDir(), "a.pcap")
		testbed.Check(writer.WriteFileHeader(1500, layers.LinkTypeEthernet))
		for range frames {
			frame := d.frame(tagged)
			testbed.Check(writer.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0), CaptureLength: len(frame), Length: len(frame)}, frame))
		}
		testbed.Check(os.WriteFile(path, capture.Bytes(), 0o600))
		config := analyze.Config{Files: []string{path}, Exact: true, Details: true, Measure: dataplane.DefaultOptions(), Scopes: []query.Scope{query.Everything}}
		backend, telling := testbed.Must(analyze.Run(t.Context(), config, slog.Default())), 0
		counted := sum.Traffic{Records: func(want record.Want) (*record.Set, error) {
			return backend.Records(t.Context(), query.Everything, want)
		}}
		for range 200 {
			text := d.expression(2)
			if tagged {
				text = d.pick("vlan", "vlan 1", "vlan 2") + " and (" + text + ")"
			}
			x, mistake := filter.Parse(text)
			if mistake != nil {
				t.Fatalf("%s: %v", text, mistake)
			}
			total, err := counted.Total(traffic.Selection{Filter: traffic.Filter{Expression: x}})
			packets, size := total.Packets, total.Bytes
			wantPackets, wantSize := tcpdump(t, path, text)
			if err != nil || packets.Value != wantPackets || size.Value != wantSize {
				t.Errorf("%s picks %v packets of %v bytes, and in tcpdump %v of %v (%v)", text, packets.Value, size.Value, wantPackets, wantSize, err)
			}
			if wantPackets > 0 && wantPackets < frames {
				telling++
			}
		}
		if telling < 120 {
			t.Errorf("only %d filters pick some packets and not others", telling)
		}
	}
}
