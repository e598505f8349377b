package store

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// What one query may take.
const (
	// queryRecords holds 20 minutes of a busy tap. Beyond it a query gets a thinner grade.
	queryRecords = 5_500_000
	// queryBytes is of the Reports and rollups that it reconciles. Beyond it longer rollups stand in for
	// them, and beyond eight times as much the newest Reports are left out.
	queryBytes = 128 << 20
	// crowdBytes is of a large network's epochs, apart from those that the background has reconciled.
	crowdBytes = 64 << 20
	// wholeHosts is the most single addresses that get all their records, however many those are.
	wholeHosts = 16
)

// Records implements query.Backend.
func (s *Store) Records(ctx context.Context, scope query.Scope, want weighted.Want) (*weighted.Set, error) {
	if s.names != Agents {
		want.Kind = weighted.Flows
	}
	return replanning(func() (*weighted.Set, error) {
		profile, err := s.ready(ctx)
		if err != nil {
			return nil, err
		}
		it, err := s.choosePath(ctx, profile, scope, want)
		if err != nil {
			return nil, err
		}
		it.within = want
		leftOut := s.limit(it, profile)
		found, err := s.fetch(ctx, it)
		if err != nil {
			return nil, err
		}
		set := s.setOf(ctx, found.pieces, want)
		set.Key, set.Thinned = profile.Key, set.Thinned || it.coarsened
		if it.isWidened(set.Spans, s.longestSpan(profile.Epoch)) {
			set.Notes = append(set.Notes, widenedNote)
		}
		if leftOut > 0 {
			set.Notes = append(set.Notes, fmt.Sprintf("%d Reports are left out until they are reconciled", leftOut))
		}
		set.Notes = append(set.Notes, damagedNote(found.damaged)...)
		return set, nil
	})
}

func (it *itinerary) isWidened(spans []weighted.Span, epoch time.Duration) bool {
	return slices.ContainsFunc(spans, func(s weighted.Span) bool {
		return s.End-s.Start > int64(epoch) && (s.Start < it.from || s.End > it.to)
	})
}

// choosePath lets a Want that reads a small share of each block have that many more blocks.
func (s *Store) choosePath(ctx context.Context, profile report.Profile, scope query.Scope, want weighted.Want) (*itinerary, error) {
	blank := itinerary{store: s, to: s.endOf(scope.To, profile.Epoch), agent: scope.Agent, kind: want.Kind, fresh: s.fresh}
	blank.from, blank.lead = s.startOf(scope.From, profile.Epoch)
	if want.Within == nil {
		return s.finestPath(blank, 1), nil
	}
	finest := s.finestPath(blank, 0)
	if isOfFewHosts(want) || float64(finest.cost()) <= s.queryRecords {
		return finest, nil
	}
	share, err := s.probe(ctx, finest, want)
	if err != nil {
		return nil, err
	}
	return s.finestPath(blank, share), nil
}

func isOfFewHosts(want weighted.Want) bool {
	return want.Within != nil && len(want.Within) <= wholeHosts && !slices.ContainsFunc(want.Within, func(p netip.Prefix) bool { return !p.IsSingleIP() })
}

// probe asks the index of a few editions what share of them a Want reads.
func (s *Store) probe(ctx context.Context, it *itinerary, want weighted.Want) (float64, error) {
	const probes = 4
	stored := slices.DeleteFunc(slices.Clone(it.steps), func(st step) bool { return st.edition == nil })
	few := *it
	few.steps = nil
	for some := range slices.Chunk(stored, len(stored)/probes+1) {
		st := some[len(some)/2]
		few.steps = append(few.steps, step{edition: st.edition, grade: st.grade})
	}
	found, err := s.fetch(ctx, &few)
	if err != nil {
		return 0, err
	}
	var read, all float64
	for _, p := range found.pieces {
		share, err := p.Share(s.source(ctx, p), want)
		if err != nil {
			return 0, s.checkEdition(p.edition, err)
		}
		read, all = read+share*float64(p.Records), all+float64(p.Records)
	}
	return (read + 1) / (all + 1), nil
}

// finestPath is the finest itinerary that a query can afford, if it reads this share of the records.
func (s *Store) finestPath(blank itinerary, share float64) (it *itinerary) {
	s.lock.Lock()
	defer s.lock.Unlock()
	blank.grade = allGrades[len(allGrades)-1]
	it = blank.fill(s)
	for it.bytes > queryBytes && blank.rolledUp < len(levels) {
		blank.rolledUp++
		it = blank.fill(s)
	}
	// The ends of a range are read whole, and should not cost the rest its detail.
	budget := max(s.queryRecords, share*float64(it.cost())+s.queryRecords/2)
	for _, g := range slices.Backward(allGrades[:len(allGrades)-1]) {
		blank.grade = g
		finer := blank.fill(s)
		if share*float64(finer.cost()) > budget || finer.editions > MaxReads {
			break
		}
		it = finer
	}
	now := time.Now()
	for _, st := range it.steps {
		if st.edition != nil {
			st.edition.want(now)
		}
	}
	return it
}

// limit takes out the Reports that would take too long to reconcile, and counts them.
func (s *Store) limit(it *itinerary, profile report.Profile) (leftOut int) {
	arriving := time.Now().Add(-leeway - s.Spread(profile.Epoch)).UnixNano()
	isStaggered := s.Spread(profile.Epoch) > 0 && it.agent == ""
	spent, crowdSpent := 0, 0
	isTooMuch := func(pl *plan) bool {
		_, end := pl.extent()
		switch {
		case pl.hasRollups():
			return false
		case isStaggered && end > arriving && end < arriving+int64(time.Minute) && !pl.taps[0].Replay:
			return true
		case !pl.isCrowd():
			spent += pl.bytes()
			return spent > 8*queryBytes
		case s.fresh.has(pl.freshKey()):
			return false
		}
		crowdSpent += pl.bytes()
		return crowdSpent > crowdBytes
	}
	for i := range it.steps {
		st := &it.steps[i]
		st.fresh = slices.DeleteFunc(st.fresh, func(pl *plan) bool {
			if !isTooMuch(pl) {
				return false
			}
			for _, r := range pl.taps {
				if st.edition == nil || r.last > st.edition.Rollup.Through {
					leftOut++
				}
			}
			return true
		})
	}
	it.steps = slices.DeleteFunc(it.steps, func(st step) bool { return st.edition == nil && len(st.fresh) == 0 })
	return leftOut
}
