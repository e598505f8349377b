package store

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// maxStepReads bounds the Reports that a timeline reads to show single epochs.
const maxStepReads = 400

// Timeline implements query.Backend. Rollups carry their count in their label, so only the steps
// that have none are read.
func (s *Store) Timeline(ctx context.Context, scope query.Scope, points int) ([]query.Step, error) {
	return replanning(func() ([]query.Step, error) {
		profile, err := s.ready(ctx)
		if err != nil {
			return nil, err
		}
		s.lock.Lock()
		plans := s.index.steps(newPlan(profile, scope), points)
		s.lock.Unlock()

		var steps []query.Step
		for _, pl := range plans {
			step, err := s.step(ctx, profile, pl)
			if err != nil {
				return nil, err
			}
			steps = append(steps, step)
		}
		return steps, nil
	})
}

// steps plans each step of the finest timeline that has few enough.
func (x *index) steps(whole *plan, points int) (plans []*plan) {
	if plans = x.epochSteps(whole, points); plans != nil {
		return plans
	}
	for level := range levels {
		plans = nil
		for _, p := range x.periodsAt(level, whole) {
			pl := &plan{from: p.start, to: p.end(), agent: whole.agent}
			if pl.visit(p); pl.crowded() {
				pl = pl.byMinutes(x)
			}
			if pl != nil && len(pl.taps)+len(pl.merged) > 0 {
				plans = append(plans, pl)
			}
		}
		if len(plans) <= points {
			break
		}
	}
	return plans[max(0, len(plans)-query.MaxPoints):]
}

// epochSteps returns nil if there are too many epochs, or some have expired.
func (x *index) epochSteps(whole *plan, points int) []*plan {
	epochs, reads := map[int64]*plan{}, 0
	for level := range levels {
		for _, p := range x.periods[level] {
			if p.end() <= whole.from || p.start >= whole.to {
				continue
			}
			if !p.divisible() {
				return nil
			}
			for _, r := range p.reports {
				if r.Start < whole.from || r.Start >= whole.to || whole.agent != "" && r.Agent != whole.agent {
					continue
				}
				if epochs[r.Start] != nil || !r.countsPackets() {
					reads++
				}
				if epochs[r.Start] == nil {
					epochs[r.Start] = &plan{}
				}
				epochs[r.Start].taps = append(epochs[r.Start].taps, r)
			}
			if len(epochs) > points || reads > maxStepReads {
				return nil
			}
		}
	}
	var plans []*plan
	for _, start := range slices.Sorted(maps.Keys(epochs)) {
		plans = append(plans, epochs[start])
	}
	return plans
}

func (s *Store) step(ctx context.Context, profile report.Profile, pl *plan) (step query.Step, err error) {
	first, last := pl.extent()
	for _, r := range slices.Concat(pl.taps, pl.merged) {
		step.Summed += r.Packets
	}
	step.Start, step.Seconds = time.Unix(0, first).UTC(), time.Duration(last-first).Seconds()
	switch sum := float64(step.Summed); {
	case len(pl.merged) == 1 && len(pl.taps) == 0:
		r := pl.merged[0].Rollup
		step.Packets = interval.Estimate{Value: float64(r.Distinct), Low: float64(r.Low), High: float64(r.High)}
	case len(pl.merged) == 0 && len(pl.byTapName()) == 1 && !slices.ContainsFunc(pl.taps, func(r *record) bool { return !r.countsPackets() }) || s.names != Agents:
		step.Packets = interval.Estimate{Value: sum, Low: sum, High: sum}
	default:
		step.Packets, err = s.steps.get(ctx, pl.signature(), func() (interval.Estimate, error) {
			view, err := s.view(ctx, profile, pl)
			if err != nil {
				return interval.Estimate{}, err
			}
			return view.Packets(), nil
		})
	}
	return step, err
}

// countsPackets reports whether the label's frames are packets, so that a tap alone needs no reading.
func (r *record) countsPackets() bool { return r.Findings.Surplus == 0 && r.Findings.Merged == 0 }
