package store

import (
	"context"
	"fmt"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
)

// A plan with more records and taps than these is crowded: single epochs would take too long.
const crowdRecords, crowdTaps = 1000, 50

// MaxReads is the most records that one query reads.
const MaxReads = 20_000

func (pl *plan) crowded() bool {
	if len(pl.taps) <= crowdRecords || pl.agent != "" { // the merges of all taps cannot stand in for one agent
		return false
	}
	taps := map[tapName]bool{}
	for _, r := range pl.taps {
		if taps[r.tap()] = true; len(taps) > crowdTaps {
			return true
		}
	}
	return false
}

// byMinutes moves both ends of a crowded plan back to whole minutes, so that ranges which met still
// do, and takes only the merges of all taps. It returns nil if none of those is there yet.
func (pl *plan) byMinutes(x *index) *plan {
	minute := int64(levels[0])
	coarse := (&plan{from: pl.from - pl.from%minute, to: pl.to - pl.to%minute, mergedOnly: true}).fill(x)
	if len(coarse.merged) == 0 {
		return nil
	}
	return coarse
}

func (pl *plan) checkReads() error {
	if reads := len(pl.taps) + len(pl.merged); reads > MaxReads {
		return &query.ParameterError{Name: "from", Problem: fmt.Sprintf(
			"the range has %d records that are not rolled up, above the limit of %d; shorten it, name an agent, or wait", reads, MaxReads)}
	}
	return nil
}

// Affordable returns the scope or, in a large network, the last minute up to its end that has been
// rolled up. It reports false if there is none.
func (s *Store) Affordable(ctx context.Context, scope query.Scope) (query.Scope, bool, error) {
	profile, err := s.ready(ctx)
	if err != nil {
		return scope, false, err
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	if !s.newPlan(profile, scope).fill(&s.index).crowded() {
		return scope, true, nil
	}
	const oldest = 10 * time.Minute
	minute := int64(levels[0])
	for end := scope.To - scope.To%minute; end > scope.To-int64(oldest); end -= minute {
		if p := s.index.periods[0][end-minute]; p != nil && p.rollup != nil {
			return query.Scope{From: p.start, To: end}, true, nil
		}
	}
	return scope, false, nil
}
