package dataplane

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/countmin"
	"github.com/sketchtap/sketchtap/kmv"
	"github.com/sketchtap/sketchtap/lss"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// The shape of the Count-Min sketch. It is counted wider than its even share, so that a busy tap
// has columns to send more of.
const (
	CountMinDepth    = 4
	CountMinEnlarged = 4
)

// Sketches turn on the optional sketches, and size them.
type Sketches struct {
	LSS, Jellyfish, CountMin, KMV bool

	Width int // Count-Min's even share of columns, a power of two
	K     int // the hashes that KMV aims to have at the collector

	Window    lss.Options // for LSS and Jellyfish both
	Bytes     bool        // they count bytes rather than packets
	Threshold int         // packets in a subflow
	Timeout   time.Duration
}

// DefaultSketches has none turned on.
func DefaultSketches() Sketches {
	return Sketches{Width: 8192, K: 1024, Window: lss.DefaultOptions(), Threshold: 128, Timeout: 5 * time.Second}
}

// Subflows reports whether a sketch that needs subflows is on.
func (s Sketches) Subflows() bool { return s.LSS || s.Jellyfish }

// Check names the first size that is wrong, among the sketches that are on.
func (s Sketches) Check() (err error) {
	const maxK, maxWidth = 1 << 16, 1 << 18
	switch {
	case s.CountMin && (s.Width < 1 || s.Width > maxWidth || s.Width&(s.Width-1) != 0):
		return fmt.Errorf("a Count-Min width of %d is not a power of two up to %d", s.Width, maxWidth)
	case s.KMV && (s.K < 3 || s.K > maxK):
		return fmt.Errorf("a KMV size of %d is not between 3 and %d", s.K, maxK)
	case !s.Subflows():
		return nil
	case s.Threshold < 1 || s.Threshold > lss.MaxThreshold:
		err = fmt.Errorf("a subflow threshold of %d is not between 1 and %d", s.Threshold, lss.MaxThreshold)
	case s.Timeout < 10*time.Millisecond:
		err = fmt.Errorf("a subflow timeout of %v is less than 10ms", s.Timeout)
	}
	return cmp.Or(err, s.Window.Check())
}

// optional is an epoch's share of the optional sketches.
type optional struct {
	countMin *countmin.Sketch
	kmv      *kmv.Sketch
	subflows *subflowQueue
	bytes    bool

	hashes  [packet.MaxBurst]uint64
	lengths [packet.MaxBurst]uint32
}

// newOptional returns nil if none is on. The sizes must have been checked.
func newOptional(s Sketches) *optional {
	if !s.CountMin && !s.KMV && !s.Subflows() {
		return nil
	}
	o := &optional{bytes: s.Bytes}
	if s.CountMin {
		o.countMin, _ = countmin.New(CountMinDepth, CountMinEnlarged*s.Width)
	}
	if s.KMV {
		o.kmv, _ = kmv.New(kmv.Budget(s.K))
	}
	if s.Subflows() {
		o.subflows = &subflowQueue{table: lss.NewTable(s.Threshold)}
	}
	return o
}

var ones = slices.Repeat([]uint32{1}, packet.MaxBurst)

func (o *optional) record(burst *packet.Burst, batch *packet.Batch, feed *feeder) {
	hashes, values := batch.Flow[:batch.Count], burst.Wire[:]
	if batch.NonIP+batch.Malformed > 0 {
		hashes, values = o.hashes[:0], o.lengths[:0]
		for row := range batch.Count {
			if batch.IsIP(row) {
				hashes, values = append(hashes, batch.Flow[row]), append(values, burst.Wire[row])
			}
		}
	}
	if !o.bytes {
		values = ones
	}
	if o.countMin != nil {
		o.countMin.Add(hashes)
	}
	if o.kmv != nil {
		o.kmv.Add(hashes)
	}
	if q := o.subflows; q != nil {
		feed.take(q, q.table.Add(hashes, values, q.scratch[:0]))
		feed.expire(q)
	}
}

func (o *optional) drain(r *report.Report) {
	if o.countMin != nil {
		r.CountMin = o.countMin.Summary()
		o.countMin.Reset()
	}
	if o.kmv != nil {
		r.KMV, r.KMVPackets = o.kmv.Summary(), r.Totals().Packets()
		o.kmv.Reset()
	}
}
