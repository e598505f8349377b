package estimate_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var (
	mixtures = flag.Int("mixtures", 22, "how many TestIntervalsHoldInEveryMixture draws")
	trials   = flag.Int("trials", 30, "the seeds that it gives each")
)

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

// drawWorld takes the layouts in turn, and all else at random.
func drawWorld(number int) *world {
	r := rand.New(rand.NewPCG(uint64(number), 1))
	traffic := map[string]int{}
	kinds := []string{"QUIC", "bulk", "calls", "equal flows", "flood", "heavy tails", "hellos", "swarm"}
	for range 1 + r.IntN(4) {
		traffic[kinds[r.IntN(len(kinds))]] = 3000 + r.IntN(9000)
	}
	layout := sortedKeys(layouts)[number%len(layouts)]
	if needs := map[string]string{"offloads": "bulk", "a smaller MTU": "equal flows", "a firewall": "heavy tails"}[layout]; needs != "" {
		traffic[needs] = 9000
	}
	w := newWorld(layout, []int{10, 30, 100, 1000}[r.IntN(4)], 256<<r.IntN(5), traffic)
	w.epochs, w.options.Sampler = 2+r.IntN(3), []string{"sketchflow", "sketchflow", "stride", "random"}[r.IntN(4)]
	return w
}

var narrowings = map[string]func(packet.Key) packet.Key{
	"flow": packet.FiveTuple.Narrow, "src": packet.Source.Narrow, "dst": packet.Destination.Narrow,
	"port": func(k packet.Key) packet.Key { return packet.Key{Proto: k.Proto, DstPort: k.DstPort} },
}

func (s score) checkSizes(v *sum.Traffic, flows truth) {
	total := flows.total()
	s.check("packets", totalOf(v).Packets, total.packets)
	s.check("bytes", totalOf(v).Bytes, total.bytes)
	for _, group := range sortedKeys(narrowings) {
		groups := flows.grouped(narrowings[group])
		for _, by := range []string{"packets", "bytes"} {
			for _, row := range testbed.Must(v.Top(selection(group, by, 10))).Top {
				s.check("packets of top "+group, row.Packets, groups[row.Key()].packets)
				s.check("bytes of top "+group, row.Bytes, groups[row.Key()].bytes)
			}
		}
	}
	for _, row := range testbed.Must(v.Prefixes(selection("flow", "packets", 0))).Prefixes {
		prefix, packets := netip.MustParsePrefix(row.Prefix), 0.0
		for key, a := range flows {
			if prefix.Contains(key.Src.IP()) {
				packets += a.packets
			}
		}
		s.check("prefixes", row.Packets, packets)
	}
}

func (s score) checkSpread(v *reconcile.View, flows truth, r traffic.Selection, which string) {
	bins, entropy, total := map[uint64]float64{}, 0.0, flows.total().packets
	for _, a := range flows {
		bins[1<<(bits.Len64(uint64(a.packets))-1)]++
		entropy -= a.packets / total * math.Log2(a.packets/total)
	}
	s.check(which+"entropy", testbed.Must(distinct.MeasureEntropy(v, r)).Bits, math.Round(entropy*1e4)/1e4)
	for _, bin := range testbed.Must(distinct.CountSizes(v, r)).Sizes {
		s.check(which+"sizes", bin.Flows, bins[bin.From])
	}
}

func (s score) checkStructure(v *reconcile.View, flows truth) {
	s.check("flows", distinct.CountFlows(v), float64(len(flows)))
	r, picked := selection("", "", 0), maps.Clone(flows)
	s.checkSpread(v, flows, r, "")
	r.Filter.SrcPort = traffic.Numbers{{0, 45000}}
	if maps.DeleteFunc(picked, func(key packet.Key, _ amount) bool { return key.SrcPort > 45000 }); len(picked) > 0 {
		s.checkSpread(v, picked, r, "filtered ")
	}
	peers := [2]map[string]float64{{}, {}}
	for pair := range flows.grouped(packet.Pair.Narrow) {
		peers[0][pair.Src.IP().String()]++
		peers[1][pair.Dst.IP().String()]++
	}
	for side, hosts := range []distinct.Hosts{testbed.Must(distinct.Spreaders(v, selection("", "", 10))), testbed.Must(distinct.Victims(v, selection("", "", 10)))} {
		for _, host := range hosts.Hosts {
			s.check("peers", host.Peers, peers[side][host.Addr])
		}
	}
}

func filterFor(key packet.Key) traffic.Selection {
	one := func(a packet.Addr) traffic.Networks {
		return traffic.Networks{netip.PrefixFrom(a.IP(), a.IP().BitLen())}
	}
	only := func(n uint16) traffic.Numbers { return traffic.Numbers{{int(n), int(n)}} }
	s := selection("flow", "packets", 0)
	s.Filter = traffic.Filter{Src: one(key.Src), Dst: one(key.Dst), Proto: only(uint16(key.Proto)), SrcPort: only(key.SrcPort), DstPort: only(key.DstPort)}
	return s
}

