package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// networkTallied bounds the tallied flows of all taps together, in a merge of several.
const networkTallied = 4 * report.MaxTallied

// errReplan says that a rollup turned out to be gone or damaged, and has been forgotten.
var errReplan = errors.New("the store changed while it was being read")

// merging reads the records of one plan.
type merging struct {
	*Store
	epoch   time.Duration // unless 0, the Reports are parts of one epoch of this length
	windows bool          // whether to keep LSS and Jellyfish, which cannot be rolled up
	damaged atomic.Uint64
	feeds   alongside
	usage   *usage.Table // of the epoch that it has reconciled, if anything was accounted

	readLargest atomic.Bool // a sample had reconcile.MostSlots
}

// read returns nil for an agent's Report that cannot be used, so that it spoils nothing else.
func (m *merging) read(ctx context.Context, rec *record) (*report.Report, error) {
	shelf, isRollup := m.reports, rec.Rollup.Through != 0
	if isRollup {
		shelf = m.rollups
	}
	if m.damaged.Add(rec.gaps); rec.reported.Load() {
		m.damaged.Add(1)
		return nil, nil
	}
	m.reads.Add(1)
	r, err := shelf.read(ctx, rec, m.slots(), func(r *report.Report) error { return m.check(ctx, rec, r) })
	switch {
	case err == nil:
		if !m.windows {
			r.Windows = nil
		}
		if r.Profile.Slots == reconcile.MostSlots {
			m.readLargest.Store(true)
		}
		return r, nil
	case errors.Is(err, errUnavailable):
		return nil, err
	case isRollup:
		m.loseRollup(rec, err)
		return nil, errReplan
	}
	if errors.Is(err, errGone) {
		if state, err := shelf.state(ctx); err != nil || rec.last < state.FirstSeq {
			return nil, cmp.Or(err, errReplan) // it has just expired
		}
	}
	if m.damaged.Add(1); !rec.reported.Swap(true) {
		m.Store.damaged.Add(1)
		m.log.Error("a stored Report cannot be used, and is left out", "agent", rec.Agent, "sequence", rec.last, "cause", err)
	}
	return nil, nil
}

func (m *merging) check(ctx context.Context, rec *record, r *report.Report) error {
	if rec.Agent != "" && (len(r.Taps) != 1 || (tapName{r.Taps[0].Agent, r.Taps[0].Input}) != rec.tap() || r.End.IsZero()) {
		return fmt.Errorf("%w: it is not what its label says", report.ErrDamaged)
	}
	return m.checkProfile(ctx, rec, r.Profile)
}

// loseRollup falls back on the finer records, if there still are any.
func (m *merging) loseRollup(rec *record, cause error) {
	m.lock.Lock()
	defer m.lock.Unlock()
	if lost := m.index.forget(rec); lost != nil && !errors.Is(cause, errGone) {
		m.index.lost = append(m.index.lost, lost.records()...)
		m.Store.damaged.Add(1)
		m.log.Error("a rollup cannot be used, and is left out", "period", rec.Length, "sequence", rec.last, "cause", cause)
	}
}

// tap appends one tap's records, and passes over a Report that one of them has already.
func (m *merging) tap(ctx context.Context, records []*record) (merged reconcile.Merges, err error) {
	origins := map[report.Origin]bool{}
	var replayed replays
	for _, rec := range records {
		own := []report.Origin{{Start: rec.Start, ID: rec.ID}}
		if rec.Rollup.Through == 0 && origins[own[0]] {
			continue
		}
		r, err := m.read(ctx, rec)
		if err != nil {
			return nil, err
		} else if r == nil {
			continue
		}
		if rec.Rollup.Through != 0 {
			own = r.Origins
		}
		for _, origin := range own {
			origins[origin] = true
		}
		if m.mixesProfiles() && replayed.isRepeat(rec, r) {
			continue
		}
		r.Profile.Epoch = max(r.Profile.Epoch, m.epoch)
		r.Origins = nil
		m.feeds.feed(rec, r)
		err = merged.Append(r)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(merged, r) {
			r.Recycle()
		}
	}
	if merged != nil {
		merged[0].Origins = slices.SortedFunc(maps.Keys(origins), func(a, b report.Origin) int {
			return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.ID, b.ID))
		})
	}
	return merged, nil
}

