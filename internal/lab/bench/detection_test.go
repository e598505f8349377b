package bench

import (
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// The detector runs on the other core, as in an agent. Frames have the time of their burst.
func BenchmarkDetection(b *testing.B) {
	for name, destination := range map[string]func(i int) []byte{
		"elsewhere":  func(int) []byte { return nil },
		"one-victim": func(int) []byte { return []byte{10, 1, 0, 80} },
		"whole-16":   func(i int) []byte { return []byte{10, 1, byte(i * 40503 >> 8), byte(i * 40503)} },
	} {
		b.Run("traffic="+name, func(b *testing.B) {
			memory, frames := Workloads()[0].Memory(), 0
			memory.Each(func(burst *packet.Burst) {
				for i := range burst.Count {
					frames++
					copy(burst.Frame(i)[30:], destination(frames))
				}
			})
			config := detect.Config{Protect: []string{"10.1.0.0/16"}, MaxPPS: 20_000, Rules: []string{"protect: 10.1.0.0/16, per: prefix, max-pps: 1M"}}
			found := 0
			tap := detect.NewTap(testbed.Must(config.Compile(traffic.Directory{})), "", detect.Options{Found: func(detect.Finding) { found++ }})
			done, stopped := make(chan struct{}), make(chan struct{})
			var loops []*loop
			for _, watch := range []*dataplane.Watch{nil, tap.Watch(1)} {
				options, times := dataplane.DefaultOptions(), new([packet.MaxBurst]int64)
				options.Watch = watch
				path := testbed.Must(NewPath(options))
				loops = append(loops, &loop{step: func() (frames uint64) {
					bursts := 0
					memory.Each(func(burst *packet.Burst) {
						if bursts++; bursts%64 == 1 {
							for i, now := 0, time.Now().UnixNano(); i < len(times); i++ {
								times[i] = now
							}
						}
						burst.Times = times
						frames += path.measure(burst)
					})
					return frames
				}})
			}
			go func() { tap.Run(done); close(stopped) }()
			costs := race(b, loops...)
			close(done)
			if <-stopped; (found == 0) != (name == "elsewhere") {
				b.Errorf("%d findings", found)
			}
			b.ReportMetric(costs[1]/costs[0], "with/without")
			b.ReportMetric(float64(tap.Dropped()), "dropped-samples")
		})
	}
}
