package accuracy_test

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

type size struct{ packets, bytes float64 }

// wire is what gopacket counts in a capture of the real packets.
type wire struct {
	size
	flows       map[traffic.FlowKey]size
	first, last time.Time
}

func wireOf(path string, from time.Time) wire {
	file := testbed.Must(os.Open(path))
	defer file.Close()
	reader, w := testbed.Must(pcapgo.NewReader(file)), wire{flows: map[traffic.FlowKey]size{}}
	for frame, info, err := reader.ReadPacketData(); err == nil; frame, info, err = reader.ReadPacketData() {
		decoded := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
		if decoded.NetworkLayer() == nil || info.Timestamp.Before(from) {
			continue
		}
		src, dst := decoded.NetworkLayer().NetworkFlow().Endpoints()
		key := traffic.FlowKey{Src: netip.MustParseAddr(src.String()).String(), Dst: netip.MustParseAddr(dst.String()).String()}
		switch transport := decoded.TransportLayer().(type) {
		case *layers.TCP:
			key.Proto, key.SrcPort, key.DstPort = 6, uint16(transport.SrcPort), uint16(transport.DstPort)
		case *layers.UDP:
			key.Proto, key.SrcPort, key.DstPort = 17, uint16(transport.SrcPort), uint16(transport.DstPort)
		}
		length := float64(info.Length)
		w.size, w.first, w.last = size{w.packets + 1, w.bytes + length}, cmp.Or(w.first, info.Timestamp), info.Timestamp
		if key.Proto != 0 {
			w.flows[key] = size{w.flows[key].packets + 1, w.flows[key].bytes + length}
		}
	}
	return w
}

// situation is a row of the table in docs/accuracy.md.
type situation struct {
	name     string
	wire     wire
	summary  func(flags ...string) query.Summary
	disagree bool     // the taps do not agree on what a packet is
	noted    []string // what the notes must say
	doubled  bool     // it cannot be right, and must say so
}

func analysis(t *testing.T, args ...string) func(...string) query.Summary {
	return func(flags ...string) query.Summary {
		return rig.Ask[query.Summary](t, slices.Concat([]string{"analyze"}, args, flags)...)
	}
}

func covers(e interval.Estimate, truth, slack float64) bool {
	return e.Low <= truth*(1+slack) && truth*(1-slack) <= e.High
}

// withinChance is for twice the interval, which one answer in 10,000 misses.
func withinChance(e interval.Estimate, truth float64) bool {
	return 2*e.Low-e.Value <= truth && truth <= 2*e.High-e.Value
}

// check holds the answer to the wire: the totals, and every flow with 0.2% of the bytes or packets.
func (s situation) check(t *testing.T) {
	t.Helper()
	// The slack is for the one interval in twenty that misses, and for each link's own neighbour discovery.
	const tolerance, slack, large = 0.03, 0.02, 0.002
	got := s.summary("--top", "100")
	off := func(e interval.Estimate, truth float64) float64 { return e.Value/truth - 1 }
	// Notes name files, whose folder is named after the test: "NAT" must not be found there.
	notes, worst, found, sampled := strings.ReplaceAll(strings.Join(got.Notes, "\n"), t.Name(), ""), 0.0, 0, 0
	for _, flow := range got.Top {
		truth := s.wire.flows[flow.FlowKey]
		if s.doubled || truth.bytes < large*s.wire.bytes && truth.packets < large*s.wire.packets {
			continue
		}
		found, worst = found+1, max(worst, math.Abs(off(flow.Bytes, truth.bytes)))
		if math.Abs(off(flow.Bytes, truth.bytes)) <= tolerance && covers(flow.Packets, truth.packets, tolerance) &&
			(s.disagree || math.Abs(off(flow.Packets, truth.packets)) <= tolerance) {
			continue
		}
		// The kernels pick the ports, so now and then two flows lose their slots, and are sized from samples.
		if sampled++; sampled > 2 || !withinChance(flow.Bytes, truth.bytes) || !withinChance(flow.Packets, truth.packets) {
			t.Errorf("%s: %+v has %+v", s.name, flow, truth)
		}
	}
	t.Logf("%s: bytes %+.1f%%, packets %+.1f%% (%+.1f%% to %+.1f%%), worst of %d large flows %.1f%%", s.name, 100*off(got.DeduplicatedBytes, s.wire.bytes),
		100*off(got.Packets, s.wire.packets), 100*(got.Packets.Low/s.wire.packets-1), 100*(got.Packets.High/s.wire.packets-1), found, 100*worst)
	if !s.doubled && (found < 20 || math.Abs(off(got.DeduplicatedBytes, s.wire.bytes)) > tolerance || !s.disagree && math.Abs(off(got.Packets, s.wire.packets)) > tolerance) ||
		!covers(got.Packets, s.wire.packets, slack) || !covers(got.DeduplicatedBytes, s.wire.bytes, slack) {
		t.Errorf("%s: %+v come out as %+v packets and %+v bytes", s.name, s.wire.size, got.Packets, got.DeduplicatedBytes)
	}
	for _, words := range s.noted {
		if !strings.Contains(notes, words) {
			t.Errorf("%s: the notes lack %q:\n%s", s.name, words, notes)
		}
	}
	for _, words := range []string{"NAT", "--decap", "clock", "rewrites", "seen twice"} {
		if strings.Contains(notes, words) && !strings.Contains(strings.Join(s.noted, ""), words) {
			t.Errorf("%s: a false alarm:\n%s", s.name, notes)
		}
	}
}

