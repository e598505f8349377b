package store

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// seriesRecords bounds the records that one series holds, at 72 bytes each.
const seriesRecords = 2 << 20

// source is where one digest comes from: its record, or else the plan.
type source struct {
	*plan
	stored *record
	step   int
}

// seriesPlan finds the digests for the steps of a series.
type seriesPlan struct {
	whole *plan
	epoch time.Duration
	// Live epochs that end after this may still lack some taps' Reports.
	due int64
	// step is how long steps are. Below a minute, minutes are split.
	step time.Duration

	sources  []source
	steps    int
	lastStep int64
	unrolled int // Reports that are left out
}

// Stretches implements query.Backend.
func (s *Store) Stretches(ctx context.Context, scope query.Scope, points int) (stretches []reconcile.Stretch, notes []string, err error) {
	stretches, err = replanning(func() ([]reconcile.Stretch, error) {
		profile, err := s.ready(ctx)
		if err != nil {
			return nil, err
		}
		sp := &seriesPlan{whole: newPlan(profile, scope), epoch: profile.Epoch, due: time.Now().Add(-leeway - s.Spread(profile.Epoch)).UnixNano()}
		s.lock.Lock()
		sp.fill(&s.index, points)
		s.lock.Unlock()
		if notes = nil; sp.unrolled > 0 {
			notes = []string{fmt.Sprintf("%d Reports are left out until they are rolled up", sp.unrolled)}
		}
		return s.stretches(ctx, profile, sp)
	})
	return stretches, notes, err
}

func (s *Store) stretches(ctx context.Context, profile report.Profile, sp *seriesPlan) ([]reconcile.Stretch, error) {
	stretches, room := make([]reconcile.Stretch, sp.steps), max(1024, seriesRecords/max(1, len(sp.sources)))
	plans, next := make([]plan, sp.steps), 0
	err := inOrder(ctx, sp.sources, func(ctx context.Context, from source) (digest *report.Digest, err error) {
		if from.stored != nil {
			digest, err = s.storedDigest(ctx, from.stored)
		}
		if digest == nil && err == nil {
			digest, err = s.computeDigest(ctx, profile, from.plan)
		}
		if err != nil {
			return nil, err
		}
		return digest.Trimmed(room), nil
	}, func(digest *report.Digest) error {
		from := sp.sources[next]
		if next++; digest.End.After(digest.Start) { // else its Reports are damaged
			stretches[from.step].Digests = append(stretches[from.step].Digests, digest)
			plans[from.step].taps, plans[from.step].merged = append(plans[from.step].taps, from.taps...), append(plans[from.step].merged, from.merged...)
		}
		return nil
	})
	for i := range stretches {
		if stretches[i].From, stretches[i].To, stretches[i].Gaps = sp.whole.from, sp.whole.to, plans[i].gaps(profile.Epoch); sp.step < levels[0] && plans[i].isMinute() {
			stretches[i].Split = sp.step
		}
	}
	return stretches, err
}

// isMinute is false for a longer rollup, whose digest is too thin to be split.
func (pl *plan) isMinute() bool {
	return !slices.ContainsFunc(slices.Concat(pl.taps, pl.merged), func(r *record) bool { return r.Length > levels[0] })
}

// fill takes the shortest steps of which there are few enough. A range that is not aligned touches one more.
func (sp *seriesPlan) fill(x *index, points int) {
	var periods []*period
	for level := range levels {
		// Hours go in pairs before the next level is taken, which is six times as coarse.
		if periods, sp.step = x.periodsAt(level, sp.whole), levels[level]; len(periods) <= points+1 || sp.step == time.Hour && len(periods) <= 2*points {
			break
		}
	}
	if len(periods) > points+1 {
		sp.step *= time.Duration((len(periods) + points - 1) / points)
	} else if sp.step == levels[0] {
		sp.splitMinutes(periods, points)
	}
	for _, p := range periods {
		sp.visit(p)
	}
	sp.limitReads()
	for i := range sp.sources {
		from := &sp.sources[i]
		if at := from.from / int64(sp.step); i == 0 || at != sp.lastStep {
			sp.steps, sp.lastStep = sp.steps+1, at
		}
		from.step = sp.steps - 1
	}
}

func (sp *seriesPlan) splitMinutes(periods []*period, points int) {
	var covered time.Duration
	for _, p := range periods {
		pl := &plan{from: p.start, to: p.end()}
		pl.visit(p)
		first, last := pl.extent()
		covered += time.Duration(max(0, min(last, sp.whole.to)-max(first, sp.whole.from)))
	}
	for split := query.Split(covered/time.Duration(points), sp.epoch); split < levels[0]; split = query.Split(split+1, sp.epoch) {
		if levels[0]%split == 0 {
			sp.step = split
			return
		}
	}
}

func (sp *seriesPlan) visit(p *period) {
	const cheap = 64 // Reports
	pl := &plan{from: p.start, to: p.end(), agent: sp.whole.agent}
	switch late := len(p.late()); {
	case p.rollup != nil && pl.agent == "" && (late == 0 || late+len(p.rollup.taps) > cheap):
		pl.merged, pl.damaged, sp.unrolled = []*record{p.rollup.all}, p.rollup.all.Rollup.Damaged, sp.unrolled+late
		sp.sources = append(sp.sources, source{plan: pl, stored: p.rollup.digest})
	case p.rollup != nil:
		if pl.visit(p); len(pl.taps) > 0 {
			sp.sources = append(sp.sources, source{plan: pl})
		}
	case p.level > 0:
		for _, child := range p.sortedChildren() {
			sp.visit(child)
		}
	default:
		pl.visit(p)
		sp.addUnrolled(pl)
	}
}

// addUnrolled takes a minute an epoch at a time, so that what was read for one answer serves the next.
func (sp *seriesPlan) addUnrolled(minute *plan) {
	for _, pl := range bySpan(minute.taps, query.Split(0, sp.epoch)) {
		arriving := pl.to > sp.due && pl.from < sp.due+int64(time.Minute) && !pl.taps[0].Replay && len(sp.sources) > 0
		if !arriving && (sp.step >= levels[0] || pl.to > sp.whole.from && pl.from < sp.whole.to) {
			sp.sources = append(sp.sources, source{plan: pl})
		}
	}
}

// limitReads leaves out what is not rolled up, if there is much of it.
func (sp *seriesPlan) limitReads() {
	isUnrolled := func(from source) bool { return len(from.merged) == 0 && from.taps[0].Rollup.Through == 0 }
	reports := 0
	for _, from := range sp.sources {
		if isUnrolled(from) {
			reports += len(from.taps)
		}
	}
	if reports > maxStepReads {
		sp.sources, sp.unrolled = slices.DeleteFunc(sp.sources, isUnrolled), sp.unrolled+reports
	}
}
