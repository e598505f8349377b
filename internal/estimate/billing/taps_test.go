package billing

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// network is some taps, and a full count of what they are sent.
type network struct {
	*rand.Rand
	profile report.Profile
	taps    []*testbed.Tap
	flows   map[packet.Key]report.Count
	hosts   map[string]report.Count // what each received
}

func newNetwork(taps int, seed uint64, options dataplane.Options) *network {
	n := &network{Rand: rand.New(rand.NewPCG(seed, 7)), profile: options.Profile, flows: map[packet.Key]report.Count{}, hosts: map[string]report.Count{}}
	for tap := range taps {
		options.Agent, options.SamplerSeed = fmt.Sprint("tap", tap), seed*8+uint64(tap)
		n.taps = append(n.taps, testbed.NewTap(options, 2*tap)) // even hops have no tag
	}
	return n
}

func (n *network) keyTo(host int) packet.Key {
	return packet.Key{Src: testbed.Nth("100.0.0.0", n.IntN(1<<24)), Dst: testbed.Nth("10.0.0.0", host), Proto: 6, SrcPort: uint16(n.Uint32()), DstPort: 22 + uint16(n.IntN(2))}
}

// send takes a bit for each tap on the path, and returns the flow's size.
func (n *network) send(key packet.Key, packets int, path int) (count report.Count) {
	for range packets {
		p, bytes := synth.Packet{Key: key, Serial: n.Uint64(), Length: 60 + n.IntN(1400)}, uint64(0)
		for i, tap := range n.taps {
			if path>>i&1 != 0 {
				bytes = tap.See(&p)
			}
		}
		count.Add(report.Count{Packets: 1, Bytes: bytes})
	}
	name := key.Dst.IP().String()
	total := n.hosts[name]
	total.Add(count)
	n.hosts[name] = total
	return count
}

// finish passes the epoch's records and usage through their stored forms.
func (n *network) finish() (*sum.Traffic, *record.Table, Usage) {
	epoch := reconcile.NewEpoch(n.profile, len(n.taps))
	for _, tap := range n.taps {
		testbed.Check(epoch.Add(tap.Seal(began)))
	}
	view, decoded := epoch.View(), new(usage.Table)
	table, archive := view.Table(record.Flows), record.NewArchive(packet.FiveTuple, 1<<24)
	testbed.Check(archive.Add(table))
	testbed.Check(decoded.Decode(view.Usage().Encode()))
	asked := request(byHost)
	asked.Top = 100_000
	records := func(want record.Want) (*record.Set, error) { return archive.Set(0, math.MaxInt64, want) }
	return &sum.Traffic{Records: records}, table, testbed.Must(Of(usage.SetOf(decoded), asked))
}

func accounting() dataplane.Options {
	options := dataplane.DefaultOptions()
	options.Accounting = &dataplane.Accounting{List: testbed.Accounts("10.0.0.0/16")}
	return options
}

func onlyHost(name string) traffic.Filter {
	return traffic.Filter{Dst: traffic.Networks{netip.MustParsePrefix(name + "/32")}}
}

func TestQuietHostsKeepEveryFlowBesideAFlood(t *testing.T) {
	const hosts, mostFlows, flood, victim = 1000, 50, 1_000_000, 5000
	for taps := 1; taps <= 2; taps++ {
		n, all := newNetwork(taps, 1, accounting()), 1<<taps-1
		for turn := range hosts * mostFlows {
			for range flood / (hosts * mostFlows) {
				n.send(n.keyTo(victim), 1, all)
			}
			key := n.keyTo(turn % hosts)
			n.flows[key] = n.send(key, 1+n.IntN(4), 1+n.IntN(all))
		}
		records, table, used := n.finish()
		found := 0
		for _, r := range table.Records {
			if want, isQuiet := n.flows[r.Key]; isQuiet && (usage.Amounts{Packets: r.Packets, Bytes: r.Bytes}) == usage.Exactly(want) {
				found++
			}
		}
		if found != len(n.flows) || len(used.Usage) != hosts+1 {
			t.Errorf("%d taps: %d of %d flows are on record with exact counts, and %d hosts", taps, found, len(n.flows), len(used.Usage))
		}
		for i, row := range used.Usage {
			want := interval.Exactly(float64(n.hosts[row.Name].Bytes))
			if row.In.Bytes != want && (taps == 1 || i > 0 || row.In.Bytes.Value != want.Value || row.In.Bytes.High > 1.001*want.Value) {
				t.Fatalf("%d taps: %s has %v, want %v", taps, row.Name, row.In.Bytes, want)
			}
		}
		quiet := testbed.Must(records.Top(traffic.Selection{Top: 100, By: "packets", Group: "flow", Filter: onlyHost("10.0.0.7")}))
		if len(quiet.Top) != mostFlows || *quiet.Unseen != 0 || quiet.Total.Packets != interval.Exactly(float64(n.hosts["10.0.0.7"].Packets)) {
			t.Errorf("%d taps: a quiet host has %d flows, %v packets and %v unseen", taps, len(quiet.Top), quiet.Total.Packets, *quiet.Unseen)
		}
		if flooded := testbed.Must(records.Total(traffic.Selection{Filter: onlyHost(used.Usage[0].Name)})); *flooded.Unseen == 0 || flooded.Packets.Value != flood {
			t.Errorf("%d taps: the victim has %v packets and %v unseen", taps, flooded.Packets, *flooded.Unseen)
		}
	}
}