// network merges a plan. It calls visit, unless that is nil, with each tap's part, several at a time.
func (m *merging) network(ctx context.Context, pl *plan, visit func(context.Context, []*record, reconcile.Merges) error) (reconcile.Merges, error) {
	var all reconcile.Merges
	groups := pl.byTapName()
	if len(groups) > crowdTaps { // the server reads megabytes at a time, so follow the stream
		slices.SortFunc(groups, func(a, b []*record) int { return cmp.Compare(a[0].last, b[0].last) })
	}
	m.damaged.Store(pl.damaged)
	err := inOrderOf(ctx, m.readers(), groups, func(ctx context.Context, records []*record) (reconcile.Merges, error) {
		own, err := m.tap(ctx, records)
		if own == nil {
			return nil, err
		}
		for _, r := range own {
			r.Taps[0].Tally.Evicted, r.Taps[0].Tally.EvictedWeight = nil, 0 // a period of one epoch still has them
			r.Taps[0].Accounts = nil
		}
		if visit != nil {
			err = visit(ctx, records, own)
		}
		for _, r := range own {
			r.Taps[0].Tally = r.Taps[0].Tally.Trimmed(max(minTallied, networkTallied/len(groups)))
		}
		return own, err
	}, func(own reconcile.Merges) (err error) {
		for _, r := range own {
			err = errors.Join(err, all.Overlay(r))
			r.Recycle()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	err = inOrderOf(ctx, m.readers(), pl.merged, m.read, func(r *report.Report) error {
		if r.End.IsZero() { // all of its Reports were damaged
			return nil
		}
		err := all.Append(r)
		trimTallies(all[all.Of(r.Profile)])
		return err
	})
	return all, err
}

// trimTallies keeps a merge of many periods from growing with each. It waits for some excess, since every trim loses a little.
func trimTallies(r *report.Report) {
	share := max(minTallied, networkTallied/max(1, len(r.Taps)))
	for i := range r.Taps {
		if tally := &r.Taps[i].Tally; len(tally.Flows) > 3*share {
			*tally = tally.Trimmed(2 * share)
		}
	}
}

// minTallied is what each tap keeps, however many there are.
const minTallied = 64

// replanning runs attempt until the records that it planned with were all there.
func replanning[T any](attempt func() (T, error)) (T, error) {
	const attempts = 100
	result, err := attempt()
	for i := 1; i < attempts && errors.Is(err, errReplan); i++ {
		result, err = attempt()
	}
	return result, err
}

// View implements query.Backend.
func (s *Store) View(ctx context.Context, scope query.Scope) (*reconcile.View, error) {
	return replanning(func() (*reconcile.View, error) {
		profile, err := s.ready(ctx)
		if err != nil {
			return nil, err
		}
		s.lock.Lock()
		pl, err := s.planView(profile, scope)
		s.lock.Unlock()
		if err != nil {
			return nil, err
		}
		return s.views.get(ctx, pl.signature(), func() (*reconcile.View, error) { return s.view(ctx, profile, pl) })
	})
}

func (s *Store) view(ctx context.Context, profile report.Profile, pl *plan) (*reconcile.View, error) {
	if err := pl.checkReads(); err != nil {
		return nil, err
	}
	done, err := s.takeTurn(ctx, s.merges)
	if err != nil {
		return nil, err
	}
	defer done()
	m := &merging{Store: s, windows: pl.epochLimit > 0}
	all, err := m.network(ctx, pl, nil)
	if err != nil {
		return nil, err
	}
	if all == nil {
		all = reconcile.Merges{report.New(profile)}
	}
	notes := m.foldNotes()
	if pl.widened {
		notes = append(notes, widenedNote)
	}
	if pl.mergedOnly {
		notes = append(notes, fmt.Sprintf("a network of over %d taps is answered in whole minutes, here up to %s", crowdTaps, all.End().Format(time.RFC3339)))
	}
	if pl.unrolled > 0 {
		notes = append(notes, fmt.Sprintf("%d Reports are left out until they are rolled up", pl.unrolled))
	}
	view := all.View(append(notes, damagedNote(m.damaged.Load())...)...)
	view.Uncover(s.gaps(pl))
	return view, nil
}

const widenedNote = "the range was widened to whole rollups, because its finer records have expired"

func damagedNote(damaged uint64) []string {
	if damaged == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%d damaged Reports are left out", damaged)}
}
