package sum

import (
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// maxWorkers bounds a query's memory, since each has tables of its own.
const maxWorkers = 4

// visitor takes a record that may match the filter, and the groups that it is in.
type visitor func(r *record.Record, belongs traffic.Truth, groups []traffic.GroupKey)

// grouping gives the groups of a record, in the room of the last argument.
type grouping func(t *record.Traits, routes *record.Routes, during traffic.Period, groups []traffic.GroupKey) []traffic.GroupKey

// findings are what every scan learns.
type findings struct {
	total     cell
	undecided float64 // packets for which a part of the filter is unknown
	overlap   bool    // some record is in several groups
}

// scan shares the parts out between workers in a fixed way, so that sums do not depend on which is quicker. It calls
// newGrouping, which may be nil, and newVisitor once for each worker, before any of them starts.
func (q *reading) scan(newGrouping func() grouping, newVisitor func() visitor) (all findings, err error) {
	workers := make([]worker, max(1, min(runtime.GOMAXPROCS(0), maxWorkers, len(q.set.Parts))))
	for i := range workers {
		workers[i] = worker{reading: q, visit: newVisitor(), picksAll: q.Filter.IsEmpty()}
		if newGrouping != nil {
			workers[i].group = newGrouping()
		}
	}
	var running errgroup.Group
	for i := range workers {
		running.Go(func() error {
			for part := i; part < len(q.set.Parts); part += len(workers) {
				if err := q.set.Parts[part](workers[i].takePage); err != nil {
					return err
				}
			}
			return nil
		})
	}
	err = running.Wait()
	for i := range workers {
		all.total.merge(&workers[i].total, 1)
		all.undecided += workers[i].undecided
		all.overlap = all.overlap || workers[i].overlap
	}
	return all, err
}

type worker struct {
	*reading
	findings
	group    grouping
	visit    visitor
	picksAll bool
	groups   []traffic.GroupKey
	_        [64]byte // keeps the next worker's sums out of this one's cache line
}

func (w *worker) takePage(routes *record.Routes, page []record.Record) {
	for i := range page {
		r, belongs := &page[i], traffic.Yes
		during := traffic.PeriodOf(&w.set.Spans[r.Span])
		if !w.picksAll {
			belongs = w.Filter.Of(&r.Traits, routes, during)
			if belongs == traffic.No {
				continue
			}
			w.total.add(r, belongs, w.totalKeeps)
		}
		if belongs == traffic.Unknown {
			w.undecided += r.Packets.Value
		}
		if w.group != nil {
			w.groups = w.group(&r.Traits, routes, during, w.groups[:0])
			w.overlap = w.overlap || len(w.groups) > 1
		}
		w.visit(r, belongs, w.groups)
	}
}
