package dataplane_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

type sourceFunc func() (*packet.Burst, error)

func (f sourceFunc) Receive() (*packet.Burst, error) { return f() }

func TestSealingARunningWorkerLosesNothing(t *testing.T) {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, options.Profile.Slots = 200_000, 256
	memory, worker := traffic.Memory(0, 128), testbed.Must(dataplane.NewWorker(options))
	done := make(chan error, 1)
	go func() {
		done <- worker.Run(t.Context(), sourceFunc(func() (*packet.Burst, error) {
			time.Sleep(10 * time.Microsecond)
			return memory.Receive()
		}), dataplane.AnyCPU)
	}()

	merged, busyEpochs := report.New(options.Profile), 0
	for running := true; running; {
		running = len(done) == 0
		r := dataplane.SealAll([]*dataplane.Worker{worker}, time.Now())[0]
		busyEpochs += int(min(r.Totals().Frames, 1))
		testbed.Check(merged.Append(r))
	}
	testbed.Check(<-done)
	if frames := merged.Totals().Frames; frames != 200_000 || worker.Progress().Frames != frames || busyEpochs < 2 {
		t.Fatalf("%d frames in %d epochs, and progress is %+v", frames, busyEpochs, worker.Progress())
	}
	truth := traffic.Truth()
	for _, flow := range merged.Flows.All() {
		if flow.Packets != uint64(truth[flow.Key].Packets) {
			t.Errorf("%+v, want %+v", flow, truth[flow.Key])
		}
	}
}

func TestEpochsEndOnAnIdleLink(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	worker, done := testbed.Must(dataplane.NewWorker(dataplane.DefaultOptions())), make(chan error)
	go func() {
		done <- worker.Run(ctx, sourceFunc(func() (*packet.Burst, error) { return &packet.Burst{}, nil }), dataplane.AnyCPU)
	}()
	for range 3 {
		if r := dataplane.SealAll([]*dataplane.Worker{worker}, time.Now())[0]; len(r.Taps) != 1 || r.Totals().Frames != 0 {
			t.Errorf("got taps %+v", r.Taps)
		}
	}
	stop()
	if err := <-done; err != nil || worker.Progress().Busy != 0 {
		t.Errorf("it ended with %v, and %+v", err, worker.Progress())
	}
}

func TestAPinnedWorkerReportsFailures(t *testing.T) {
	broken := errors.New("broken")
	source := sourceFunc(func() (*packet.Burst, error) { return nil, broken })
	run := func(cpu int) error {
		return testbed.Must(dataplane.NewWorker(dataplane.DefaultOptions())).Run(t.Context(), source, cpu)
	}
	if err := run(dataplane.AnyCPU); !errors.Is(err, broken) {
		t.Errorf("a broken source gives %v", err)
	}
	if err := run(runtime.NumCPU() + 900); err == nil || errors.Is(err, broken) {
		t.Errorf("a CPU that does not exist gives %v", err)
	}
}
