package dataplane

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/packet"
)

// MaxHeader is the most bytes of a frame that a Sample keeps.
const MaxHeader = 256

const ringSize = 8192

// Sample is a sampled frame.
type Sample struct {
	Key      packet.Key // zero unless IsIP
	IsIP     bool
	Link     packet.Link
	Length   uint32 // on the wire
	IPLength uint32 // see [packet.Batch.IPLength]

	Ingress uint32 // see [packet.Burst]; 0 if the source is one interface

	captured uint32
	header   [MaxHeader]byte
}

// Header returns the start of the frame.
func (s *Sample) Header() []byte { return s.header[:s.captured] }

// Ring is a bounded, lock-free queue of samples from one Meter to one reader.
type Ring struct {
	lossless bool
	slots    [ringSize]Sample

	_        cpu.CacheLinePad
	written  atomic.Uint64
	dropped  atomic.Uint64
	readSeen uint64 // the writer's copy of read, so that it seldom touches the reader's line
	_        cpu.CacheLinePad
	read     atomic.Uint64
	_        cpu.CacheLinePad
}

// NewRing returns a ring of 8,192 samples. When it is full, a lossless ring makes the Meter wait,
// which suits recordings; any other drops the sample and counts it.
func NewRing(lossless bool) *Ring {
	r := &Ring{lossless: lossless}
	if !lossless {
		hugemem.Reserve(r.slots[:])
	}
	return r
}

func (r *Ring) push(burst *packet.Burst, batch *packet.Batch, row int) {
	written := r.written.Load()
	for written-r.readSeen == ringSize {
		if r.readSeen = r.read.Load(); written-r.readSeen < ringSize {
			break
		}
		if !r.lossless {
			r.dropped.Add(1)
			return
		}
		awaitReader()
	}
	s := &r.slots[written%ringSize]
	s.Key, s.IsIP, s.IPLength = batch.Key(row), batch.IsIP(row), batch.IPLength(row)
	s.Link, s.Length = burst.Link, burst.Wire[row]
	if s.Ingress = 0; burst.Ingress != nil {
		s.Ingress = burst.Ingress[row]
	}
	s.captured = uint32(copy(s.header[:], burst.Frame(row)))
	r.written.Store(written + 1)
}

// awaitReader stands apart because only a lossless ring gets here, and so no unscheduled loop.
//
//go:noinline
func awaitReader() { time.Sleep(time.Millisecond) }

// Drain visits up to limit waiting samples, oldest first, and returns how many. A Sample is
// valid only during its visit.
func (r *Ring) Drain(limit int, visit func(*Sample)) int {
	read := r.read.Load()
	count := min(r.written.Load()-read, uint64(limit))
	for i := range count {
		visit(&r.slots[(read+i)%ringSize])
	}
	if count != 0 {
		r.read.Store(read + count)
	}
	return int(count)
}

// Dropped is how many samples found the ring full.
func (r *Ring) Dropped() uint64 { return r.dropped.Load() }
