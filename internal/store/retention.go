package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Retention bounds a store. Ages count from when a Report arrived, not from its epoch, so a
// replayed capture lasts as long as live traffic does.
type Retention struct {
	Age    time.Duration // of anything
	Epochs time.Duration // of single epochs, once they are rolled up
	Bytes  uint64
	Usage  time.Duration // of the steps of usage, which the other limits leave alone; for ever if 0
}

// lifetimes keep about 300 rollups of each level but the last, which lasts for Retention.Age.
var lifetimes = [topLevel]time.Duration{6 * time.Hour, 24 * time.Hour, 3 * 24 * time.Hour, 14 * 24 * time.Hour}

func (r Retention) lifetime(level int) time.Duration {
	if level == topLevel {
		return r.Age
	}
	return min(r.Age, max(r.Epochs, lifetimes[level]))
}

// inFlight keeps a purge away from Reports whose parts are still arriving.
const inFlight = 15 * time.Second

// abandoned is how long the parts of an unfinished rollup are left to their writer.
const abandoned = time.Hour

// expire deletes what has lived out its time. While the store is too large, it also deletes what
// is nearest to that, so all levels shrink together.
func (s *Store) expire(ctx context.Context, now time.Time) error {
	for {
		err := s.removeEditions(ctx, now)
		if err != nil {
			return err
		}
		bytes, _, err := s.sync(ctx)
		if err != nil {
			return err
		}
		s.lock.Lock()
		editions := s.ledger.editions
		purgeBefore, doomed := s.choose(now, int64(bytes)-int64(s.ledger.garbageBytes())-int64(s.retention.Bytes))
		thinned := s.ledger.editions < editions
		s.lock.Unlock()
		if purgeBefore == 0 && len(doomed) == 0 && !thinned {
			s.logDeletions(now)
			return nil
		}
		if err := s.removeAll(ctx, doomed); err != nil {
			return err
		}
		if purgeBefore != 0 {
			if err := s.reports.stream.Purge(ctx, jetstream.WithPurgeSequence(purgeBefore)); err != nil {
				return fmt.Errorf("purge old Reports: %w", err)
			}
		}
	}
}

// removeAll leaves what it cannot delete for the next time.
func (s *Store) removeAll(ctx context.Context, doomed []*record) error {
	for i, r := range doomed {
		if err := s.rollups.remove(ctx, r); err != nil {
			s.lock.Lock()
			defer s.lock.Unlock()
			s.index.garbage = append(s.index.garbage, doomed[i:]...)
			return err
		}
	}
	return nil
}

// candidate is something that a coarser record stands in for, or the oldest data of all.
type candidate struct {
	spent  float64 // the share of its lifetime
	size   int
	report *record
	period *period
	thins  *folder // whose children would go
}

func (s *Store) choose(now time.Time, excess int64) (purgeBefore uint64, doomed []*record) {
	x := &s.index
	doomed, x.garbage = x.garbage, nil
	for id, records := range x.unfinished {
		if now.Sub(records[len(records)-1].arrived) > abandoned {
			doomed = append(doomed, records...)
			delete(x.unfinished, id)
		}
	}
	if len(doomed) > 0 {
		return 0, doomed
	}

	s.dropOrphans(now)
	if s.thinFirst(now, excess) {
		return 0, nil
	}
	candidates := s.candidates(now)
	if excess > 0 {
		candidates = append(candidates, s.thinnable(now)...)
	}
	sortCandidates(candidates)
	var purged []candidate
	for i, c := range candidates {
		// History goes last: what was freed just now may let finer records go instead.
		if c.spent < 1 && (excess <= 0 || i > 0 && c.period != nil && c.period.level == topLevel) {
			break
		}
		excess -= int64(c.size)
		if c.report != nil {
			purged = append(purged, c)
			continue
		}
		if c.thins != nil {
			s.thinOut(c)
			continue
		}
		if c.period.level == topLevel && s.dropRecords(c) {
			break
		}
		s.deleted.add(c)
		doomed = append(doomed, x.forget(c.period.rollup.all).records()...)
	}
	purgeBefore = x.purgeLimit(len(purged))
	for _, c := range purged {
		if c.report.last < purgeBefore {
			s.deleted.add(c)
		}
	}
	return purgeBefore, doomed
}

func sortCandidates(candidates []candidate) {
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.spent, a.spent) })
}

// purgeLimit is the sequence that takes the oldest Reports away, and no part of any other.
func (x *index) purgeLimit(count int) uint64 {
	if count == 0 {
		return 0
	}
	limit := x.arrived[count-1].last + 1
	for _, r := range x.arrived[count:] {
		limit = min(limit, slices.Min(r.parts))
	}
	if limit <= x.arrived[0].last {
		return 0
	}
	return limit
}

func (s *Store) candidates(now time.Time) (candidates []candidate) {
	spent := func(since time.Time, lifetime time.Duration) float64 {
		return float64(now.Sub(since)) / float64(lifetime)
	}
	for _, r := range s.index.arrived { // they can go only from the front
		if !s.index.period(0, r.Start).covers(r.last) || s.reconciledThrough(r.Start) < r.last || now.Sub(r.arrived) < inFlight {
			break
		}
		candidates = append(candidates, candidate{spent: spent(r.arrived, min(s.retention.Epochs, s.retention.Age)), size: r.size, report: r})
	}
	for level, periods := range s.index.periods {
		for _, p := range periods {
			if p.rollup == nil || len(p.reports)+len(p.children) > 0 || p.parent != nil && !p.parent.covers(p.newest) {
				continue
			}
			candidates = append(candidates, candidate{spent: spent(p.lastArrival, s.retention.lifetime(level)), size: p.rollup.size(), period: p})
		}
	}
	return candidates
}

// covers reports whether the period has a rollup, and no rollup from here up lacks a Report.
func (p *period) covers(sequence uint64) bool {
	for above := p; above != nil; above = above.parent {
		if above.rollup != nil && above.rollup.through() < sequence {
			return false
		}
	}
	return p.rollup != nil
}
