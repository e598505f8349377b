package dataplane_test

import (
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/fair"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func accounting(flows, hosts int, prefixes ...string) dataplane.Options {
	options := dataplane.DefaultOptions()
	options.Profile.Slots = 16
	options.Accounting = &dataplane.Accounting{List: testbed.Accounts(prefixes...), Flows: flows, Hosts: hosts}
	return options
}

// fullCount is a plain count of one direction.
type fullCount struct {
	hosts map[packet.Addr]report.Count
	flows map[packet.Addr]map[packet.Key]report.Count
}

func newFullCount() fullCount {
	return fullCount{map[packet.Addr]report.Count{}, map[packet.Addr]map[packet.Key]report.Count{}}
}

// hostOf does without the product's search.
func hostOf(list report.AccountList, addr *packet.Addr) (host packet.Addr, accounted bool) {
	for _, account := range list {
		if account.Prefix.Contains(addr.IP()) {
			return netip.PrefixFrom(addr.IP(), account.HostBits).Masked().Addr().As16(), true
		}
	}
	return host, false
}

func (f fullCount) add(host packet.Addr, key packet.Key, bytes uint64) {
	plus := func(c report.Count) report.Count { return report.Count{Packets: c.Packets + 1, Bytes: c.Bytes + bytes} }
	if f.flows[host] == nil {
		f.flows[host] = map[packet.Key]report.Count{}
	}
	f.hosts[host], f.flows[host][key] = plus(f.hosts[host]), plus(f.flows[host][key])
}

func (f fullCount) check(t *rapid.T, list report.AccountList, d report.Direction, ledger *report.Ledger, room int) {
	kept := map[packet.Addr]int{}
	for _, flow := range ledger.Flows {
		host, _ := hostOf(list, d.Own(&flow.Key))
		kept[host]++
		if flow.Count != f.flows[host][flow.Key] {
			t.Fatalf("%v has %+v, want %+v", flow.Key, flow.Count, f.flows[host][flow.Key])
		}
	}
	var wanted []int
	for _, flows := range f.flows {
		wanted = append(wanted, len(flows))
	}
	share, unlisted := fair.Share(wanted, room), maps.Clone(f.hosts)
	for _, host := range ledger.Hosts {
		flows := len(f.flows[host.Addr])
		if host.Count != f.hosts[host.Addr] || host.Level == 0 && kept[host.Addr] != flows || host.Level > 0 && 9*flows <= 8*share {
			t.Fatalf("%v has %+v and %d flows, want %+v and %d, where a fair share is %d", host.Addr.IP(), host, kept[host.Addr], f.hosts[host.Addr], flows, share)
		}
		delete(unlisted, host.Addr)
	}
	rest := make([]report.Count, len(list))
	for host, count := range unlisted {
		rest[list.Find(host.IP())].Add(count)
	}
	if !slices.Equal(ledger.Rest, rest) {
		t.Fatalf("the rest is %v, want %v", ledger.Rest, rest)
	}
}

func TestAccountsAreExactAndFair(t *testing.T) {
	prefixes := []string{"10.0.0.0/22", "10.0.5.64/28", "10.0.5.3/32", "10.1.0.0/16", "64.0.0.0/6", "0.0.0.0/24", "2001:db8::/58", "2001:db8:1::/48"}
	starts := [][]string{{"10.0.3.200", "10.0.5.0", "10.0.255.200", "63.255.255.200", "0.0.0.0", "192.0.2.1"}, {"2001:db8::7", "2001:db8:0:ffd0::1", "2001:db9::"}}
	rapid.Check(t, func(t *rapid.T) {
		room := rapid.IntRange(64, 250).Draw(t, "flows")
		options := accounting(room, rapid.IntRange(64, 300).Draw(t, "hosts"), rapid.SliceOfN(rapid.SampledFrom(prefixes), 1, 5).Draw(t, "prefixes")...)
		options.Vector = rapid.SampledFrom(simd.Supported()).Draw(t, "vector").String()
		list, r := options.Accounts(), rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		queues := []*testbed.Tap{testbed.NewTap(options, 0), testbed.NewTap(options, 0)}[:rapid.IntRange(1, 2).Draw(t, "queues")]
		spread := rapid.IntRange(1, 120).Draw(t, "spread")
		for range 2 { // the second epoch finds the first one's tables
			truth := [2]fullCount{newFullCount(), newFullCount()}
			for serial := range uint64(700) {
				family := starts[r.IntN(2)]
				pick := func() packet.Addr { return testbed.Nth(family[r.IntN(len(family))], r.IntN(1+r.IntN(spread))) }
				p := synth.Packet{Key: packet.Key{Src: pick(), Dst: pick(), Proto: 17, SrcPort: uint16(r.IntN(3))}, Serial: serial, Length: 60 + r.IntN(1400)}
				bytes := queues[r.IntN(len(queues))].See(&p)
				for d := range truth {
					if host, accounted := hostOf(list, report.Direction(d).Own(&p.Key)); accounted {
						truth[d].add(host, p.Key, bytes)
					}
				}
			}
			all := report.New(options.Profile)
			for _, queue := range queues {
				own := queue.Seal(time.Unix(0, 0))
				if kept := len(own.Taps[0].Accounts.Ledgers[report.In].Flows); 2*kept > 3*room {
					t.Fatalf("%d flows are kept in room for %d", kept, room)
				}
				testbed.Check(all.Append(own))
			}
			accounts := testbed.Must(report.Unmarshal(testbed.Must(all.Marshal()))).Taps[0].Accounts
			for d := range truth {
				truth[d].check(t, list, report.Direction(d), &accounts.Ledgers[d], room)
				truth[d].check(t, list, report.Direction(d), &accounts.Trimmed(100, 50).Ledgers[d], 50)
			}
		}
	})
}

