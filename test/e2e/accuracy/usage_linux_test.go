package accuracy_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/billing"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const hostedRules = `table ip usage {
	set received { type ipv4_addr; flags dynamic; }
	set sent { type ipv4_addr; flags dynamic; }
	chain in { type filter hook prerouting priority 0; iifname "inside" ip daddr 10.0.0.0/22 add @received { ip daddr counter }; }
	chain out { type filter hook postrouting priority 0; oifname "inside" ip saddr 10.0.0.0/22 add @sent { ip saddr counter }; }
}`

// hosting is a kernel with all the addresses of a /22, and one that is the rest of the world.
type hosting struct{ hosts, world *rig.Lab }

func newHosting(t *testing.T) hosting {
	testbed.Need(t, "nft")
	h := hosting{rig.NewHost(t), rig.NewHost(t)}
	h.hosts.Run("ip link add inside type veth peer name outside netns " + h.world.Name)
	for lab, end := range map[*rig.Lab][2]string{h.hosts: {"inside", "192.0.2.1/24"}, h.world: {"outside", "192.0.2.2/24"}} {
		lab.Run("ethtool -K " + end[0] + " tso off gso off gro off")
		lab.Run("ip addr add " + end[1] + " dev " + end[0])
		lab.Run("ip link set " + end[0] + " gso_max_segs 1 up") // or else nftables counts segments before they are cut
	}
	h.hosts.Run("ip route add local 10.0.0.0/22 dev lo")
	h.world.Run("ip route add 10.0.0.0/22 via 192.0.2.1")
	h.hosts.Run("nft -f " + rig.FileWith(t, hostedRules))
	return h
}

// talk has each host serve a download of its own size over TCP, and refuse a datagram.
func (h hosting) talk(hosts int) {
	var listener net.Listener
	h.hosts.Inside(func() { listener = testbed.Must(new(net.ListenConfig).Listen(context.Background(), "tcp4", ":8080")) })
	defer listener.Close()
	go func() {
		for served := range hosts {
			conn := testbed.Must(listener.Accept())
			testbed.Must(conn.Write(make([]byte, 1+served*37%9000)))
			testbed.Check(conn.Close())
		}
	}()
	h.world.Inside(func() {
		for host := range hosts {
			addr := testbed.Nth("10.0.0.1", host).IP()
			download := testbed.Must(net.DialTCP("tcp4", nil, net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, 8080))))
			testbed.Must(io.Copy(io.Discard, download))
			testbed.Check(download.Close())
			datagram := testbed.Must(net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 9))))
			testbed.Must(datagram.Write(make([]byte, host)))
			testbed.Check(datagram.Close())
			time.Sleep(time.Millisecond) // so that epochs end in the midst of it
		}
	})
}

// counters are nftables' own, with the Ethernet headers that it leaves out.
func (h hosting) counters(set string) map[string]size {
	var listing struct {
		Nftables []struct {
			Set struct {
				Elem []struct {
					Elem struct {
						Val     string
						Counter struct{ Packets, Bytes float64 }
					}
				}
			}
		}
	}
	testbed.Check(json.Unmarshal([]byte(h.hosts.Run("nft -j list set ip usage "+set)), &listing))
	sizes := map[string]size{}
	for _, host := range listing.Nftables[1].Set.Elem {
		counter := host.Elem.Counter
		sizes[host.Elem.Val] = size{counter.Packets, counter.Bytes + 14*counter.Packets}
	}
	return sizes
}

func TestUsageEqualsTheKernelsCounters(t *testing.T) {
	t.Parallel()
	const hosts = 1000
	h := newHosting(t)
	c := h.world.Collector(t.TempDir(), "--listen", "192.0.2.2:4747", "--insecure")
	start := func(lab *rig.Lab, name string) *rig.Process {
		return lab.Agent("--name", name, "--input", "packet:"+name, "--collector", "192.0.2.2:4747", "--epoch", "1s", "--account", "10.0.0.0/22", "--account-flows", "8192")
	}
	agents := []*rig.Process{start(h.hosts, "inside"), start(h.world, "outside")}
	h.talk(hosts)
	var received map[string]size
	rig.Eventually(t, "the last acknowledgements", func() bool {
		time.Sleep(300 * time.Millisecond)
		before := received
		received = h.counters("received")
		return maps.Equal(before, received)
	})
	sent := h.counters("sent")
	for _, agent := range agents {
		agent.Stop().Result()
	}

	ask := func(flags ...string) []billing.Row {
		args := append([]string{rig.Program, "query", "usage", "--url", c.URL, "--format", "json"}, flags...)
		got := rig.Decode[query.Usage](t, h.world.Start(args...).Result())
		if len(got.Usage) != hosts || len(received) != hosts {
			t.Fatalf("%v has %d hosts, and nftables %d: %+v", flags, len(got.Usage), len(received), got.Meta)
		}
		return got.Usage
	}
	isExact := func(side billing.Side, want size) bool {
		return side.Packets == interval.Exactly(want.packets) && side.Bytes == interval.Exactly(want.bytes)
	}
	for _, agent := range []string{"inside", "outside"} {
		for _, row := range ask("--agent", agent) {
			if !isExact(row.In, received[row.Name]) || !isExact(row.Out, sent[row.Name]) {
				t.Fatalf("%s has %+v, and nftables %v and %v", agent, row, received[row.Name], sent[row.Name])
			}
		}
	}

	// A packet that passes both taps just as an epoch ends can be in two epochs.
	var equal, missed, bytes, least, wanted float64
	for _, row := range ask() {
		in, out := received[row.Name].bytes, sent[row.Name].bytes
		bytes += row.In.Bytes.Value + row.Out.Bytes.Value
		least += row.In.Bytes.Low + row.Out.Bytes.Low
		wanted += in + out
		switch {
		case row.In.Bytes.Value == in && row.Out.Bytes.Value == out:
			equal++
		case !covers(row.In.Bytes, in, 0) || !covers(row.Out.Bytes, out, 0):
			missed++
		}
	}
	result := fmt.Sprintf("over both taps %v hosts are equal and %v intervals miss; the bytes are off by %+.2f%%, and their lower bounds by %+.2f%%",
		equal, missed, 100*(bytes/wanted-1), 100*(least/wanted-1))
	t.Log(result)
	if equal < 0.8*hosts || missed > 0.05*hosts || math.Abs(bytes/wanted-1) > 0.05 || least > 0.99*bytes || least < 0.9*wanted {
		t.Error(result)
	}
}
