package store

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// patience ranks the levels' editions when the store is full: the age at which each is as
// ready to go as a rollup halfway through its life. Age alone takes none of them.
var patience = [topLevel]time.Duration{12 * time.Hour, 2 * 24 * time.Hour, 7 * 24 * time.Hour, 30 * 24 * time.Hour}

// maxEditions bounds the index of a quiet network, which never fills its store.
const maxEditions = 100_000

// reading is how long an edition stays after a query last wanted it.
const reading = 15 * time.Second

// thinnable lists the folders whose children can go, because their own edition has the same traffic.
func (s *Store) thinnable(now time.Time) (candidates []candidate) {
	for level := 1; level <= topLevel; level++ {
		for _, f := range s.ledger.folders[level] {
			if len(f.children) == 0 || !s.node(level, f.start).isCurrent() || f.hasGrandchildren() && !f.isFinest() {
				continue
			}
			age := now.Sub(f.edition.lastArrival())
			c := candidate{spent: float64(age) / float64(age+patience[level-1]), thins: f}
			for _, child := range f.children {
				c.size += child.size()
			}
			candidates = append(candidates, c)
		}
	}
	// Those that arrived together go in order of time.
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.thins.start, b.thins.start) })
	return candidates
}

func (f *folder) hasGrandchildren() bool {
	for _, child := range f.children {
		if len(child.children) > 0 {
			return true
		}
	}
	return false
}

func (f *folder) size() (bytes int) {
	if f.edition != nil {
		bytes = f.edition.size
	}
	for _, child := range f.children {
		bytes += child.size()
	}
	return bytes
}

// thinOut leaves a folder's own edition to stand for its children.
func (s *Store) thinOut(c candidate) {
	s.deleted.add(c)
	for _, child := range c.thins.children {
		s.ledger.drop(child)
	}
}

// recordsDominate reports whether editions take up over half of the store.
func (s *Store) recordsDominate() bool {
	editions := s.editionBytes.Load()
	return editions-int64(s.ledger.garbageBytes()) > int64(s.size.Load())-editions
}

// thinFirst keeps records, which would fill any store, from shortening the lives of Reports and rollups.
// It reports whether it has thinned any.
func (s *Store) thinFirst(now time.Time, excess int64) (thinned bool) {
	mustThin := func() bool { return excess > 0 && s.recordsDominate() || s.ledger.editions > maxEditions }
	if !mustThin() {
		return false
	}
	candidates := s.thinnable(now)
	sortCandidates(candidates)
	for _, c := range candidates {
		if !mustThin() {
			break
		}
		s.thinOut(c)
		excess, thinned = excess-int64(c.size), true
	}
	return thinned
}

// dropRecords takes the editions of the oldest history. It reports whether the rollup is to stay and
// stand in for them, which is so in a store that is too small for both.
func (s *Store) dropRecords(history candidate) (rollupStays bool) {
	f := s.ledger.folders[topLevel][history.period.start]
	if f == nil {
		return false
	}
	rollupStays = history.spent < 1 && s.recordsDominate()
	s.deleted.total += uint64(f.size())
	s.ledger.drop(f)
	return rollupStays
}

func (l *ledger) garbageBytes() (sum int) {
	for _, r := range l.garbage {
		sum += r.size
	}
	return sum
}

// dropOrphans is for old editions whose rollup did not last to take them along.
func (s *Store) dropOrphans(now time.Time) {
	for start, f := range s.ledger.folders[topLevel] {
		if f.edition != nil && s.index.periods[topLevel][start] == nil && now.Sub(f.edition.lastArrival()) > s.retention.Age {
			s.ledger.drop(f)
		}
	}
}

// removeEditions deletes those that are of no more use, and the parts of any that a collector died in writing.
func (s *Store) removeEditions(ctx context.Context, now time.Time) error {
	unfinished := s.editions.takeUnfinished(now.Add(-abandoned))
	s.lock.Lock()
	s.ledger.garbage = append(s.ledger.garbage, unfinished...)
	garbage := slices.Clone(s.ledger.garbage)
	s.lock.Unlock()
	for _, r := range garbage {
		if now.UnixNano()-r.wanted.Load() < int64(reading) {
			continue
		}
		err := s.editions.remove(ctx, r)
		if err != nil {
			return err
		}
		s.lock.Lock()
		s.ledger.garbage = slices.DeleteFunc(s.ledger.garbage, func(other *record) bool { return other == r })
		s.lock.Unlock()
	}
	return nil
}

// takeUnfinished forgets the records whose last part came before a time, and returns them with the parts that they have.
func (s *shelf) takeUnfinished(before time.Time) (records []*record) {
	s.indexing.Lock()
	defer s.indexing.Unlock()
	for label, r := range s.unfinished {
		if r.arrived.Before(before) {
			delete(s.unfinished, label)
			records = append(records, r)
		}
	}
	return records
}
