package store

import (
	"context"
	"slices"
	"sync"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

// Decoding Reports is most of the work in a large network. So its epochs are reconciled as they end only while
// no rollup is waiting. The others are reconciled alongside their minute's rollup, from the Reports that it decodes anyway.

// maxAlongside bounds the epochs that are in memory at once.
const maxAlongside = 12

// alongside has the epochs that a rollup feeds, by their starts.
type alongside map[int64]*fedEpoch

type fedEpoch struct {
	plan  *plan
	lock  sync.Mutex
	epoch *reconcile.MixedEpoch
	fed   int
}

// planAlongside lists the epochs of a crowd's minute that have no records yet. The caller holds the lock.
func (s *Store) planAlongside(n node) alongside {
	if !s.waitsForRollup(n) {
		return nil
	}
	epochs := alongside{}
	for _, pl := range byEpoch(n.unreconciled()) {
		isPlain := pl.isCrowd() && len(pl.byTapName()) == len(pl.taps)
		if isPlain && !s.fresh.has(pl.freshKey()) && len(epochs) < maxAlongside {
			epochs[pl.from] = &fedEpoch{plan: pl, epoch: reconcile.NewMixedEpoch(len(pl.taps))}
		}
	}
	return epochs
}

// waitsForRollup is for a crowd's minute that has neither a rollup nor records.
func (s *Store) waitsForRollup(n node) bool {
	if n.level > 0 || n.period == nil || n.rollup() != nil || n.edition() != nil || s.names != Agents || s.mixesProfiles() || s.liesUnderFinest(n) {
		return false
	}
	return (&plan{taps: n.period.reports}).isCrowd()
}

// feed may be called by several goroutines. It does not change the Report.
func (a alongside) feed(rec *record, r *report.Report) {
	e := a[rec.Start]
	if e == nil || !slices.Contains(e.plan.taps, rec) {
		return
	}
	e.lock.Lock()
	defer e.lock.Unlock()
	if e.epoch.Add(r) == nil && rec.gaps == 0 {
		e.fed++
	}
}

// finishAlongside puts the epochs' records at hand. One that lacks a Report is left to be reconciled by itself, which tells why.
func (s *Store) finishAlongside(ctx context.Context, epochs alongside) error {
	var whole []*fedEpoch
	for _, e := range epochs {
		if e.fed == len(e.plan.taps) {
			whole = append(whole, e)
		}
	}
	finish := func(ctx context.Context, e *fedEpoch) (*reconciled, error) {
		return s.fresh.get(ctx, e.plan.freshKey(), func() (*reconciled, error) {
			m := &merging{Store: s}
			return m.encode(e.plan, m.tablesOf(e.epoch, e.plan), nil)
		})
	}
	const atATime = 2 // each takes some hundred megabytes
	return inOrderOf(ctx, atATime, whole, finish, func(*reconciled) error { return nil })
}