// score holds estimates to their truths.
type score struct {
	count, held, exact, estimated, truth, width float64
}

func (s *score) add(e interval.Estimate, truth uint64) {
	s.count, s.estimated, s.truth, s.width = s.count+1, s.estimated+e.Value, s.truth+float64(truth), s.width+e.High-e.Low
	if e.Low <= float64(truth) && float64(truth) <= e.High {
		s.held++
	}
	if e.Low == e.High {
		s.exact++
	}
}

func (s *score) String() string {
	return fmt.Sprintf("%.1f%% held, %.0f%% exact, bias %+.2f%%, width %.0f%%", 100*s.held/s.count, 100*s.exact/s.count, 100*(s.estimated/s.truth-1), 100*s.width/s.truth)
}

// Hosts have more flows than fit, of which a few are large. Usage, top and a part of each host must all be right.
func TestBusyHostsCountOnceWhateverTheirPaths(t *testing.T) {
	const hosts, seeds = 30, 8
	for _, c := range []struct {
		name      string
		taps      int
		paths     []int
		isExact   bool
		mostWidth float64
	}{
		{"one tap", 1, []int{1}, true, 0},
		{"side by side", 3, []int{1, 2, 4}, true, 0},
		{"in a row", 2, []int{3}, false, 0.15},
		{"one sees a part", 2, []int{1, 3}, false, 0.15},
		{"any path", 3, []int{1, 2, 3, 4, 6, 7}, false, 0.6},
	} {
		var whole, part score
		for seed := range uint64(seeds) {
			options := accounting()
			options.Profile.Slots, options.Rate, options.Accounting.Flows = 1024, 100, 1000
			n, toSSH := newNetwork(c.taps, seed, options), map[string]uint64{}
			for range 4000 {
				key := n.keyTo(n.IntN(hosts))
				count := n.send(key, int(min(1/math.Pow(n.Float64(), 0.8), 2000)), c.paths[n.IntN(len(c.paths))])
				if key.DstPort == 22 {
					toSSH[key.Dst.IP().String()] += count.Bytes
				}
			}
			records, _, used := n.finish()
			top := map[string]sum.Flow{}
			for _, row := range testbed.Must(records.Top(traffic.Selection{Top: hosts, By: "bytes", Group: "dst"})).Top {
				top[row.Dst] = row
			}
			for _, row := range used.Usage {
				whole.add(row.In.Bytes, n.hosts[row.Name].Bytes)
				if other := top[row.Name]; math.Abs(other.Bytes.Value/row.In.Bytes.Value-1) > 1e-4 || math.Abs(other.Packets.Value-row.In.Packets.Value) > 1 {
					t.Errorf("%s: %s has %v and %v in top, and %+v in usage", c.name, row.Name, other.Packets, other.Bytes, row.In)
				}
				filter := onlyHost(row.Name)
				filter.DstPort = traffic.Numbers{{22, 22}}
				part.add(testbed.Must(records.Total(traffic.Selection{Filter: filter})).Bytes, toSSH[row.Name])
			}
		}
		t.Logf("%s: usage %v; one port %v", c.name, &whole, &part)
		if whole.held < 0.93*whole.count || c.isExact != (whole.exact == whole.count) || whole.width > c.mostWidth*whole.truth || math.Abs(whole.estimated/whole.truth-1) > 0.02 {
			t.Errorf("%s: usage is %v", c.name, &whole)
		}
		if part.held < 0.93*part.count || math.Abs(part.estimated/part.truth-1) > 0.04 {
			t.Errorf("%s: one port is %v", c.name, &part)
		}
	}
}
