package store

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// putHop stores an epoch of two taps in a row, which share nothing with other hops.
func (b *bench) putHop(number, packets int, loss float64) {
	traffic, options := synth.Defaults(), b.measure
	traffic.Seed, traffic.Packets, traffic.Taps, traffic.Loss = uint64(number+1), packets, 2, loss
	for _, r := range testbed.Reports(traffic, options) {
		renamed := r.Clone()
		renamed.Taps[0].Agent = fmt.Sprint(r.Taps[0].Agent, "-", number)
		for hash := range r.Packets.All() {
			seen := r.PacketSightings(hash, nil)[0]
			seen.Tap = renamed.Taps[0].ID()
			renamed.SetPacketSightings(hash, seen)
		}
		for hash := range r.Flows.All() {
			seen := r.FlowSightings(hash, nil)[0]
			seen.Tap = renamed.Taps[0].ID()
			renamed.SetFlowSightings(hash, seen)
		}
		b.put(renamed, r.Start)
	}
}

func firstHop(t *testing.T, answer query.Paths) paths.Hop {
	t.Helper()
	i := slices.IndexFunc(answer.Hops, func(h paths.Hop) bool { return h.From == "tap1-0" && h.To == "tap2-0" })
	if i < 0 {
		t.Fatalf("the hops are %+v", answer.Hops)
	}
	return answer.Hops[i]
}

func TestAQuietHopKeepsItsSamplesInTheStore(t *testing.T) {
	b := newBench(t, 2048)
	b.putHop(0, 6000, 0.1)
	alone := firstHop(t, ask[query.Paths](t, b.Store, "paths", query.Everything)).Lost
	b.putHop(1, 200_000, 0)
	for _, when := range []string{"fresh", "rolled up"} {
		answer := ask[query.Paths](t, b.Store, "paths", query.Everything)
		if lost := firstHop(t, answer).Lost; lost.Value == 0 || lost.High-lost.Low > 2*(alone.High-alone.Low) {
			t.Errorf("%s, the loss is %+v, and was %+v alone", when, lost, alone)
		}
		rest := ask[query.Summary](t, b.Store, "summary", query.Everything).Packets.Value
		for _, p := range answer.Paths {
			rest -= p.Packets.Value
		}
		if rounding := float64(len(answer.Paths)); rest < -rounding || rest > rounding {
			t.Errorf("%s, the paths lack %v of the summary's packets", when, rest)
		}
		b.after(48 * time.Hour)
	}
}

func BenchmarkPaths(b *testing.B) {
	for _, taps := range []int{20, 200, 300} {
		b.Run(fmt.Sprint(taps, " taps"), func(b *testing.B) {
			s := newBench(b, 16384)
			for hop := range taps / 2 {
				s.putHop(hop, 60_000, 0.01)
			}
			s.after(time.Hour)
			b.ReportAllocs()
			for b.Loop() {
				answer := ask[query.Paths](b, s.Store, "paths", query.Everything)
				if shared := strings.Contains(strings.Join(answer.Notes, ""), "too many taps"); shared != (taps > 256) {
					b.Errorf("the notes are %q", answer.Notes)
				}
			}
		})
	}
}
