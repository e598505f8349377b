package store

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/report"
)

// settle is how long a period must have had no new Report before it is rolled up.
const settle = 2 * time.Second

// restPerTap is a few times what it takes to roll a tap up again.
const restPerTap = 100 * time.Millisecond

// Maintain rolls up the periods that are over, and deletes what has expired.
func (s *Store) Maintain(ctx context.Context, now time.Time) error {
	profile, err := s.Profile(ctx)
	if errors.Is(err, ErrEmpty) {
		return nil
	} else if err != nil {
		return err
	}
	for level := range levels {
		if _, _, err := s.sync(ctx); err != nil {
			return err
		}
		for _, start := range s.due(level, profile, now) {
			if s.readOnly.Load() {
				break
			}
			key := fmt.Sprintf("%s.%d.%d", s.names.rollupStream, level, start)
			if err := s.unlessClaimed(ctx, key, func() error { return s.roll(ctx, profile, level, start) }); err != nil && !errors.Is(err, errReplan) {
				return err
			}
		}
	}
	if err := s.expire(ctx, now); err != nil || s.readOnly.Load() {
		return err
	}
	return s.keepSnapshot(ctx, snapshotShare)
}

// due lists the starts of the periods whose rollup is absent or out of date.
func (s *Store) due(level int, profile report.Profile, now time.Time) (starts []int64) {
	s.lock.Lock()
	defer s.lock.Unlock()
	for _, p := range sortedPeriods(s.index.periods[level]) {
		if p.rollup != nil && p.newest <= p.rollup.through() {
			continue
		}
		// The clock says when a live period is over. For one with a wrong date, silence does.
		quiet := now.Sub(p.lastArrival)
		over := now.Add(-settle).UnixNano() >= p.end() || quiet > levels[level]+2*profile.Epoch
		// A stream of late Reports is folded in at a pace that suits the period's length and cost.
		rested := p.rollup == nil || now.Sub(p.rollup.all.arrived) > max(levels[level]/60, time.Duration(len(p.rollup.taps))*restPerTap)
		if over && quiet >= settle && rested && p.childrenRolled() {
			starts = append(starts, p.start)
		}
	}
	return starts
}

// childrenRolled keeps a long period from reading every Report again.
func (p *period) childrenRolled() bool {
	for _, child := range p.children {
		if child.rollup == nil && p.rollup == nil {
			return false
		}
	}
	return true
}

func (s *Store) roll(ctx context.Context, profile report.Profile, level int, start int64) error {
	done, err := s.takeTurn(ctx, s.merges)
	if err != nil {
		return err
	}
	defer done()
	_, through, err := s.sync(ctx)
	if err != nil {
		return err
	}
	s.lock.Lock()
	p := s.index.periods[level][start]
	if p == nil || p.rollup != nil && p.newest <= p.rollup.through() { // another collector was quicker
		s.lock.Unlock()
		return nil
	}
	pl := &plan{from: p.start, to: p.end(), byTap: true}
	pl.visit(p)
	total := bus.Rollup{Through: max(through, s.index.newest), Reports: p.count()}
	m := &merging{Store: s, feeds: s.planAlongside(s.node(level, start))}
	s.lock.Unlock()
	s.rolling.Add(1)
	defer s.rolling.Add(-1)

	id := rand.Uint64()
	writeOne := func(ctx context.Context, r *report.Report, label bus.Label) error {
		parcel, err := bus.Pack(r)
		if err != nil {
			return err
		}
		parcel.Label.Agent, parcel.Label.Input, parcel.Label.Replay, parcel.Label.Rollup = label.Agent, label.Input, label.Replay, label.Rollup
		parcel.Label.Clock, parcel.Label.Gapless = label.Clock, label.Gapless
		parcel.Label.Start, parcel.Label.Length, parcel.Label.ID = start, levels[level], id
		return parcel.Send(ctx, s.js, s.names.rollupSubject)
	}
	write := func(ctx context.Context, merges reconcile.Merges, label bus.Label) error {
		label.Rollup.First, label.Rollup.Last = uint64(max(0, merges.Start().UnixNano())), uint64(max(0, merges.End().UnixNano()))
		for _, r := range merges[1:] {
			err := writeOne(ctx, r, furtherLabel(label))
			if err != nil {
				return err
			}
		}
		return writeOne(ctx, merges[0], label)
	}
	var counting sync.Mutex
	epochs, gapless := map[int64]bool{}, uint64(0)
	all, err := m.network(ctx, pl, func(ctx context.Context, records []*record, own reconcile.Merges) error {
		label, tap, origins := records[len(records)-1].Label, s.activityOf(records), own[0].Origins
		label.Clock, label.Rollup = tap.clock, bus.Rollup{Through: total.Through, Epochs: countEpochs(origins), Arrived: uint64(tap.LastSeen.UnixNano())}
		label.Rollup.Profile = uint64(lastProfile(records))
		s.labelEpochs(&label.Rollup, records)
		counting.Lock()
		total.Taps, total.Arrived = total.Taps+uint64(len(own)), max(total.Arrived, label.Rollup.Arrived)
		gapless = max(gapless, label.Gapless)
		for _, origin := range origins {
			epochs[origin.Start] = true
		}
		counting.Unlock()
		return write(ctx, own, label)
	})
	if err == nil {
		err = s.finishAlongside(ctx, m.feeds)
	}
	if err != nil {
		return err
	}
	if all == nil {
		all = reconcile.Merges{report.New(profile)}
	}
	total.Taps += uint64(len(all) - 1)
	s.labelEpochs(&total, pl.taps)
	view := all.View(damagedNote(m.damaged.Load())...)
	packets := view.Overall().Packets.Estimate()
	total.Damaged, total.Distinct, total.Low, total.High = m.damaged.Load(), uint64(packets.Value), uint64(packets.Low), uint64(packets.High)
	total.Epochs = uint64(len(epochs))
	if err := write(ctx, all, bus.Label{Rollup: total, Gapless: gapless}); err != nil {
		return err
	}
	s.rolled.Add(1)
	return nil
}

// furtherLabel is for a merge beside the one that has this label.
func furtherLabel(label bus.Label) bus.Label {
	r := label.Rollup
	label.Rollup = bus.Rollup{Further: 1, Through: r.Through, First: r.First, Last: r.Last, Arrived: r.Arrived, Epoch: r.Epoch, Covered: r.Covered, Profile: r.Profile}
	label.Clock.Steps = 0
	return label
}

// countEpochs takes origins in order of time.
func countEpochs(origins []report.Origin) (count uint64) {
	for i, origin := range origins {
		if i == 0 || origin.Start != origins[i-1].Start {
			count++
		}
	}
	return count
}

// lastArrival is when the record's newest Report reached the store.
func (r *record) lastArrival() time.Time {
	if r.Rollup.Through == 0 {
		return r.arrived
	}
	return time.Unix(0, int64(r.Rollup.Arrived))
}

// extent is the start of the record's first epoch and the end of its last.
func (r *record) extent() (first, last int64) {
	if r.Rollup.Through == 0 {
		return r.Start, r.Start + int64(r.Length)
	}
	return int64(r.Rollup.First), int64(r.Rollup.Last)
}
