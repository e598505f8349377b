package dataplane

import (
	"runtime"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/report"
)

const (
	// lineRate is the packets a second, 10 Gbit/s of the shortest frames, up to which every evicted row is kept.
	lineRate = 15e6
	// minEvicted is kept whatever the rate, and if the kernel refuses memory for more.
	minEvicted = 4096
)

// reservoir keeps the rows that a tally pushes out: all while they fit, and then a uniform sample (Algorithm R).
type reservoir struct {
	rows   []report.Evicted // in samples, not yet scaled
	seen   uint64
	source rng.Source
}

func newReservoir(options Options) *reservoir {
	picks := lineRate * options.Profile.Epoch.Seconds() / float64(options.Rate)
	r := &reservoir{source: rng.Source(rng.Mix(options.SamplerSeed + 1))}
	r.rows = hugemem.Lazy[report.Evicted](r, int(min(max(picks, minEvicted), report.MaxEvicted)))
	if r.rows == nil {
		r.rows = make([]report.Evicted, minEvicted)
	}
	return r
}

func (r *reservoir) add(flow *report.Tallied) {
	at := r.seen
	r.seen++
	if at >= uint64(len(r.rows)) {
		at = r.source.Below(r.seen)
	}
	if at < uint64(len(r.rows)) {
		row := &r.rows[at]
		row.Key, row.Packets, row.Bytes = flow.Key, flow.Packets, flow.Bytes
	}
}

// drain empties the reservoir. It returns one in weight of the rows that it saw, multiplied by that.
func (r *reservoir) drain(rate int) (rows []report.Evicted, weight uint64) {
	defer runtime.KeepAlive(r)
	seen, kept := r.seen, min(r.seen, uint64(len(r.rows)))
	if seen == 0 {
		return nil, 0
	}
	r.seen = 0
	// A whole weight keeps the counts whole. It is rounded up, so a few more rows go, at even steps.
	weight = (seen*uint64(rate) + kept - 1) / kept
	due := r.source.Below(kept * weight)
	rows = make([]report.Evicted, 0, kept)
	for _, row := range r.rows[:kept] {
		due += seen * uint64(rate)
		if due >= kept*weight {
			due -= kept * weight
			rows = append(rows, report.Evicted{Key: row.Key, Packets: row.Packets * weight, Bytes: row.Bytes * weight})
		}
	}
	return slices.Clip(rows), weight
}