// checkThin is check for a link that has far more flows than slots, as a busy one does.
func (s situation) checkThin(t *testing.T) {
	t.Helper()
	const seeds = 20
	var bytes float64
	held := 0
	for seed := range seeds {
		got := s.summary("--slots", "256", "--rate", "100", "--seed", fmt.Sprint(seed), "--sampler-seed", fmt.Sprint(seed))
		if bytes += got.DeduplicatedBytes.Value / seeds; covers(got.DeduplicatedBytes, s.wire.bytes, 0.005) && covers(got.Packets, s.wire.packets, 0.005) {
			held++
		}
	}
	if t.Logf("%s, with 256 slots: bytes %+.1f%% on average, and the intervals hold in %d of %d", s.name, 100*(bytes/s.wire.bytes-1), held, seeds); held < 15 || math.Abs(bytes/s.wire.bytes-1) > 0.06 {
		t.Error("that is not good enough")
	}
}

func (n *network) findings(args ...string) (all []string) {
	for _, tap := range rig.Ask[query.Agents](n.t, append([]string{"analyze", "--query", "agents"}, args...)...).Agents {
		all = append(all, filepath.Base(tap.Agent)+":"+strings.Join(tap.Findings, "+"))
	}
	return all
}

func (n *network) expectFindings(want string, args ...string) {
	n.t.Helper()
	if got := strings.Join(n.findings(args...), " "); got != want {
		n.t.Errorf("the taps are found to be %s, want %s", got, want)
	}
}

func TestRealKernelsWithMirrorsShortCapturesAndWrongClocks(t *testing.T) {
	n := newNetwork(t)
	n.bridge()
	taps := n.threeTaps(2000)
	everywhere, span, upper := n.capture("any", n.near, "any", 256), n.capture("span", n.near, n.span(), 256), n.capture("upper", n.server, "upper", 2000)
	short := []string{n.capture("64", n.client, "right", 64), n.capture("96", n.near, "right", 96), taps[2]}
	n.run()
	rig.Background(t)
	whole, bond := wireOf(taps[1], time.Time{}), filepath.Join(n.directory, "bond.pcap")
	rig.Run(t, "mergecap", "-F", "pcap", "-w", bond, taps[2], upper)

	twice := []string{"seen twice"}
	for _, s := range []situation{
		{name: "three clean taps", summary: analysis(t, taps...)},
		{name: "tcpdump -i any", summary: analysis(t, everywhere), noted: twice},
		{name: "a two-way SPAN", summary: analysis(t, span), noted: twice},
		{name: "a link and its upper device", summary: analysis(t, bond), noted: twice},
		{name: "tcpdump -i any between two taps", summary: analysis(t, taps[0], everywhere, taps[2]), noted: twice},
		{name: "snap lengths of 64, 96 and full", summary: analysis(t, short...), noted: []string{"short capture", "64.pcap"}},
	} {
		s.wire = whole
		s.check(t)
		s.checkThin(t)
	}
	n.expectFindings("64.pcap:short_capture any.pcap:sees_twice client.pcap:", everywhere, taps[0], short[0])

	for _, late := range []string{"0.2", "2"} {
		shifted := filepath.Join(n.directory, "late.pcap")
		rig.Run(t, "editcap", "-F", "pcap", "-t", late, taps[2], shifted)
		from := whole.last.Add(-time.Second).Truncate(100 * time.Millisecond)
		situation{
			name: "a clock " + late + " s off", wire: wireOf(taps[1], from), doubled: true, noted: []string{"clock", "late.pcap", "NTP"},
			summary: analysis(t, taps[0], taps[1], shifted, "--epoch", "100ms", "--from", from.Format(time.RFC3339Nano)),
		}.check(t)
		situation{name: "that, over the whole capture", wire: whole, summary: analysis(t, taps[0], taps[1], shifted)}.check(t)
	}
}

