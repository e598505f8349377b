package dataplane

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"github.com/sketchtap/sketchtap/lss"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// SubflowSink takes one Meter's subflow records, off the packet path.
type SubflowSink interface {
	// Add may not keep the slice.
	Add(records []lss.Record)
	// End follows an epoch's last record. It may add windows to the epoch's Report.
	End(r *report.Report)
}

// subflowBacklog lets records wait while a window is sealed and its successor trained.
const subflowBacklog = 1 << 19

// subflowQueue is an epoch's subflow table, and a lock-free ring of the records that have left it.
type subflowQueue struct {
	table   *lss.Table
	scratch [lss.MaxEvicted * packet.MaxBurst]lss.Record
	ring    *[subflowBacklog]lss.Record // only where a feeder runs in the background

	_       cpu.CacheLinePad
	written atomic.Uint64
	_       cpu.CacheLinePad
	read    atomic.Uint64
}

// feeder moves records to a sink: on a goroutine of its own for live traffic, and otherwise at once.
type feeder struct {
	sink    SubflowSink
	timeout time.Duration
	tick    atomic.Uint32
	dropped atomic.Uint64

	lock    sync.Mutex // between the background and the sealer; never the packet path
	current *subflowQueue
}

func (f *feeder) setClock(now time.Time) {
	f.tick.Store(uint32(now.UnixNano() / int64(f.timeout/lss.TicksToExpire)))
}

func (f *feeder) expire(q *subflowQueue) {
	f.take(q, q.table.Expire(uint16(f.tick.Load()), q.scratch[:0]))
}

func (f *feeder) take(q *subflowQueue, records []lss.Record) {
	switch written := q.written.Load(); {
	case len(records) == 0:
	case q.ring == nil:
		f.addAtOnce(records)
	case written+uint64(len(records))-q.read.Load() > subflowBacklog:
		f.dropped.Add(uint64(len(records)))
	default:
		copy(q.ring[:], records[copy(q.ring[written%subflowBacklog:], records):])
		q.written.Store(written + uint64(len(records)))
	}
}

// addAtOnce stands apart because only a recording gets here, and so no unscheduled loop.
//
//go:noinline
func (f *feeder) addAtOnce(records []lss.Record) { f.sink.Add(records) }

// pass gives the sink some of the waiting records, and reports whether there were any.
func (f *feeder) pass(q *subflowQueue) bool {
	const most = 1 << 14
	read := q.read.Load()
	count := min(q.written.Load()-read, subflowBacklog-read%subflowBacklog, most)
	if count > 0 {
		f.sink.Add(q.ring[read%subflowBacklog:][:count])
		q.read.Store(read + count)
	}
	return count > 0
}

func (f *feeder) run(ctx context.Context) {
	for ctx.Err() == nil {
		f.setClock(time.Now())
		f.lock.Lock()
		busy := f.pass(f.current)
		f.lock.Unlock()
		if !busy {
			time.Sleep(4 * time.Millisecond)
		}
	}
}

// finish empties an epoch's queue, which the packet path has left, and goes on to the next.
func (f *feeder) finish(q, next *subflowQueue, r *report.Report) {
	f.lock.Lock()
	defer f.lock.Unlock()
	for waiting := true; waiting; {
		waiting = f.pass(q)
	}
	f.sink.Add(q.table.Flush(nil))
	f.sink.End(r)
	f.current = next
}

// maxEpochMemory bounds the windows of one kind in one epoch. Later records are left out, which
// queries see from the windows' totals.
const maxEpochMemory = 64 << 20

// windowSink sketches subflows where they arrive.
type windowSink struct {
	kinds []*windowKind
}

type windowKind struct {
	*lss.Sketcher
	windows []report.Window
	memory  int
}

// NewWindowSink returns the sink that makes LSS and Jellyfish windows. A Meter has one by default.
func NewWindowSink(s Sketches) (SubflowSink, error) {
	sink := &windowSink{}
	for i, on := range []bool{s.LSS, s.Jellyfish} {
		if !on {
			continue
		}
		kind, options := &windowKind{}, s.Window
		options.Jellyfish = i == 1
		var err error
		kind.Sketcher, err = lss.NewSketcher(options, func(closed *lss.Window) {
			const overhead = 8192
			window := report.Window{Window: closed, Bytes: s.Bytes}
			kind.windows, kind.memory = append(kind.windows, window), kind.memory+window.Footprint()+overhead
		})
		if err != nil {
			return nil, err
		}
		sink.kinds = append(sink.kinds, kind)
	}
	return sink, nil
}

func (s *windowSink) Add(records []lss.Record) {
	for _, kind := range s.kinds {
		if kind.memory < maxEpochMemory {
			kind.Add(records)
		}
	}
}

func (s *windowSink) End(r *report.Report) {
	for _, kind := range s.kinds {
		kind.Close()
		r.Windows, kind.windows, kind.memory = append(r.Windows, kind.windows...), nil, 0
	}
}
