package reconcile_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// seededReport is of the packets that pass a tap which has a seed of its own.
func seededReport(traffic synth.Options, tap int, passes func(*synth.Packet, int) bool) *report.Report {
	options := dataplane.DefaultOptions()
	options.Agent, options.Input = fmt.Sprint("tap", tap), "memory"
	options.Rate = 50
	options.Profile.Slots = 512
	options.Profile.Seed = traffic.Seed*10 + uint64(tap)
	options.SamplerSeed = options.Profile.Seed
	meter := testbed.Must(dataplane.NewMeter(options))
	var burst packet.Burst
	for p := range traffic.Traffic() {
		if passes(p, tap) {
			frame, length := p.AppendFrame(nil, 0, 96)
			burst.Add(frame, uint32(length))
		}
		if burst.Count == packet.MaxBurst {
			meter.Measure(&burst)
			burst.Count = 0
		}
	}
	meter.Measure(&burst)
	return meter.Seal(traffic.Start)
}

func holds(e interval.Estimate, truth float64) bool { return e.Low <= truth && truth <= e.High }

func TestTapsWithSeedsOfTheirOwnCountEachPacketOnce(t *testing.T) {
	const ways, runs = 3, 3
	wayOf := func(p *synth.Packet) int { return int(rng.Mix(uint64(p.Key.SrcPort)) % ways) }
	for _, layout := range []struct {
		name   string
		taps   int
		passes func(p *synth.Packet, tap int) bool
		// tells is false where only the interval can be right, since nothing shows how far the taps overlap.
		tells bool
	}{
		{"in a row", 3, func(*synth.Packet, int) bool { return true }, true},
		{"apart", 3, func(p *synth.Packet, tap int) bool { return wayOf(p) == tap }, true},
		{"overlapping in pairs", 3, func(p *synth.Packet, tap int) bool { return wayOf(p) != tap }, false},
		{"overlapping", 2, func(p *synth.Packet, tap int) bool { return wayOf(p) != tap }, true},
		{"sprayed", 3, func(p *synth.Packet, tap int) bool { return int(rng.Mix(p.Serial)%ways) == tap }, false},
	} {
		var misses, questions int
		var meanPackets float64
		traffic := synth.Defaults()
		traffic.Packets = 12_000
		for run := range uint64(runs) {
			traffic.Seed = run + 1
			epoch := reconcile.NewMixedEpoch(layout.taps)
			for tap := range layout.taps {
				testbed.Check(epoch.Add(seededReport(traffic, tap, layout.passes)))
			}
			view, truth := epoch.View(), traffic.Truth()
			ask := func(got interval.Estimate, truth int) {
				questions++
				if !holds(got, float64(truth)) {
					misses++
					t.Logf("%s: %+v misses %d", layout.name, got, truth)
				}
			}
			ask(view.Overall().Packets.Estimate(), traffic.Packets)
			ask(distinct.CountFlows(view), len(truth))
			meanPackets += view.Overall().Packets.Value / runs

			tables := epoch.Tables()
			if tables[record.Flows].Spans[0].Packets != tables[record.Packets].Spans[0].Packets {
				t.Errorf("%s: the two tables have different totals", layout.name)
			}
			for _, r := range tables[record.Flows].Records {
				if truth[r.Key].Packets >= 100 {
					p := r.Packets
					ask(interval.Figure{Value: p.Value, Variance: float64(p.Variance), Below: float64(p.Below), Above: float64(p.Above)}.Estimate(), truth[r.Key].Packets)
				}
			}
			if !slices.ContainsFunc(view.Notes(), func(note string) bool { return note[:6] == "--seed" }) {
				t.Errorf("%s: the notes are %q", layout.name, view.Notes())
			}
		}
		t.Logf("%s: %d of %d intervals miss, and the mean is %.0f of %d packets", layout.name, misses, questions, meanPackets, traffic.Packets)
		if misses > questions/10 || questions < 5*runs {
			t.Errorf("%s: %d of %d intervals miss the truth", layout.name, misses, questions)
		}
		if layout.tells && math.Abs(meanPackets/float64(traffic.Packets)-1) > 0.05 {
			t.Errorf("%s: the mean is %.0f packets, not %d", layout.name, meanPackets, traffic.Packets)
		}
	}
}

func TestMergesOfManySeedsShareTheirSlots(t *testing.T) {
	var merges reconcile.Merges
	profile := report.DefaultProfile()
	profile.Slots = reconcile.MostSlots / 2
	for seed := range uint64(3) {
		profile.Seed = seed
		testbed.Check(merges.Append(report.New(profile)))
	}
	slots := 0
	for _, r := range merges {
		slots += r.Packets.Slots()
	}
	if len(merges) != 3 || slots > reconcile.MostSlots {
		t.Errorf("%d merges have %d slots", len(merges), slots)
	}
}
