package store

import (
	"context"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// EachTap implements query.Backend. Only a few taps' Reports are in memory at a time.
func (s *Store) EachTap(ctx context.Context, scope query.Scope, taps []report.TapID, visit func(*report.Report)) error {
	left := slices.Clone(taps) // a second attempt must not visit a tap again
	_, err := replanning(func() (none struct{}, err error) {
		profile, err := s.ready(ctx)
		if err != nil {
			return none, err
		}
		pl := s.planTaps(profile, scope, left)
		err = pl.checkReads()
		if err != nil {
			return none, err
		}
		m := &merging{Store: s}
		return none, inOrderOf(ctx, m.readers(), pl.byTapName(), m.tap, func(merges reconcile.Merges) error {
			for _, r := range merges {
				left = slices.DeleteFunc(left, func(id report.TapID) bool { return id == r.Taps[0].ID() })
				visit(r)
			}
			return nil
		})
	})
	return err
}

func (s *Store) planTaps(profile report.Profile, scope query.Scope, taps []report.TapID) *plan {
	pl := s.newPlan(profile, scope)
	pl.byTap = true
	s.lock.Lock()
	pl.fill(&s.index)
	s.lock.Unlock()
	pl.taps = slices.DeleteFunc(pl.taps, func(r *record) bool {
		tap := report.Tap{Agent: r.Agent, Input: r.Input}
		return !slices.Contains(taps, tap.ID())
	})
	return pl
}
