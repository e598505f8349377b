package store

import (
	"context"
	"fmt"
	"runtime"

	"golang.org/x/sync/semaphore"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

// The bounds on the cache of views. One that is larger by itself is shared only by the queries that waited for it.
const cachedViews, cachedViewBytes = 6, 512 << 20

// slots is the size of the samples as agents send them.
func (s *Store) slots() int {
	known := s.profile.Load()
	if known == nil {
		return 1
	}
	return known.Slots
}

func (s *Store) foldNotes() []string { return reconcile.FoldNotes(report.Profile{Slots: s.slots()}) }

// takeTurn bounds work whose memory grows with the slots: 16 run at a time at the default, and one at the most.
func (s *Store) takeTurn(ctx context.Context, turns *semaphore.Weighted) (done func(), err error) {
	slots := int64(min(s.slots(), reconcile.MostSlots))
	err = turns.Acquire(ctx, slots)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnavailable, err)
	}
	return func() {
		if slots == reconcile.MostSlots { // or the heap would grow to twice the size that this turn needed
			runtime.GC()
		}
		turns.Release(slots)
	}, nil
}

// AdmitQuery waits until there is memory for the views of one more query. The caller calls done when it has its answer.
func (s *Store) AdmitQuery(ctx context.Context) (done func(), err error) {
	return s.takeTurn(ctx, s.queries)
}

// readers is how many Reports one merge reads ahead.
func (m *merging) readers() int { return min(usualReaders(), reconcile.MostSlots/m.profile.Slots) }
