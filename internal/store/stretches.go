package store

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/query"
	weighted "github.com/sketchtap/sketchtap/internal/record"
)

// What one stretch may take, unless a single step takes more. Both are far within what a query may, so none is thinned for speed.
const (
	// stretchesPerQuery divides a query's records. That leaves a minute of a busy tap.
	stretchesPerQuery = 22
	// stretchBytes is of the Reports that have to be reconciled.
	stretchBytes = 16 << 20
	// hostStretch is how many times as many records a stretch has if only those of a few hosts are read.
	hostStretch = 16
)

// leg is the time of a step, and what it takes to read.
type leg struct {
	from, to       int64
	records, bytes int
}

// Divide implements query.Divider.
func (s *Store) Divide(ctx context.Context, scope query.Scope, want weighted.Want) (query.Division, error) {
	if s.names != Agents {
		want.Kind = weighted.Flows
	}
	return replanning(func() (query.Division, error) {
		profile, err := s.ready(ctx)
		if err != nil {
			return query.Division{}, err
		}
		usual, err := s.choosePath(ctx, profile, scope, want)
		if err != nil {
			return query.Division{}, err
		}
		s.lock.Lock()
		defer s.lock.Unlock()
		finest := usual.finest(s)
		room := int(s.queryRecords) / stretchesPerQuery
		if isOfFewHosts(want) {
			room *= hostStretch
		}
		return query.Division{Stretches: divide(scope, finest.legs(), room), Finer: finest.isFinerThan(usual)}, nil
	})
}

// finest is the same range with no regard to cost.
func (it *itinerary) finest(s *Store) *itinerary {
	return itinerary{store: s, from: it.from, to: it.to, lead: it.lead, agent: it.agent, kind: it.kind, fresh: it.fresh, grade: whole}.fill(s)
}

func (it *itinerary) isFinerThan(other *itinerary) bool {
	if other.coarsened && !it.coarsened {
		return true
	}
	isSame := func(a, b step) bool { return a.edition == b.edition && a.grade == b.grade }
	return other.grade != whole && !slices.EqualFunc(it.steps, other.steps, isSame)
}

// legs are in order of time.
func (it *itinerary) legs() (legs []leg) {
	for _, st := range it.steps {
		l := leg{from: math.MaxInt64}
		if st.edition != nil {
			l.from, l.to = st.edition.extent()
			l.records = editionCost + int(max(st.edition.Edition.Flows, st.edition.Edition.Packets))
		}
		for _, pl := range st.fresh {
			from, to := pl.extent()
			l.from = min(l.from, from)
			l.to = max(l.to, to)
			l.bytes += pl.bytes()
		}
		legs = append(legs, l)
	}
	slices.SortFunc(legs, func(a, b leg) int { return cmp.Compare(a.from, b.from) })
	return legs
}

// divide cuts a scope between legs. It ends with the last leg, so that a list does not chase the Reports that keep arriving.
func divide(scope query.Scope, legs []leg, room int) (stretches []query.Scope) {
	var taken leg
	for i, l := range legs {
		isFull := taken.records+l.records > room || taken.bytes+l.bytes > stretchBytes
		if i > 0 && isFull && l.from >= taken.to && scope.From < l.from && l.from < scope.To {
			stretch := scope
			stretch.To = l.from
			stretches = append(stretches, stretch)
			scope.From = l.from
			taken = leg{}
		}
		taken.to = max(taken.to, l.to)
		taken.records += l.records
		taken.bytes += l.bytes
	}
	if taken.to > scope.From {
		scope.To = min(scope.To, taken.to)
	}
	return append(stretches, scope)
}
