package collector_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var phase = flag.Duration("phase", 2*time.Second, "how long each part of the incident lasts")

// The incident has five phases. Web traffic and a backup go on throughout, the second has an NTP
// reflection, and the fourth a SYN flood.
const (
	phases                      = 5
	backup, reflected, flooded  = "198.51.100.10", "192.0.2.80", "192.0.2.25"
	hostileLabel, hostileSystem = `<img src=x onerror="window.pwned=1">`, `=Six</text><img src=x>`
)

type incident struct {
	lab    *rig.Lab
	url    string // the collector's, from outside the lab
	agents []*rig.Process
	bytes  map[string]float64 // by destination, as sent
}

// startIncident has a live agent at each end of a link, so that every packet is seen twice.
func startIncident(t *testing.T) *incident {
	names := rig.FileWith(t, "Prefix;Name\r\n192.0.2.0/24;Servers\r\n"+backup+";Backup\r\n192.0.2.25;Mail\r\n2001:db8::/32;"+hostileLabel)
	systems := testbed.MMDB(t, map[string]testbed.MMDBValue{
		"198.51.100.0/24": testbed.MMDBSystem(64496, "Example Hosting"), "203.0.113.0/24": testbed.MMDBSystem(64500, "Example Broadband"),
		"192.0.2.0/24": testbed.MMDBSystem(64511, "Ours"), "2001:db8::/32": testbed.MMDBSystem(64501, hostileSystem),
	})
	in := &incident{lab: rig.NewLab(t, 1), bytes: map[string]float64{}}
	c := in.lab.Collector(t.TempDir(), "--sflow-listen", "127.0.0.1:0", "--names", names, "--asn-db", systems, "--watch", "ntp=udp src port 123", "--watch", `"syn"=flags = syn`,
		"--protect", "192.0.2.0/24", "--max-pps", "3k", "--event-hold", "10m")
	in.url = in.lab.Expose(c.URL)
	for name, link := range map[string]string{"edge": "wire", "core": "tap"} {
		in.agents = append(in.agents, in.lab.Agent("--name", name, "--input", "packet:"+link, "--epoch", "1s", "--rate", "100", "--collector", c.Bus, "--metrics", "127.0.0.1:0"))
	}
	return in
}

func (in *incident) frame(r *rand.Rand, src, dst string, transport gopacket.SerializableLayer, payload int) []byte {
	proto := map[bool]layers.IPProtocol{true: layers.IPProtocolTCP, false: layers.IPProtocolUDP}[transport.LayerType() == layers.LayerTypeTCP]
	link := &layers.Ethernet{SrcMAC: []byte{2, 0, 0, 0, 0, 1}, DstMAC: []byte{2, 0, 0, 0, 0, 2}, EthernetType: layers.EthernetTypeIPv4}
	ip := gopacket.SerializableLayer(&layers.IPv4{Version: 4, TTL: 60, Id: uint16(r.Uint32()), Protocol: proto, SrcIP: net.ParseIP(src), DstIP: net.ParseIP(dst)})
	if net.ParseIP(src).To4() == nil {
		link.EthernetType, ip = layers.EthernetTypeIPv6, &layers.IPv6{Version: 6, NextHeader: proto, SrcIP: net.ParseIP(src), DstIP: net.ParseIP(dst)}
	}
	body, out := make([]byte, payload), gopacket.NewSerializeBuffer()
	copy(body, fmt.Sprint(r.Uint64()))
	testbed.Check(gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true}, link, ip, transport, gopacket.Payload(body)))
	in.bytes[dst] += float64(len(out.Bytes()))
	return out.Bytes()
}

// play returns when the two attacks began.
func (in *incident) play() (reflection, flood time.Time) {
	const tick = 50 * time.Millisecond
	r, start := rand.New(rand.NewPCG(17, 1)), time.Now()
	segment := func(from, to int) *layers.TCP {
		return &layers.TCP{SrcPort: layers.TCPPort(from), DstPort: layers.TCPPort(to), Seq: r.Uint32(), ACK: true}
	}
	for at := time.Duration(0); at < phases**phase; at += tick {
		var frames [][]byte
		repeat := func(count int, frame func() []byte) {
			for range count {
				frames = append(frames, frame())
			}
		}
		repeat(35+r.IntN(10), func() []byte { return in.frame(r, backup, "192.0.2.10", segment(50000, 873), 1460) })
		repeat(6, func() []byte { return in.frame(r, "2001:db8::1", "2001:db8::2", segment(443, 40000), 1200) })
		for range 20 + r.IntN(20) {
			client, server, port := fmt.Sprint("198.51.100.", 20+r.IntN(1+r.IntN(60))), fmt.Sprint("192.0.2.", 80+r.IntN(1+r.IntN(4))), 40000+r.IntN(20)
			frames = append(frames, in.frame(r, server, client, segment(443, port), 300+r.IntN(1100)), in.frame(r, client, server, segment(port, 443), 20))
		}
		switch int(at / *phase) {
		case 1:
			repeat(380+r.IntN(40), func() []byte {
				return in.frame(r, fmt.Sprint("203.0.113.", 1+r.IntN(200)), reflected, &layers.UDP{SrcPort: 123, DstPort: 4444}, 440)
			})
		case 3:
			repeat(380+r.IntN(40), func() []byte {
				syn := segment(1024+r.IntN(60000), 25)
				syn.SYN, syn.ACK = true, false
				return in.frame(r, fmt.Sprintf("10.%d.%d.%d", r.IntN(256), r.IntN(256), r.IntN(256)), flooded, syn, 0)
			})
		}
		time.Sleep(time.Until(start.Add(at)))
		in.lab.Send("wire", frames, 0)
	}
	return start.Add(*phase), start.Add(3 * *phase)
}