// play reports whether the answers name a cause beyond chance.
func (s score) play(w *world, seed uint64) (noted bool) {
	o, first := w.run(seed), int(seed)%2
	v, flows := o.traffic(first, w.epochs), o.truth(first, w.epochs)
	if len(flows) == 0 {
		return false
	}
	s.checkSizes(v, flows)
	s.checkStructure(o.view(first, w.epochs), flows)
	for _, at := range []int{1, 2, 3} { // the flows of some packets, named beforehand
		key := o.sent[len(o.sent)*at/4].key
		flow, meta, err := v.Flow(filterFor(key))
		testbed.Check(err)
		if strings.Contains(strings.Join(meta.Notes, ""), "too thin") {
			s.check("one flow, said to be thin", flow.Packets, flows[key].packets)
		} else {
			s.check("one flow", flow.Packets, flows[key].packets)
		}
	}
	before, after := o.truth(0, 1), o.truth(1, 2)
	changes := testbed.Must(o.traffic(1, 2).ChangesSince(o.traffic(0, 1), selection("flow", "packets", 10)))
	for _, row := range changes.Changes {
		s.check("changes", row.Change, math.Round(after[row.Key()].packets-before[row.Key()].packets*changes.Seconds/changes.BaseSeconds))
	}
	return namesACause(v)
}

func namesACause(v *sum.Traffic) bool { return len(totalOf(v).Notes) > 0 }

// byChanceAlone is for many intervals of errors that only sampling causes.
func byChanceAlone(independent float64) standard {
	return standard{independent: independent, mostCoverage: 0.975, narrowest: 0.9, widest: 1.35}
}

// checkNamed takes hosts that were named beforehand, so that none was chosen for its luck.
func (s score) checkNamed(v *sum.Traffic, flows truth) {
	hosts := flows.grouped(packet.Destination.Narrow)
	bySize := slices.SortedFunc(maps.Keys(hosts), func(a, b packet.Key) int {
		return cmp.Or(cmp.Compare(hosts[b].packets, hosts[a].packets), a.Compare(b))
	})
	for class, first := range map[string]int{"large": 0, "small": 30} {
		for _, key := range bySize[first : first+10] {
			r := selection("flow", "packets", 0)
			r.Filter.Dst = filterFor(key).Filter.Dst
			total := testbed.Must(v.Total(r))
			s.check("packets of "+class+" hosts", total.Packets, hosts[key].packets)
			s.check("bytes of "+class+" hosts", total.Bytes, hosts[key].bytes)
		}
	}
}

// Ordinary traffic at clean taps leaves nothing but chance, so here 95% must mean 95%.
func TestIntervalsAreAsWideAsChanceRequires(t *testing.T) {
	t.Parallel()
	const seeds = 40
	all := score{}
	for i, layout := range []string{"one tap", "three in a row", "ECMP by flow", "ECMP by packet"} {
		w := newWorld(layout, 20, 512, map[string]int{"short flows": 20_000})
		for seed := range seeds {
			o := w.run(uint64(i*seeds + seed))
			v, flows := o.traffic(0, w.epochs), o.truth(0, w.epochs)
			all.checkSizes(v, flows)
			all.checkNamed(v, flows)
			all.checkStructure(o.view(0, w.epochs), flows)
		}
	}
	// The rows of a list were chosen for being high. Their lower bounds allow for that, and their upper ones are then seldom reached.
	chosen := maps.Clone(all)
	maps.DeleteFunc(all, func(kind string, _ marks) bool {
		return strings.Contains(kind, "top") || strings.Contains(kind, "prefixes")
	})
	maps.DeleteFunc(chosen, func(kind string, _ marks) bool { return all[kind] != marks{} })
	all.judge(t, byChanceAlone(4*seeds*10))
	chosen.judge(t, standard{independent: 4 * seeds * 10, mostCoverage: 1, narrowest: 0.9, widest: 1.5})
}

// inAnyMixture leaves room for what samples cannot settle, such as whether two taps saw the same copies of a repeated packet.
func inAnyMixture(noted bool) standard {
	return standard{independent: 3 * float64(*trials), mostCoverage: 1, widest: 3, widestInBytes: 6, noted: noted}
}

func TestIntervalsHoldInEveryMixture(t *testing.T) {
	t.Parallel()
	for number := range *mixtures {
		t.Run(fmt.Sprint(number), func(t *testing.T) {
			if number >= len(layouts) {
				testbed.Long(t)
			}
			t.Parallel()
			w, s, noted := drawWorld(number), score{}, false
			t.Log(w)
			for trial := range *trials {
				noted = s.play(w, uint64(1000*number+trial)) || noted
			}
			s.judge(t, inAnyMixture(noted))
		})
	}
}

func sizeOf(v *sum.Traffic, key packet.Key) sum.Flow {
	flow, _, err := v.Flow(filterFor(key))
	testbed.Check(err)
	return flow
}
