package accuracy_test

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var lossyFor = flag.Duration("lossy-for", 8*time.Second, "how long the router drops packets")

const callLength = 200

// calls are UDP flows over IPv4 and IPv6. The server answers every fourth datagram.
type calls struct {
	conns  []net.Conn
	serial uint64
}

func (n *network) openCalls() *calls {
	for _, network := range []string{"udp4", "udp6"} {
		var server net.PacketConn
		n.server.Inside(func() {
			server = testbed.Must(new(net.ListenConfig).ListenPacket(n.t.Context(), network, ":"+datagramPort))
		})
		n.t.Cleanup(func() { _ = server.Close() })
		go func() {
			for b := make([]byte, callLength); ; {
				if _, from, err := server.ReadFrom(b); err != nil {
					return
				} else if b[8]%4 == 0 {
					_, _ = server.WriteTo(b[:32], from)
				}
			}
		}()
	}
	c := new(calls)
	for i := range 41 {
		conn := testbed.Must(n.client.Dial("udp", net.JoinHostPort([]string{server4, server6}[i%2], datagramPort)))
		n.t.Cleanup(func() { _ = conn.Close() })
		c.conns = append(c.conns, conn)
	}
	return c
}

// talk sends 100 datagrams in a burst every 20 ms, and returns on the edge of a second.
func (c *calls) talk(length time.Duration) (end time.Time) {
	end = time.Now().Add(length).Round(time.Second)
	for next := time.Now(); next.Before(end); next = next.Add(20 * time.Millisecond) {
		time.Sleep(time.Until(next))
		for range 100 {
			datagram := noise(callLength)
			c.serial++
			binary.BigEndian.PutUint64(datagram, c.serial)
			_, _ = c.conns[c.serial%uint64(len(c.conns))].Write(datagram) // the lab loses some
		}
	}
	time.Sleep(time.Until(end))
	return end
}

// exactDelays matches the datagrams of two captures by their serial numbers.
func exactDelays(from, to string) (delays []float64) {
	times := func(path string) map[uint64]time.Time {
		file, seen := testbed.Must(os.Open(path)), map[uint64]time.Time{}
		defer file.Close()
		reader := testbed.Must(pcapgo.NewReader(file))
		for frame, info, err := reader.ReadPacketData(); err == nil; frame, info, err = reader.ReadPacketData() {
			if headers := info.Length - callLength; headers == 42 || headers == 62 {
				seen[binary.BigEndian.Uint64(frame[headers:])] = info.Timestamp
			}
		}
		return seen
	}
	left := times(from)
	for serial, arrived := range times(to) {
		if at, found := left[serial]; found {
			delays = append(delays, arrived.Sub(at).Seconds())
		}
	}
	slices.Sort(delays)
	return delays
}

func findHop(t *testing.T, answer query.Paths, from, to string) paths.Hop {
	t.Helper()
	i := slices.IndexFunc(answer.Hops, func(h paths.Hop) bool { return h.From == from && h.To == to })
	if i < 0 {
		t.Fatalf("no hop from %s to %s in %+v", from, to, answer)
	}
	return answer.Hops[i]
}

func checkDelay(t *testing.T, name string, hop paths.Hop, exact []float64) {
	t.Helper()
	median, p99 := exact[len(exact)/2], exact[len(exact)*99/100]
	if hop.Delay == nil || median < 0.001 || math.Abs(hop.Delay.Median/median-1) > 0.1 || hop.Delay.P99 < 0.9*exact[len(exact)*98/100] || hop.Delay.P99 > 1.1*exact[len(exact)*995/1000] {
		t.Fatalf("%s: a median of %v and a 99th percentile of %v come out as %+v", name, median, p99, hop.Delay)
	}
	t.Logf("%s: median %v for %v, 99th percentile %v for %v, clocks %s %v", name, hop.Delay.Median, median, hop.Delay.P99, p99, hop.Clocks, hop.ClockOffset)
}

