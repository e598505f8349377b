package dataplane

import (
	"errors"
	"io"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/native"
	"github.com/sketchtap/sketchtap/packet"
)

// publishEvery is how many bursts a busy worker measures between updates of its Progress.
const publishEvery = 64

// driver is a Source that can run the poll loop itself, where Go's scheduler does not reach.
// Its step is bound by the rules of package native.
type driver interface {
	Drive(step func(*packet.Burst) bool)
}

// Unscheduled reports whether Run would poll source without being preempted by Go's scheduler or
// stopped by its garbage collector.
func (w *Worker) Unscheduled(source Source) bool {
	_, drives := source.(driver)
	ring, watch := w.meter.options.Samples, w.meter.options.Watch
	return drives && native.Available && (ring == nil || !ring.lossless) && (watch == nil || !watch.lossless)
}

func (w *Worker) poll(source Source) error {
	loop := &pollLoop{Worker: w, started: time.Now(), idle: true}
	defer loop.publishRun()
	if w.Unscheduled(source) {
		source.(driver).Drive(loop.step)
		return nil
	}
	for {
		switch burst, err := source.Receive(); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case !loop.step(burst):
			return nil
		}
	}
}

// pollLoop is what a worker does between polls. Its times count from started, because storing a
// time.Time stores a pointer.
type pollLoop struct {
	*Worker
	started time.Time

	idle      bool
	run       int // bursts since the last update of Progress
	busySince time.Duration

	warmed    int // steps
	warmSince time.Duration

	drainUntil time.Duration
	idlePolls  int
}

func (l *pollLoop) now() time.Duration { return time.Since(l.started) }

// step measures a burst, and reports whether to poll again. It reads the clock only where a run of
// bursts starts or is published.
func (l *pollLoop) step(burst *packet.Burst) bool {
	if burst.Count == 0 {
		l.publishRun()
		if feed := l.meter.feeder; feed != nil {
			feed.expire(l.meter.epoch().optional.subflows)
		}
		l.idle = true
	} else {
		if l.idle {
			l.busySince, l.idle = l.now(), false
		}
		l.meter.Measure(burst)
		if l.run++; l.run == publishEvery {
			l.publishRun()
		}
	}
	if l.asked.Load() != l.meter.turn && l.warm() {
		l.turn()
	}
	return !l.stopping.Load() || !l.drained()
}

func (l *pollLoop) publishRun() {
	if l.run != 0 {
		now := l.now()
		l.publishTotals(l.meter.Totals())
		l.busy.Add(int64(now - l.busySince))
		l.busySince, l.run = now, 0
	}
}

// warm spreads the cache misses of the next epoch over the last bursts of this one, and reports
// whether that is done.
func (l *pollLoop) warm() bool {
	if l.warmed == 0 {
		l.warmSince = l.now()
	}
	if l.idle || l.warmed == warmSteps || l.now()-l.warmSince > time.Millisecond {
		l.warmed = 0
		return true
	}
	l.meter.epochs[(l.meter.turn+1)%2].warm(l.warmed)
	l.warmed++
	return false
}

// drained lets a stopping worker take the frames that wait in its queue, which would otherwise be
// neither measured nor counted as dropped.
func (l *pollLoop) drained() bool {
	const longest, enoughIdlePolls = 50 * time.Millisecond, 4
	if l.drainUntil == 0 {
		l.drainUntil = l.now() + longest
	}
	if l.idlePolls++; !l.idle {
		l.idlePolls = 0
	}
	return l.idlePolls > enoughIdlePolls || l.now() > l.drainUntil
}
