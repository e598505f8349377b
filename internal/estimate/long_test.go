package estimate_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// longRange draws the Reports of two taps directly, since no test can send so many packets. A slot's rank
// is the least of that many uniform ones. Half of the packets pass both taps. The victim gets half
// of all packets, in the later half only; the rest go to a host of the flow's own.
func longRange(packets float64, seed uint64) *reconcile.View {
	const stretches = 400
	profile, r := report.DefaultProfile(), rand.New(rand.NewPCG(seed, 2))
	all := report.New(profile)
	taps := []*report.Report{report.New(profile), report.New(profile)}
	for stretch := range stretches {
		parts := make([]*report.Report, len(taps))
		for i := range parts {
			parts[i] = report.New(profile)
			parts[i].Start = origin.Add(time.Duration(stretch) * time.Hour)
			parts[i].End, parts[i].Taps = parts[i].Start.Add(time.Hour), []report.Tap{{Agent: fmt.Sprint("tap", i)}}
			parts[i].Taps[0].Frames = uint64(packets / stretches / float64(1+i))
		}
		for slot := range uint64(profile.Slots) {
			for _, seenBy := range [][]*report.Report{parts[:1], parts} {
				hash := uint64(r.ExpFloat64()*(1<<32)*float64(profile.Slots)*stretches*2/packets)<<32 | slot
				key := packet.Key{Dst: victim}
				if stretch < stretches/2 || r.IntN(2) == 0 {
					key.Dst[0], key.SrcPort, key.DstPort = 1, uint16(r.Uint32()), uint16(r.Uint32())
				}
				for _, part := range seenBy {
					if item, fresh := part.Packets.Offer(hash); fresh {
						*item = report.Packet{Key: key, Copies: 1, Length: 100}
					}
				}
			}
		}
		for i := range taps {
			testbed.Check(taps[i].Append(parts[i]))
		}
	}
	for _, tap := range taps {
		testbed.Check(all.Overlay(testbed.Must(report.Unmarshal(testbed.Must(tap.Marshal())))))
	}
	return testbed.Must(reconcile.NewView(all).Using(estimate.FromAROMA))
}

func TestRangesUpTo1e15Packets(t *testing.T) {
	t.Parallel()
	const seeds = 4
	ranges := []float64{1e15, 15e6 * 90 * 86400, 1e11}
	if testing.Short() {
		ranges = ranges[:1]
	}
	for _, packets := range ranges {
		var total, late float64
		for seed := range uint64(seeds) {
			v := ofMerge(longRange(packets, seed))
			if got := totalOf(v).Packets; !near(got.Value, packets, 0.01) {
				t.Errorf("%g packets come out as %+v", packets, got)
			}
			for _, row := range testbed.Must(v.Top(selection("dst", "packets", 2))).Top {
				if total += row.Packets.Value / seeds; row.Key().Dst == victim {
					late += row.Packets.Value / seeds
				}
			}
		}
		// A sample of 16,384 has a standard error of 1.6% for a quarter of the packets, so 0.8% over the seeds.
		if t.Logf("%g packets: the sample alone is %+.1f%% off, and %+.1f%% for the later host", packets, 100*(total/packets-1), 100*(4*late/packets-1)); !near(total, packets, 0.01) || !near(late, packets/4, 0.02) {
			t.Error("that is more than chance explains")
		}
	}
}