func TestRealKernelsLoseDelayAndRerouteWhereLiveAgentsSay(t *testing.T) {
	n := newNetwork(t)
	n.near.Run("ip link add spare type veth peer name spare netns " + n.far.Name)
	script(n.near, "ethtool -K spare "+noOffloads, "ip address add 198.18.0.1/24 dev spare", "ip address add 2001:db8:7::1/64 dev spare nodad", "ip link set spare up")
	script(n.far, "ip address add 198.18.0.2/24 dev spare", "ip address add 2001:db8:7::2/64 dev spare nodad", "ip link set spare up",
		"nft add table inet lab", "nft 'add chain inet lab through { type filter hook forward priority 0; }'",
		"nft add rule inet lab through oifname right numgen random mod 100 == 0 drop",
		"tc qdisc add dev right root tbf rate 20mbit burst 2k limit 1m")
	c := rig.AwaitCollector(n.near.Start(rig.Program, "collector", "--data", t.TempDir(), "--listen", "0.0.0.0:4747", "--http", "127.0.0.1:0", "--insecure"))
	start := func(host *rig.Lab, name, link, collector string) {
		host.Agent("--name", name, "--input", "packet:"+link, "--collector", collector+":4747", "--epoch", "1s")
	}
	start(n.client, "client", "right", n.manage(n.client, 1))
	start(n.near, "main", "right", "127.0.0.1")
	start(n.near, "spare", "spare", "127.0.0.1")
	start(n.server, "server", "left", n.manage(n.server, 2))
	url := n.near.Expose(c.URL)
	ask := func(from, to time.Time, flags ...string) (answer query.Paths) {
		rig.Eventually(t, "every tap's Report", func() bool {
			answer = rig.Ask[query.Paths](t, append([]string{"query", "paths", "--url", url, "--from", from.Format(time.RFC3339), "--to", to.Format(time.RFC3339)}, flags...)...)
			return answer.To.Equal(to)
		})
		return answer
	}

	calls := n.openCalls()
	calls.talk(2 * time.Second) // neighbours become known
	left, arrived := n.capture("main", n.near, "right", 128), n.capture("server", n.server, "left", 128)
	began := calls.talk(time.Second)
	rerouted := calls.talk(*lossyFor)
	script(n.near, "ip route replace 203.0.113.0/24 via 198.18.0.2", "ip route replace 2001:db8:3::/64 via 2001:db8:7::2")
	calls.talk(time.Second)
	for _, p := range n.captures {
		p.Stop()
	}
	swallowed := calls.talk(time.Second)
	script(n.far, "nft add rule inet lab through oifname right drop")
	looped := calls.talk(2 * time.Second)
	script(n.far, "ip route add "+server4+" via 198.18.0.1")
	calls.conns = calls.conns[:1]
	ended := calls.talk(time.Second)

	lossy := ask(began, rerouted)
	hop := findHop(t, lossy, "main", "server")
	if t.Logf("a loss of 1%%: %+v", hop.Loss); hop.Loss.Value < 0.008 || hop.Loss.Value > 0.012 || hop.Loss.Low == 0 || len(lossy.Hops) != 4 ||
		strings.Join(lossy.Paths[0].Taps, " ") != "client main server" || len(lossy.Changes)+len(lossy.Loops) > 0 {
		t.Errorf("%+v", lossy)
	}
	for _, other := range lossy.Hops {
		if (other.From != "main" || other.To != "server") && other.Loss.Low > 0 {
			t.Errorf("loss on another hop: %+v", other)
		}
	}
	flow := lossy.Flows[0]
	if one := rig.Ask[query.OneFlow](t, "query", "flow", "--url", url, "--to", rerouted.Format(time.RFC3339), "--src", flow.Src, "--dst", flow.Dst, "--proto", "udp",
		"--sport", fmt.Sprint(flow.SrcPort), "--dport", datagramPort); strings.Join(one.Path, " ") != "client main server" || one.Agents[1].Agent != "main" {
		t.Errorf("one flow: %+v", one)
	}

	for _, p := range n.captures {
		p.Result()
	}
	exact := exactDelays(left, arrived)
	checkDelay(t, "live agents", hop, exact)
	for _, late := range []string{"0", "0.05", "-0.05"} {
		shifted := filepath.Join(n.directory, "shifted.pcap")
		rig.Run(t, "editcap", "-F", "pcap", "-t", late, arrived, shifted)
		checkDelay(t, "captures with a clock "+late+" s off", findHop(t, rig.Ask[query.Paths](t, "analyze", left, shifted, "--query", "paths"), left, shifted), exact)
	}

	if changes := ask(rerouted, rerouted.Add(2*time.Second)).Changes; len(changes) != 1 || strings.Join(slices.Concat(changes[0].From, changes[0].To), " ") != "client main server client spare server" {
		t.Errorf("the route change gives %+v", changes)
	}
	if hole := ask(swallowed, looped); findHop(t, hole, "spare", "server").Stopped.Sub(swallowed).Abs() > time.Second || !findHop(t, hole, "client", "spare").Stopped.IsZero() {
		t.Errorf("the black hole gives %+v", hole.Hops)
	}
	if loops := ask(looped, ended).Loops; len(loops) != 1 || loops[0].Tap != "spare" || loops[0].Destination != server4 {
		t.Errorf("the loop gives %+v", loops)
	}
}
