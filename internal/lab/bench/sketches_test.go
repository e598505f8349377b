package bench_test

import (
	"io"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// repeated plays its frames several times, as one long epoch.
type repeated struct {
	*synth.Memory
	passes int
}

func (r *repeated) Receive() (*packet.Burst, error) {
	burst, err := r.Memory.Receive()
	if err == nil {
		return burst, nil
	}
	if r.passes--; r.passes == 0 {
		return nil, io.EOF
	}
	return r.Memory.Receive()
}

// A live worker on far more flows than its tables hold, with nothing to wait for. This is the
// worst case: there is no receive cost to hide behind.
func BenchmarkSketches(b *testing.B) {
	traffic := synth.Defaults()
	traffic.Packets, traffic.FrameSize = 1<<22, 64
	memory := traffic.Memory(0, 128)
	epoch := func(sketches dataplane.Sketches) (time.Duration, *report.Report) {
		options := dataplane.DefaultOptions()
		options.Sketches = sketches
		worker := testbed.Must(dataplane.NewWorker(options))
		if err := worker.Run(b.Context(), &repeated{memory, 4}, dataplane.AnyCPU); err != nil {
			b.Fatal(err)
		}
		return worker.Progress().Busy, dataplane.SealAll([]*dataplane.Worker{worker}, time.Unix(0, 0))[0]
	}
	for name, turnOn := range map[string]func(*dataplane.Sketches){
		"lss":       func(s *dataplane.Sketches) { s.LSS = true },
		"jellyfish": func(s *dataplane.Sketches) { s.Jellyfish = true },
		"countmin":  func(s *dataplane.Sketches) { s.CountMin = true },
		"kmv":       func(s *dataplane.Sketches) { s.KMV = true },
	} {
		b.Run("sketch="+name, func(b *testing.B) {
			sketches := dataplane.DefaultSketches()
			turnOn(&sketches)
			var plain, with time.Duration
			var packets, windowed uint64
			for b.Loop() {
				busy, _ := epoch(dataplane.DefaultSketches())
				plain += busy
				busy, r := epoch(sketches)
				with, packets = with+busy, packets+r.Totals().Packets()
				for _, w := range r.Windows {
					windowed += w.Total()
				}
			}
			b.ReportMetric(float64(plain)/float64(with), "ratio")
			b.ReportMetric(float64(packets)/with.Seconds()/1e6, "Mpps")
			if sketches.Subflows() {
				b.ReportMetric(100*float64(windowed)/float64(packets), "%-sketched")
			}
		})
	}
}