func TestRealKernelsWithOffloads(t *testing.T) {
	n := newNetwork(t)
	n.client.Run("ethtool -K right tso on gso on gro on")
	n.server.Run("ethtool -K left tso on gso on gro on")
	c := rig.AwaitCollector(n.near.Start(rig.Program, "collector", "--data", t.TempDir(), "--listen", "0.0.0.0:4747", "--http", "127.0.0.1:0", "--insecure"))
	agents := []*rig.Process{
		n.client.Agent("--name", "client", "--input", "packet:right", "--collector", n.manage(n.client, 1)+":4747", "--epoch", "1s"),
		n.server.Agent("--name", "server", "--input", "packet:left", "--collector", n.manage(n.server, 2)+":4747", "--epoch", "1s"),
	}
	taps := n.threeTaps(256)
	n.run()
	for _, agent := range agents {
		if result := agent.Stop().AgentResult(); result.Dropped > 0 {
			t.Fatalf("an agent dropped frames: %+v", result)
		}
	}
	rig.Background(t)

	whole := wireOf(taps[1], time.Time{})
	if atClient := wireOf(taps[0], time.Time{}); atClient.packets > 0.8*whole.packets {
		t.Fatalf("the offloads hardly merge: %v frames for %v packets", atClient.packets, whole.packets)
	}
	live := func(flags ...string) query.Summary { return n.near.Summary(c, flags...) }
	for i, s := range []situation{
		{name: "TSO and GRO at the hosts", summary: analysis(t, taps...)},
		{name: "the same, with only the hosts' taps", summary: analysis(t, taps[0], taps[2])},
		{name: "live agents on those hosts", summary: live},
	} {
		s.wire, s.disagree, s.noted = whole, true, []string{"offloads", "client", "server", "ethtool"}
		if s.check(t); i < 2 {
			s.checkThin(t)
		}
	}
	n.expectFindings("client.pcap:offloads middle.pcap: server.pcap:offloads", taps...)
	if table := n.near.Run(rig.Program + " query agents --url " + c.URL); strings.Count(table, "offloads") != 2 {
		t.Errorf("the collector says:\n%s", table)
	}
}

func TestRealKernelsWithASmallerMTU(t *testing.T) {
	n := newNetwork(t)
	n.near.Run("ip link set right mtu 1280")
	n.far.Run("ip link set left mtu 1280")
	taps := n.threeTaps(256)
	n.run()
	rig.Background(t)
	// Over IPv6 the client fragments for itself, so every tap sees those fragments.
	whole := wireOf(taps[0], time.Time{})
	maps.DeleteFunc(whole.flows, func(key traffic.FlowKey, s size) bool {
		return key.Proto == 17 && strings.Contains(key.Src, ":") && s.bytes > 1300*s.packets
	})
	s := situation{name: "an MTU of 1,280 in the middle", wire: whole, summary: analysis(t, taps...), disagree: true, noted: []string{"fragmented", "middle.pcap"}}
	s.check(t)
	s.checkThin(t)
	for _, flow := range s.summary("--top", "100").Top {
		if flow.Proto == 17 && flow.DstPort == 0 && !strings.Contains(flow.Src, ":") {
			t.Errorf("later fragments are listed: %+v", flow)
		}
	}
}

func TestRealKernelsWithATunnel(t *testing.T) {
	n := newNetwork(t)
	n.tunnel()
	taps := n.threeTaps(128)
	n.run()
	rig.Background(t)
	whole := wireOf(taps[0], time.Time{})
	s := situation{name: "VXLAN with --decap, at 128 bytes", wire: whole, summary: analysis(t, append(taps, "--decap")...)}
	s.check(t)
	s.checkThin(t)
	situation{name: "VXLAN without --decap", wire: whole, summary: analysis(t, taps...), doubled: true, noted: []string{"--decap", "middle.pcap", "client.pcap"}}.check(t)
	situation{name: "the tunnel alone", wire: wireOf(taps[1], time.Time{}), summary: analysis(t, taps[1]), doubled: true}.check(t)
	n.expectFindings("client.pcap: middle.pcap:tunnels", taps[:2]...)
}

func TestRealKernelsWithNAT(t *testing.T) {
	n := newNetwork(t)
	n.translate()
	taps, router := n.threeTaps(256), n.capture("any", n.near, "any", 256)
	n.run()
	rig.Background(t)
	whole := wireOf(taps[0], time.Time{})
	situation{name: "NAT between taps", wire: whole, summary: analysis(t, taps...), doubled: true, noted: []string{"NAT", "client.pcap", "middle.pcap"}}.check(t)
	situation{name: "the same, with 1,024 slots", wire: whole, summary: analysis(t, append(taps, "--slots", "1024")...), doubled: true, noted: []string{"NAT"}}.check(t)
	situation{name: "tcpdump -i any on that router", wire: whole, summary: analysis(t, router), doubled: true, noted: []string{"NAT", "any.pcap"}}.check(t)
	situation{name: "both taps behind it", wire: wireOf(taps[1], time.Time{}), summary: analysis(t, taps[1:]...)}.check(t)
}
