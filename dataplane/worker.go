package dataplane

import (
	"context"
	"errors"
	"fmt"
	"io"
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

// publishEvery is how many bursts a busy worker measures between updates of its Progress.
const publishEvery = 64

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
	meter *Meter
	spare *epoch // belongs to the caller of Seal

	queues []*subflowQueue // of both epochs

	// The loop reads these once a burst. Others write them once an epoch.
	offered  atomic.Pointer[epoch]
	stopping atomic.Bool

	_      cpu.CacheLinePad
	sealed atomic.Pointer[epoch]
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
	w := &Worker{meter: meter, spare: newEpoch(options)}
	if meter.feeder != nil {
		w.queues = []*subflowQueue{meter.epoch.optional.subflows, w.spare.optional.subflows}
	}
	return w, nil
}

// Vector names the code path in use.
func (w *Worker) Vector() string { return w.meter.Vector() }

// Run polls source until it ends or ctx is done, on a thread pinned to the CPU unless that is
// AnyCPU. It may be called once.
func (w *Worker) Run(ctx context.Context, source Source, cpu int) error {
	defer w.ended.Store(true)
	w.meter.clock.live = true
	defer context.AfterFunc(ctx, func() { w.stopping.Store(true) })()
	if feed := w.meter.feeder; feed != nil {
		for _, q := range w.queues {
			q.ring = new([subflowBacklog]lss.Record)
			hugemem.Promote(q.ring[:])
		}
		feeding, stop := context.WithCancel(context.WithoutCancel(ctx))
		var background sync.WaitGroup
		background.Go(func() { feed.run(feeding) })
		defer background.Wait()
		defer stop()
	}
	return OnThread(source, cpu, func() error { return w.poll(source) })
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

func (w *Worker) poll(source Source) error {
	// The clock is read only where a run of bursts starts or is published.
	started := time.Now()
	var busySince time.Duration
	var run int
	publish := func() {
		if run != 0 {
			now := time.Since(started)
			w.publish(now - busySince)
			busySince, run = now, 0
		}
	}
	defer publish()

	var ending drain
	var warming warmUp
	for idle := true; !w.stopping.Load() || !ending.over(idle); {
		if empty := w.offered.Load(); empty != nil && warming.over(empty, idle) {
			w.offered.Store(nil)
			w.sealed.Store(w.meter.swap(empty))
		}
		burst, err := source.Receive()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case burst.Count == 0:
			publish()
			if feed := w.meter.feeder; feed != nil {
				feed.expire(w.meter.epoch.optional.subflows)
			}
			idle = true
			continue
		case idle:
			busySince, idle = time.Since(started), false
		}
		w.meter.Measure(burst)
		if run++; run == publishEvery {
			publish()
		}
	}
	return nil
}

// warmUp spreads the cache misses of a new epoch over the last bursts of the old one.
type warmUp struct {
	step    int
	started time.Time
}

func (u *warmUp) over(next *epoch, idle bool) bool {
	if u.step == 0 {
		u.started = time.Now()
	}
	if idle || u.step == warmSteps || time.Since(u.started) > time.Millisecond {
		u.step = 0
		return true
	}
	next.warm(u.step)
	u.step++
	return false
}

// drain lets a stopping worker take the frames that wait in its queue, which would otherwise be
// neither measured nor counted as dropped.
type drain struct {
	deadline time.Time
	idle     int
}

func (d *drain) over(idle bool) bool {
	const longest, idlePolls = 50 * time.Millisecond, 4
	if d.deadline.IsZero() {
		d.deadline = time.Now().Add(longest)
	}
	if d.idle++; !idle {
		d.idle = 0
	}
	return d.idle > idlePolls || time.Now().After(d.deadline)
}

func (w *Worker) publish(busy time.Duration) {
	counters, samples := w.meter.Totals()
	w.frames.Store(counters.Frames)
	w.bytes.Store(counters.Bytes)
	w.nonIP.Store(counters.NonIP)
	w.malformed.Store(counters.Malformed)
	w.samples.Store(samples)
	w.busy.Add(int64(busy))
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
// [Meter.Seal] does. A running worker only exchanges two pointers between bursts; the copying
// and clearing happen here. Run must have been started, and only one goroutine may seal.
func SealAll(workers []*Worker, start time.Time) []*report.Report {
	for _, w := range workers {
		w.offered.Store(w.spare)
	}
	reports := make([]*report.Report, len(workers))
	for i, w := range workers {
		next := w.spare
		w.spare = w.awaitSealed()
		reports[i] = w.meter.finish(w.spare, next, start)
	}
	return reports
}

func (w *Worker) awaitSealed() *epoch {
	for {
		ended := w.ended.Load()
		if full := w.sealed.Swap(nil); full != nil {
			return full
		}
		if ended {
			return w.meter.swap(w.offered.Swap(nil))
		}
		time.Sleep(200 * time.Microsecond)
	}
}
