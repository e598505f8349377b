package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// Usage implements query.UsageKeeper. Steps that are not stored yet, and those that the range cuts, are added up from their epochs.
func (s *Store) Usage(ctx context.Context, scope query.Scope) (*usage.Set, error) {
	return replanning(func() (*usage.Set, error) {
		profile, err := s.ready(ctx)
		if err != nil {
			return nil, err
		}
		r := &usageReader{Store: s, scope: scope, added: map[int64][]byte{}}
		set := &usage.Set{Idle: s.names == Agents, Due: profile.EpochStart(time.Now().Add(-leeway - s.Spread(profile.Epoch))).UnixNano()}
		set.Notes, err = r.addUnstored(ctx, profile)
		if err != nil {
			return nil, err
		}
		r.starts, err = s.usage.list(ctx, scope.From, scope.To)
		if err != nil {
			return nil, err
		}
		r.settleStarts()
		if len(r.starts) > 0 {
			set.First, set.Last = r.starts[0], r.starts[len(r.starts)-1]
			set.Read = func(visit func(*usage.Table) error) error { return r.read(ctx, set, visit) }
		}
		return set, nil
	})
}

// usageReader has the steps of one range.
type usageReader struct {
	*Store
	scope  query.Scope
	starts []int64
	added  map[int64][]byte // from epochs; nil for a step that has none in the range
}

// addUnstored returns notes.
func (r *usageReader) addUnstored(ctx context.Context, profile report.Profile) ([]string, error) {
	leftOut, spent := 0, 0
	unstored := r.unstored(profile)
	for i, it := range unstored {
		if i >= stepsAtAnyCost && spent > 8*queryBytes {
			return nil, fmt.Errorf("%d five-minute steps of this range are still being added up; ask again later, or for a shorter range", len(unstored)-i)
		}
		leftOut += r.limit(it, profile)
		sum, err := r.sumUsage(ctx, it)
		if err != nil {
			return nil, err
		}
		r.added[usage.StepOf(it.from)] = nil
		if sum != nil {
			r.added[usage.StepOf(it.from)] = sum.Encode()
		}
		spent += it.bytes + len(r.added[usage.StepOf(it.from)])
	}
	if leftOut > 0 {
		return []string{fmt.Sprintf("%d Reports are left out until they are reconciled", leftOut)}, nil
	}
	return nil, nil
}

// stepsAtAnyCost are added up from their epochs however large those are. A query that cannot afford the rest fails,
// since a total that lacks them would pass for exact.
const stepsAtAnyCost = 288

// unstored has an itinerary for each step that needs one, and that still has its minutes.
func (r *usageReader) unstored(profile report.Profile) (list []*itinerary) {
	r.lock.Lock()
	defer r.lock.Unlock()
	from, lead := r.startOf(r.scope.From, profile.Epoch)
	for _, n := range slices.Backward(nodesOf(stepLevel, r.index.periods[stepLevel], r.ledger.folders[stepLevel])) {
		isWithin := from <= n.start && n.end() <= r.scope.To
		if n.end() <= from || n.start >= r.scope.To || isWithin && n.isCurrent() || n.isFinest() || r.liesUnderFinest(n) {
			continue
		}
		it := &itinerary{store: r.Store, from: max(from, n.start), lead: lead, to: min(r.scope.To, n.end()), grade: whole}
		it.visit(n)
		for _, st := range it.steps {
			if st.edition != nil {
				st.edition.want(time.Now())
			}
		}
		list = append(list, it)
	}
	return list
}

func (r *usageReader) settleStarts() {
	r.starts = slices.AppendSeq(r.starts, maps.Keys(r.added))
	r.starts = slices.DeleteFunc(r.starts, func(start int64) bool {
		data, isAdded := r.added[start]
		return isAdded && data == nil
	})
	slices.Sort(r.starts)
	r.starts = slices.Compact(r.starts)
}

// loadedStep has no table if the step is gone or damaged.
type loadedStep struct {
	table     *usage.Table
	isDamaged bool
}

const (
	widenedUsageNote = "the range was widened to whole five-minute steps, because their epochs are no longer kept"
	damagedUsageNote = "some stored steps of usage are damaged, and count as missing"
)

func (r *usageReader) read(ctx context.Context, set *usage.Set, visit func(*usage.Table) error) error {
	note := func(text string) {
		if !slices.Contains(set.Notes, text) {
			set.Notes = append(set.Notes, text)
		}
	}
	return inOrder(ctx, r.starts, r.load, func(step loadedStep) error {
		if step.isDamaged {
			note(damagedUsageNote)
		}
		t := step.table
		if t == nil {
			return nil
		}
		own := t.OfAgent(r.scope.Agent)
		if own == nil || !r.scope.Overlaps(t.Start, time.Duration(t.End-t.Start)) {
			return nil
		}
		if r.added[usage.StepOf(t.Start)] == nil && (t.Start < r.scope.From || t.End > r.scope.To) {
			note(widenedUsageNote)
		}
		return visit(own)
	})
}

func (r *usageReader) load(ctx context.Context, start int64) (loadedStep, error) {
	data := r.added[start]
	if data == nil {
		stored, err := r.usage.get(ctx, start)
		if err != nil || stored.data == nil {
			return loadedStep{}, err
		}
		data = stored.data
		r.sweep(len(data))
	}
	t := new(usage.Table)
	read := t.Open
	if r.scope.Agent != "" {
		read = t.Decode
	}
	err := read(data)
	if err != nil {
		r.log.Error("a step of usage cannot be read", "step", time.Unix(0, start).UTC(), "cause", err)
		return loadedStep{isDamaged: true}, nil
	}
	return loadedStep{table: t}, nil
}

// UsageBytes is the size of the stored steps, which --retain-size does not count.
func (s *Store) UsageBytes(ctx context.Context) (uint64, error) {
	state, err := s.usage.lister.state(ctx)
	return state.Bytes, err
}
