package dataplane_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/lss"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// slots lists which item each slot of each sample holds.
func slots(r *report.Report) map[string]packet.Key {
	all := map[string]packet.Key{}
	for hash, item := range r.Packets.All() {
		all[fmt.Sprint("packet", hash)] = item.Key
	}
	for hash, item := range r.Flows.All() {
		all[fmt.Sprint("flow", hash)] = item.Key
	}
	for hash, item := range r.Pairs.All() {
		all[fmt.Sprint("pair", hash)] = packet.Key{Src: item.Src, Dst: item.Dst}
	}
	return all
}

// measure feeds packets, as a tap would see them, in bursts of random sizes.
func measure(meter *dataplane.Meter, packets []synth.Packet, tap int, r *rand.Rand) *report.Report {
	for len(packets) > 0 {
		burst := &packet.Burst{}
		for _, p := range packets[:min(len(packets), 1+r.IntN(packet.MaxBurst))] {
			frame, wire := p.AppendFrame(nil, tap, 128)
			burst.Add(frame, uint32(wire))
		}
		meter.Measure(burst)
		packets = packets[burst.Count:]
	}
	return meter.Seal(time.Unix(0, 0))
}

func TestAnySplitInAnyOrderMergesToTheSameSlots(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		traffic, options := synth.Defaults(), dataplane.DefaultOptions()
		traffic.Seed, traffic.Packets = rapid.Uint64().Draw(t, "seed"), rapid.IntRange(1, 4000).Draw(t, "packets")
		traffic.Scan, traffic.Flood, options.Sampler = 0.1, 0.05, "random"
		options.Profile.Slots = 1 << rapid.IntRange(0, 10).Draw(t, "slot bits")
		options.Profile.Key = packet.KeyKind(rapid.IntRange(0, 3).Draw(t, "key"))
		taps, r := rapid.IntRange(1, 5).Draw(t, "taps"), rand.New(rand.NewPCG(traffic.Seed, 0))

		var all []synth.Packet
		seen := make([][]synth.Packet, taps)
		for p := range traffic.Traffic() {
			all = append(all, *p)
			path := 1 + r.IntN(1<<taps-1)
			for tap := range taps {
				if path>>tap&1 != 0 {
					seen[tap] = append(seen[tap], *p)
				}
			}
		}
		whole := measure(testbed.Must(dataplane.NewMeter(options)), all, 0, r)

		var reports []*report.Report
		for tap, packets := range seen {
			r.Shuffle(len(packets), func(i, j int) { packets[i], packets[j] = packets[j], packets[i] })
			options.Agent, options.Vector = fmt.Sprint(tap), rapid.SampledFrom(simd.Supported()).Draw(t, "vector").String()
			meter, cut := testbed.Must(dataplane.NewMeter(options)), r.IntN(len(packets)+1)
			epochs := measure(meter, packets[:cut], tap, r)
			testbed.Check(epochs.Append(measure(meter, packets[cut:], tap, r)))
			reports = append(reports, epochs)
		}
		network := report.New(options.Profile)
		for _, part := range rapid.Permutation(reports).Draw(t, "order") {
			testbed.Check(network.Overlay(testbed.Must(report.Unmarshal(testbed.Must(part.Marshal())))))
		}
		if !maps.Equal(slots(network), slots(whole)) {
			t.Fatal("the merged slots differ from those of one agent that saw everything")
		}
	})
}

func TestSampledFlowsAreCountedExactly(t *testing.T) {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, options.Profile.Slots = 400_000, 128 // far enough for the bound to tighten
	truth, r := traffic.Truth(), testbed.Network(traffic, options)
	for _, flow := range r.Flows.All() {
		if want := truth[flow.Key]; flow.Packets != uint64(want.Packets) || flow.Bytes != uint64(want.Bytes) {
			t.Errorf("%+v, want %+v", flow, want)
		}
	}
	if filled := r.Flows.Scale().Filled; filled != 128 {
		t.Errorf("%d slots are filled", filled)
	}
}

type discard struct{}

func (discard) Add([]lss.Record)   {}
func (discard) End(*report.Report) {}

func TestThePacketPathDoesNotAllocate(t *testing.T) {
	traffic := synth.Defaults()
	traffic.Packets = 20_000
	whole, cut := traffic.Memory(0, 128), traffic.Memory(0, 37) // the second takes the general parser
	for _, name := range []string{"sketchflow", "stride", "random"} {
		for _, level := range simd.Supported() {
			options := dataplane.DefaultOptions()
			options.Sampler, options.Vector, options.Rate, options.Samples = name, level.String(), 5, dataplane.NewRing(false)
			options.Sketches.CountMin, options.Sketches.KMV, options.Sketches.LSS, options.Subflows = true, true, true, discard{}
			options.Watch = dataplane.NewWatch(5, false, 1)
			options.Watch.KeepHeaders()
			options.Accounting = &dataplane.Accounting{List: testbed.Accounts("0.0.0.0/1", "198.0.0.0/16", "2000::/3"), Flows: 64, Hosts: 64}
			measure := testbed.Must(dataplane.NewMeter(options)).Measure
			if allocations := testing.AllocsPerRun(3, func() { whole.Each(measure); cut.Each(measure) }); allocations != 0 {
				t.Errorf("%s on %v: %v allocations", name, level, allocations)
			}
		}
	}
}

func TestAFullRingDropsAndCounts(t *testing.T) {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, options.Rate, options.Samples = 10_000, 1, dataplane.NewRing(false)
	testbed.Reports(traffic, options)
	kept := options.Samples.Drain(traffic.Packets, func(*dataplane.Sample) {})
	if dropped := int(options.Samples.Dropped()); dropped == 0 || kept+dropped != traffic.Packets {
		t.Errorf("%d kept and %d dropped", kept, dropped)
	}
}
