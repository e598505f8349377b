package store

import (
	"context"
	"fmt"
	"runtime"

	"golang.org/x/sync/semaphore"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// The bounds on the cache of views. One that is larger by itself is shared only by the queries that waited for it.
const cachedViews, cachedViewBytes = 6, 512 << 20

// slots is the size of the largest samples that agents have sent.
func (s *Store) slots() int {
	known, most := s.profiles.Load(), 1
	for i := 0; known != nil && i < len(known.list); i++ {
		most = max(most, known.list[i].Profile.Slots)
	}
	return most
}

// mergedSlots is the most that one merge has, since it keeps a sample for each hash and seed.
func (s *Store) mergedSlots() int {
	known, hashings := s.profiles.Load(), map[packet.HasherOptions]int{}
	for i := 0; known != nil && i < len(known.list); i++ {
		profile := known.list[i].Profile
		hashings[profile.HasherOptions()] = max(hashings[profile.HasherOptions()], profile.Slots)
	}
	sum := 0
	for _, slots := range hashings {
		sum += slots
	}
	return max(1, min(sum, reconcile.MostSlots))
}

// foldNotes are for a merge that has read samples which may have been folded.
func (m *merging) foldNotes() []string {
	if !m.readLargest.Load() {
		return nil
	}
	return reconcile.FoldNotes(report.Profile{Slots: m.slots()})
}

// takeTurn bounds work whose memory grows with the slots: 16 run at a time at the default, and one at the most.
func (s *Store) takeTurn(ctx context.Context, turns *semaphore.Weighted) (done func(), err error) {
	slots := int64(s.mergedSlots())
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
func (m *merging) readers() int { return min(usualReaders(), reconcile.MostSlots/m.mergedSlots()) }
