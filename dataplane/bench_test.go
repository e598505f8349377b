package dataplane

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
)

// stopwatch is a Source that times its worker from one call to the next.
type stopwatch struct {
	*synth.Memory
	meter *Meter

	last           time.Time
	epoch          *epoch
	gap            time.Duration // the last one, if it held a change of epoch
	changes, usual []time.Duration
}

func (s *stopwatch) Receive() (*packet.Burst, error) {
	now := time.Now()
	switch gap := now.Sub(s.last); {
	case s.gap != 0: // the first burst into the empty sketches
		s.changes, s.gap = append(s.changes, s.gap+gap), 0
	case s.epoch != s.meter.epoch() && s.epoch != nil:
		s.gap = gap
	case len(s.usual) < cap(s.usual):
		s.usual = append(s.usual, gap)
	}
	s.last, s.epoch = now, s.meter.epoch()
	if burst, err := s.Memory.Receive(); err == nil {
		return burst, nil
	}
	return s.Memory.Receive()
}

// The stall is what the bursts on both sides of a change take beyond two usual ones.
func BenchmarkEpochChange(b *testing.B) {
	traffic := synth.Defaults()
	traffic.Packets, traffic.FrameSize, traffic.Uniform, traffic.Flows = 1<<20, 64, true, 1_000_000
	worker, err := NewWorker(DefaultOptions())
	if err != nil {
		b.Fatal(err)
	}
	source := &stopwatch{Memory: traffic.Memory(0, 128), meter: worker.meter, usual: make([]time.Duration, 0, 1<<18)}
	ctx, stop := context.WithCancel(b.Context())
	done := make(chan error)
	go func() { done <- worker.Run(ctx, source, AnyCPU) }()
	for b.Loop() {
		for range 8 {
			time.Sleep(100 * time.Millisecond)
			SealAll([]*Worker{worker}, time.Now())
		}
	}
	if stop(); <-done != nil {
		b.Fatal("the worker failed")
	}
	slices.Sort(source.usual)
	slices.Sort(source.changes)
	burst := source.usual[len(source.usual)/2]
	inPackets := func(took time.Duration) float64 { return float64(took-2*burst) / float64(burst) * packet.MaxBurst }
	b.ReportMetric(inPackets(source.changes[len(source.changes)/2]), "stall-packets")
	b.ReportMetric(inPackets(source.changes[len(source.changes)*9/10]), "p90-stall-packets")
}
