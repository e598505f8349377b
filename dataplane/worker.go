package dataplane

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/lss"
	"github.com/sketchtap/sketchtap/report"
)

// AnyCPU leaves a worker's thread to the scheduler.
const AnyCPU = -1

// Progress is what a worker has done since it started.
type Progress struct {
	Frames, Bytes    uint64
	NonIP, Malformed uint64
	Samples          uint64
	SubflowsDropped  uint64        // records that the sketching could not keep up with
	Busy             time.Duration // spent on polls that brought frames
}

// Worker runs one Source into one Meter, on a thread of its own.
type Worker struct {
	meter   *Meter
	polling chan struct{}

	// The loop reads these once a burst. Others write them once an epoch.
	asked    atomic.Uint32 // how many epochs are to have ended
	stopping atomic.Bool

	_      cpu.CacheLinePad
	turned atomic.Uint32 // how many have
	ended  atomic.Bool

	frames, bytes, nonIP, malformed, samples atomic.Uint64
	busy                                     atomic.Int64
	_                                        cpu.CacheLinePad
}

// NewWorker returns a worker that has not started.
func NewWorker(options Options) (*Worker, error) {
	meter, err := NewMeter(options)
	if err != nil {
		return nil, err
	}
	meter.epochs[1] = newEpoch(options)
	return &Worker{meter: meter, polling: make(chan struct{})}, nil
}

// Polling is closed when Run is about to poll, or has failed to.
func (w *Worker) Polling() <-chan struct{} { return w.polling }

// Vector names the code path in use.
func (w *Worker) Vector() string { return w.meter.Vector() }

// Run polls source until it ends or ctx is done, on a thread pinned to the CPU unless that is
// AnyCPU. It may be called once.
func (w *Worker) Run(ctx context.Context, source Source, cpu int) error {
	defer w.ended.Store(true)
	started := sync.OnceFunc(func() { close(w.polling) })
	defer started()
	w.meter.clock.live = true
	defer context.AfterFunc(ctx, func() { w.stopping.Store(true) })()
	if feed := w.meter.feeder; feed != nil {
		for _, e := range w.meter.epochs {
			q := e.optional.subflows
			q.ring = new([subflowBacklog]lss.Record)
			hugemem.Reserve(q.ring[:])
		}
		feeding, stop := context.WithCancel(context.WithoutCancel(ctx))
		var background sync.WaitGroup
		background.Go(func() { feed.run(feeding) })
		defer background.Wait()
		defer stop()
	}
	return OnThread(source, cpu, func() error {
		if w.meter.options.SkipBacklog {
			err := skipBacklog(source)
			if err != nil {
				return err
			}
		}
		started()
		return w.poll(source)
	})
}

// OnThread calls poll on a new thread that is pinned to the CPU, unless that is AnyCPU, and on
// which source may be read.
func OnThread(source Source, cpu int, poll func() error) error {
	run := func() error {
		runtime.LockOSThread() // never unlocked, so the pinned thread ends with this goroutine
		if cpu != AnyCPU {
			if err := pinThread(cpu); err != nil {
				return fmt.Errorf("pin a worker to CPU %d: %w", cpu, err)
			}
		}
		if bound, ok := source.(ThreadBound); ok {
			if err := bound.Enter(); err != nil {
				return err
			}
			defer bound.Leave()
		}
		return poll()
	}
	result := make(chan error)
	go func() { result <- run() }()
	return <-result
}

func (w *Worker) publishTotals(counters report.Counters, samples uint64) {
	w.frames.Store(counters.Frames)
	w.bytes.Store(counters.Bytes)
	w.nonIP.Store(counters.NonIP)
	w.malformed.Store(counters.Malformed)
	w.samples.Store(samples)
}

// Progress may be called from any goroutine. It is exact once Run has returned.
func (w *Worker) Progress() Progress {
	var dropped uint64
	if feed := w.meter.feeder; feed != nil {
		dropped = feed.dropped.Load()
	}
	return Progress{
		SubflowsDropped: dropped,
		Frames:          w.frames.Load(), Bytes: w.bytes.Load(), NonIP: w.nonIP.Load(), Malformed: w.malformed.Load(),
		Samples: w.samples.Load(), Busy: time.Duration(w.busy.Load()),
	}
}

// SealAll ends the epoch of all the workers together, and returns a Report for each, as
// [Meter.Seal] does. A running worker only turns to its other epoch between bursts; the copying
// and clearing happen here. Run must have been started, and only one goroutine may seal.
func SealAll(workers []*Worker, start time.Time) []*report.Report {
	for _, w := range workers {
		w.asked.Add(1)
	}
	reports := make([]*report.Report, len(workers))
	for i, w := range workers {
		turn, epochs := w.awaitTurn(), &w.meter.epochs
		reports[i] = w.meter.finish(epochs[(turn-1)%2], epochs[turn%2], start)
	}
	return reports
}

func (w *Worker) awaitTurn() uint32 {
	for asked := w.asked.Load(); ; time.Sleep(200 * time.Microsecond) {
		ended := w.ended.Load()
		if w.turned.Load() == asked {
			return asked
		}
		if ended {
			w.turn()
			return asked
		}
	}
}

func (w *Worker) turn() {
	w.meter.swap()
	w.turned.Store(w.meter.turn)
}
