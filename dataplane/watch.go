package dataplane

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// A Watch takes about watchQuota packets in watchTick at the most, which bounds its cost whatever the traffic.
const (
	watchTick  = int64(10 * time.Millisecond)
	watchQuota = 1000
	watchSize  = 1 << 15
	maxWeight  = 1 << 20
)

// Glimpse is an IP packet that a Watch has taken.
type Glimpse struct {
	Key    packet.Key
	At     int64  // Unix nanoseconds
	Length uint32 // on the wire
	Weight uint32 // the packets that it stands for
	packet.Details
}

// Watch is a random sample of packets for a reader that cannot wait for an epoch's end, in a bounded,
// lock-free queue from one Meter. It is denser than the Meter's own sample, and thins out under load.
// It leaves out the copies that a two-way mirror makes.
type Watch struct {
	slots   [watchSize]Glimpse
	headers *[watchSize]watchedHeader // nil unless they are kept

	lossless      bool
	densest       atomic.Uint64
	rate          uint64
	skip          int // frames before the next that is taken
	source        rng.Source
	since         int64  // the start of the tick
	taken, frames uint64 // within it
	readSeen      uint64
	mirror        mirror

	_       cpu.CacheLinePad
	written atomic.Uint64
	dropped atomic.Uint64
	_       cpu.CacheLinePad
	read    atomic.Uint64
	_       cpu.CacheLinePad
}

// NewWatch takes up to one frame in rate. See [NewRing] for lossless.
func NewWatch(rate int, lossless bool, seed uint64) *Watch {
	w := &Watch{lossless: lossless, source: rng.Source(seed)}
	w.mirror.tick()
	w.SetRate(rate)
	w.rate = w.densest.Load()
	if !lossless {
		hugemem.Reserve(w.slots[:])
	}
	return w
}

// SetRate changes the rate of [NewWatch] while the Watch is in use. Any goroutine may call it.
func (w *Watch) SetRate(rate int) { w.densest.Store(uint64(max(1, min(rate, maxWeight)))) }

func (w *Watch) take(m *Meter, burst *packet.Burst, batch *packet.Batch) {
	w.mirror.look(&m.clock, burst, batch)
	first := w.written.Load()
	written := first
	for ; w.skip < burst.Count; w.skip += 1 + int(w.source.Below(2*w.rate-1)) {
		row := w.skip & (packet.MaxBurst - 1)
		at := m.clock.at(burst, row)
		if batch.IsIP(row) && !w.mirror.isCopy(row) && w.hasRoom(written) {
			g := &w.slots[written%watchSize]
			batch.ReadKey(row, &g.Key)
			m.parser.Describe(burst, batch, row, &g.Details)
			g.At, g.Length, g.Weight = at, burst.Wire[row], uint32(w.rate)
			if w.headers != nil {
				w.headers[written%watchSize].keep(burst, row)
			}
			written++
		}
		w.pace(at)
	}
	if w.skip -= burst.Count; written != first {
		w.written.Store(written)
	}
}

func (w *Watch) hasRoom(written uint64) bool {
	for written-w.readSeen == watchSize {
		if w.readSeen = w.read.Load(); written-w.readSeen < watchSize {
			break
		}
		if !w.lossless {
			w.dropped.Add(1)
			return false
		}
		awaitReader()
	}
	return true
}

// pace sets the rate of the next gap.
func (w *Watch) pace(at int64) {
	w.taken, w.frames = w.taken+1, w.frames+w.rate
	if elapsed := max(at-w.since, w.since-at); elapsed >= watchTick {
		w.rate = max(w.densest.Load(), min(w.frames*uint64(watchTick)/uint64(elapsed)/watchQuota, maxWeight))
		w.since, w.taken, w.frames = at, 0, 0
		w.mirror.tick()
	} else if w.taken%(2*watchQuota) == 0 { // a sudden flood
		w.rate = min(8*w.rate, maxWeight)
	}
}

// Drain visits what waits, oldest first, and returns how many. A Glimpse is valid only during its visit.
func (w *Watch) Drain(visit func(*Glimpse)) int {
	read, written := w.read.Load(), w.written.Load()
	for i := read; i != written; i++ {
		visit(&w.slots[i%watchSize])
	}
	w.read.Store(written)
	return int(written - read)
}

// Dropped is how many packets found the queue full.
func (w *Watch) Dropped() uint64 { return w.dropped.Load() }
