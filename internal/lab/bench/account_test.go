package bench

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// hostedTraffic is 64-byte frames of a million flows, half to and half from 60,000 hosts of a /16, in random order.
func hostedTraffic() *synth.Memory {
	const hosts, flows = 60_000, 1 << 20
	r := rand.New(rand.NewPCG(1, 1))
	return synth.MemoryOf(0, 128, func(yield func(*synth.Packet) bool) {
		for serial := range uint64(flows) {
			key := packet.Key{Src: testbed.Nth("32.0.0.0", r.IntN(1<<31)), Dst: testbed.Nth("10.0.0.0", r.IntN(hosts)), Proto: 6, SrcPort: uint16(r.Uint32()), DstPort: 443}
			if r.IntN(2) == 0 {
				key.Src, key.Dst = key.Dst, key.Src
			}
			if !yield(&synth.Packet{Key: key, Serial: serial, Length: 46, Taps: 1}) {
				return
			}
		}
	})
}

// BenchmarkAccount gives each path 100 million packets an epoch, which is 10 Mpps, and so includes the filling of the flow sample.
func BenchmarkAccount(b *testing.B) {
	const epochPackets = 100_000_000
	memory := hostedTraffic()
	var loops []*loop
	for _, prefixes := range [][]string{nil, {"10.0.0.0/16"}} {
		options := dataplane.DefaultOptions()
		options.Accounting = &dataplane.Accounting{List: testbed.Accounts(prefixes...)}
		meter, inEpoch := testbed.Must(dataplane.NewMeter(options)), uint64(0)
		loops = append(loops, &loop{
			step: func() (frames uint64) {
				memory.Each(func(burst *packet.Burst) {
					meter.Measure(burst)
					frames += uint64(burst.Count)
				})
				inEpoch += frames
				return frames
			},
			between: func() {
				if inEpoch >= epochPackets {
					meter.Seal(time.Now())
					inEpoch = 0
				}
			},
		})
	}
	for b.Loop() {
		takeTurns(b.Context(), loops, 2*time.Second)
	}
	rate := func(l *loop) float64 { return float64(l.frames) / l.elapsed.Seconds() / 1e6 }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(rate(loops[0]), "plain-Mpps")
	b.ReportMetric(rate(loops[1]), "accounting-Mpps")
	b.ReportMetric(rate(loops[1])/rate(loops[0]), "with/without")
}
