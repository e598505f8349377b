package query_test

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAccuracyOverThreeTaps(t *testing.T) {
	t.Parallel()
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, traffic.Taps, traffic.Scan, traffic.Flood, traffic.Swarm, options.Rate = 8_000_000, 3, 0.005, 0.02, 0.005, 100
	backend, flows := measured(traffic, options), truth(traffic.Truth())
	expect := func(what string, got, atLeast, atMost float64) {
		t.Helper()
		if t.Logf("%s: %.4f", what, got); !(got >= atLeast && got <= atMost) {
			t.Errorf("%s should be from %v to %v", what, atLeast, atMost)
		}
	}

	found, sizes := map[string]bool{}, map[string]int{}
	for key, size := range flows {
		sizes[key.String()] = size.Packets
	}
	for _, flow := range ask[query.Top](backend, "top?top=1000").Top {
		if flow.Packets.Value >= 8000 {
			found[flow.Key().String()] = true
		}
	}
	expect("F1 of heavy hitters", testbed.F1(found, atLeast(sizes, 8000)), 0.95, 1)

	for _, share := range []float64{0.01, 0.001} {
		packets, discounted := flows.prefixes(int(share * 8e6))
		for flag, want := range map[bool]map[string]bool{false: atLeast(packets, share*8e6), true: discounted} {
			clear(found)
			for _, row := range ask[query.Prefixes](backend, fmt.Sprintf("prefixes?threshold=%v&discounted=%v", share, flag)).Prefixes {
				found[row.Prefix] = true
			}
			expect(fmt.Sprintf("F1 of %d prefixes above %v, discounted %v", len(want), share, flag), testbed.F1(found, want), 0.95, 1)
		}
	}

	difference, sum := map[int]float64{}, float64(len(flows))
	for _, size := range flows {
		difference[size.Packets]++
	}
	for _, bin := range ask[query.Sizes](backend, "sizes?bins=exact").Sizes {
		difference[int(bin.From)] -= bin.Flows.Value
		sum += bin.Flows.Value
	}
	wmrd := 0.0
	for _, d := range difference {
		wmrd += math.Abs(d) / (sum / 2)
	}
	expect("WMRD with 16,384 slots", wmrd, 0, 0.045)
	expect("entropy against the truth", ask[query.Entropy](backend, "entropy").Bits.Value/flows.entropy(), 0.95, 1.05)
}

func TestOver200Seeds(t *testing.T) {
	testbed.Long(t)
	t.Parallel()
	held, all := map[string]int{}, map[string]int{}
	check := func(what string, e interval.Estimate, value float64) {
		if e.Low != e.High || e.Value != value { // exact answers would flatter the figure
			all[what]++
			if holds(e, value) {
				held[what]++
			}
		}
	}
	// One run has too few large hosts to score.
	found, wanted := map[string]map[string]bool{"spreaders": {}, "victims": {}}, map[string]map[string]bool{"spreaders": {}, "victims": {}}
	for seed := range uint64(200) {
		traffic, options := synth.Defaults(), dataplane.DefaultOptions()
		traffic.Seed, traffic.Packets, traffic.Taps, traffic.Scan, traffic.Swarm = seed, 150_000, 3, 0.01, 0.01
		options.Profile.Seed, options.Profile.Slots, options.Rate = seed, 4096, 50
		options.Sampler = []string{"sketchflow", "stride", "random"}[seed%3]
		backend, flows := measured(traffic, options), truth(traffic.Truth())

		summary := ask[query.Summary](backend, "summary?top=20")
		check("packets", summary.Packets, float64(traffic.Packets))
		check("flows", summary.Flows, float64(len(flows)))
		check("entropy", ask[query.Entropy](backend, "entropy").Bits, flows.entropy())
		for _, flow := range summary.Top {
			check("top flows by "+options.Sampler, flow.Packets, float64(flows[flow.Key()].Packets))
		}
		spreaders, victims := flows.peers()
		for name, peers := range map[string]map[string]int{"spreaders": spreaders, "victims": victims} {
			answer := ask[query.Hosts](backend, name+"?top=100")
			threshold := 4 * answer.Resolution // some 40 samples
			for _, host := range answer.Hosts {
				if host.Peers.Value >= threshold {
					found[name][fmt.Sprint(seed, host.Addr)] = true
				}
			}
			for addr := range atLeast(peers, threshold) {
				wanted[name][fmt.Sprint(seed, addr)] = true
			}
			check("peers", answer.Hosts[0].Peers, float64(peers[answer.Hosts[0].Addr]))
		}

		prefixes, _ := flows.prefixes(math.MaxInt)
		for _, row := range ask[query.Prefixes](backend, "prefixes?threshold=0.02").Prefixes {
			check("prefixes", row.Packets, float64(prefixes[row.Prefix]))
		}
		ports, bins := map[[2]int]synth.Size{}, map[uint64]int{}
		for key, size := range flows {
			port := [2]int{int(key.Proto), int(key.DstPort)}
			ports[port] = synth.Size{Packets: ports[port].Packets + size.Packets, Bytes: ports[port].Bytes + size.Bytes}
			bins[1<<int(math.Log2(float64(size.Packets)))]++
		}
		for _, row := range ask[query.Top](backend, "top?group=port&top=5").Top {
			size := ports[[2]int{int(row.Proto), int(row.DstPort)}]
			check("packets by port", row.Packets, float64(size.Packets))
			check("bytes by port", row.Bytes, float64(size.Bytes))
		}
		for _, bin := range ask[query.Sizes](backend, "sizes").Sizes {
			check("size bins", bin.Flows, float64(bins[bin.From]))
		}
	}
	for name := range found {
		f1 := testbed.F1(found[name], wanted[name])
		if t.Logf("F1 of %d %s: %.3f", len(wanted[name]), name, f1); f1 < 0.9 {
			t.Errorf("too many %s are wrong", name)
		}
	}
	for _, what := range slices.Sorted(maps.Keys(all)) {
		share := float64(held[what]) / float64(all[what])
		if t.Logf("%s: %.1f%% of %d", what, 100*share, all[what]); share < 0.92 || share > 0.99 && !strings.HasPrefix(what, "top") { // a list's lower bounds allow for luck
			t.Errorf("%s: the intervals are not 95%% ones", what)
		}
	}
}
