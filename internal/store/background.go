package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/report"
)

// conversions is how many rollups of an earlier release get records at a time.
const conversions = 4

// Reconcile makes the records of the epochs that are over, and stores those of the periods that are.
func (s *Store) Reconcile(ctx context.Context, now time.Time) error {
	profile, err := s.Profile(ctx)
	if errors.Is(err, ErrEmpty) {
		return nil
	} else if err != nil {
		return err
	}
	var due *agenda
	var failure error // one period that fails must not hold up the rest
	note := func(err error) (fatal bool) {
		if !errors.Is(err, errReplan) {
			failure = cmp.Or(err, failure)
		}
		return errors.Is(err, errUnavailable) || ctx.Err() != nil
	}
	for level := range levels {
		if due == nil || len(due.periods[level-1]) > 0 {
			due, err = s.agenda(ctx, profile, now)
		}
		if err != nil {
			return err
		}
		for _, start := range due.periods[level] {
			key := fmt.Sprintf("%s.%d.%d", s.names.recordStream, level, start)
			err := s.unlessClaimed(ctx, key, func() error { return s.publish(ctx, level, start) })
			if note(err) {
				return failure
			}
		}
	}
	for _, epoch := range due.epochs {
		isNewCrowd := epoch.isCrowd() && !s.fresh.has(epoch.freshKey())
		if isNewCrowd && (due.awaitsRollup || s.rolling.Load() > 0) {
			break
		}
		_, err := s.reconcile(ctx, epoch, "", nil)
		if note(err) || isNewCrowd { // by now a rollup may be due
			break
		}
	}
	return failure
}

// agenda is the work that is due.
type agenda struct {
	*Store
	profile report.Profile
	now     time.Time
	spread  time.Duration

	periods   [len(levels)][]int64 // whose edition is absent or out of date
	epochs    []*plan              // of minutes that are not over
	converted int
	// awaitsRollup says that a minute is over whose epochs will be reconciled alongside its rollup.
	awaitsRollup bool
}

func (s *Store) agenda(ctx context.Context, profile report.Profile, now time.Time) (*agenda, error) {
	_, _, err := s.sync(ctx)
	if err != nil {
		return nil, err
	}
	a := &agenda{Store: s, profile: profile, now: now, spread: s.Spread(profile.Epoch)}
	s.lock.Lock()
	defer s.lock.Unlock()
	for _, top := range slices.Backward(s.topNodes()) { // the newest history is converted first
		a.visit(top)
	}
	for _, starts := range a.periods {
		slices.Sort(starts)
	}
	return a, nil
}

func (a *agenda) visit(n node) {
	if n.isCurrent() {
		return
	}
	ready := true
	if !n.isFinest() {
		for _, child := range n.children() {
			a.visit(child)
			ready = ready && child.isCurrent()
		}
	}
	switch {
	case !ready:
	case !a.isOver(n) || a.readOnly.Load():
		a.addEpochs(n)
	case a.waitsForRollup(n):
		a.awaitsRollup = true
	case !n.needsRollup() || len(n.unreconciled()) > 0:
		a.periods[n.level] = append(a.periods[n.level], n.start)
	case a.converted < conversions && a.hasRoomFor(n):
		a.converted++
		a.periods[n.level] = append(a.periods[n.level], n.start)
	}
}

// isOver goes by the clock for a live period, and by silence for one with a wrong date. A stream of late
// Reports is taken in at a pace that suits the period's length.
func (a *agenda) isOver(n node) bool {
	if n.period == nil {
		return a.now.Add(-settle).UnixNano() >= n.end()
	}
	quiet := a.now.Sub(n.period.lastArrival)
	over := a.now.Add(-settle).UnixNano() >= n.end() || quiet > levels[n.level]+2*a.profile.Epoch
	rested := n.edition() == nil || a.now.Sub(n.edition().arrived) > levels[n.level]/60
	return over && quiet >= settle && rested
}

// hasRoomFor keeps the records of released history from pushing any of it out. A period that has begun
// to get records goes on, or it could never be thinned.
func (a *agenda) hasRoomFor(n node) bool {
	const growth = 4 // at most, from a rollup to its records
	need := uint64(growth * n.rollup().size())
	return a.node(topLevel, n.start).folder != nil || a.size.Load()+need < a.retention.Bytes/10*9
}

// addEpochs has a minute's epochs at hand before a query asks for them.
func (a *agenda) addEpochs(n node) {
	if n.level > 0 || n.edition() != nil || n.needsRollup() || a.readOnly.Load() {
		return
	}
	for _, epoch := range byEpoch(n.unreconciled()) {
		_, end := epoch.extent()
		quiet := a.now.Sub(epoch.lastArrival())
		over := a.now.Add(-leeway-a.spread).UnixNano() >= end || quiet > 2*a.profile.Epoch
		if over && quiet >= settle/2 {
			a.epochs = append(a.epochs, epoch)
		}
	}
}