func TestKeptFlowsStandForTheOthersWithoutBias(t *testing.T) {
	const hosts, flows, epochs = 40, 12, 300
	tap := testbed.NewTap(accounting(64, 64, "10.0.0.0/24"), 0)
	var sum, squares float64
	for epoch := range epochs {
		for i := range hosts * flows {
			tap.See(&synth.Packet{Key: packet.Key{Src: testbed.Nth("100.0.0.0", epoch<<10+i), Dst: testbed.Nth("10.0.0.0", i%hosts), Proto: 17}, Length: 60})
		}
		ledger, estimate := tap.Seal(time.Unix(0, 0)).Taps[0].Accounts.Ledgers[report.In], 0.0
		for _, flow := range ledger.Flows {
			estimate += math.Exp2(float64(ledger.Hosts[flow.Key.Dst[15]].Level))
		}
		sum, squares = sum+estimate, squares+estimate*estimate
	}
	mean := sum / epochs
	if deviation := math.Sqrt((squares/epochs - mean*mean) / epochs); math.Abs(mean-hosts*flows) > 3.5*deviation || deviation > 10 {
		t.Errorf("%d flows are taken for %.1f, give or take %.1f", hosts*flows, mean, deviation)
	}
}

func TestAHostsCountsGoBeyondOneWord(t *testing.T) {
	const bursts, length = 20_000, 60_000
	meter := testbed.Must(dataplane.NewMeter(accounting(64, 64, "10.0.0.0/24")))
	var burst packet.Burst
	for host, wire := range slices.Repeat([]uint32{length, 60}, packet.MaxBurst/2) {
		frame, _ := (&synth.Packet{Key: packet.Key{Src: testbed.Nth("192.0.2.1", 0), Dst: testbed.Nth("10.0.0.1", host%2), Proto: 17}, Length: 46}).AppendFrame(nil, 0, 60)
		burst.Add(frame, wire)
	}
	for epoch := range 2 {
		for range bursts {
			meter.Measure(&burst)
		}
		const packets = bursts * packet.MaxBurst / 2
		want := []report.HostCount{
			{Addr: testbed.Nth("10.0.0.1", 0), Count: report.Count{Packets: packets, Bytes: packets * length}},
			{Addr: testbed.Nth("10.0.0.1", 1), Count: report.Count{Packets: packets, Bytes: packets * 60}},
		}
		if got := meter.Seal(time.Unix(0, 0)).Taps[0].Accounts.Ledgers[report.In].Hosts; !reflect.DeepEqual(got, want) {
			t.Errorf("epoch %d has %+v, want %+v", epoch, got, want)
		}
	}
}

func TestAScanCannotPushAnIPv6CustomerOutOfTheTable(t *testing.T) {
	tap := testbed.NewTap(accounting(64, 64, "2001:db8::/32"), 0)
	customer, outside := testbed.Nth("2001:db8:ffff::", 0), testbed.Nth("3fff::1", 0)
	tap.See(&synth.Packet{Key: packet.Key{Src: customer, Dst: outside, Proto: 17}, Length: 60})
	tap.Seal(time.Unix(0, 0))
	for i := range 1000 {
		tap.See(&synth.Packet{Key: packet.Key{Src: outside, Dst: testbed.Nth("2001:db8::", i), Proto: 17}, Length: 60})
	}
	tap.See(&synth.Packet{Key: packet.Key{Src: outside, Dst: customer, Proto: 17}, Length: 60})
	in := tap.Seal(time.Unix(10, 0)).Taps[0].Accounts.Ledgers[report.In]
	if last := in.Hosts[len(in.Hosts)-1]; last.Addr != customer || last.Packets != 1 || in.Rest[0].Packets != 1000-63 {
		t.Errorf("the last host is %+v, and the rest %+v", last, in.Rest)
	}
}
