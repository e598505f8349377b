package query

import (
	"context"
)

// ranges settles what to compare. With no bounds, that is the two halves of what there is.
func (b Backends) ranges(ctx context.Context, r Request) (before, after Scope, err error) {
	if base, known := r.Baseline(); known {
		return base, r.Scope, nil
	}
	backend, err := b.choose(ctx, r.Scope, r.Source)
	if err != nil {
		return before, after, err
	}
	steps, err := backend.Timeline(ctx, r.Scope, 16)
	if len(steps) < 2 {
		return Scope{From: -1, Agent: r.Scope.Agent}, r.Scope, err
	}
	// The halves meet between two steps, since a step may not be divisible.
	before, after = r.Scope, r.Scope
	half := len(steps) / 2
	before.From = max(before.From, steps[len(steps)-2*half].Start.UnixNano())
	before.To, after.From = steps[len(steps)-half].Start.UnixNano(), steps[len(steps)-half].Start.UnixNano()
	return before, after, nil
}

func changes(ctx context.Context, b Backends, r Request) (Changes, error) {
	earlier, later, err := b.ranges(ctx, r)
	if err != nil {
		return Changes{}, err
	}
	after, err := b.View(ctx, later, r.Source)
	if err != nil {
		return Changes{}, err
	}
	if earlier.To == later.From && !after.Start().IsZero() { // the epoch on the border belongs to one side
		earlier.To = min(earlier.To, after.Start().UnixNano())
	}
	before, err := b.View(ctx, earlier, after.Source())
	if err != nil {
		return Changes{}, err
	}
	answer, err := after.ChangesSince(before, r.Selection)
	return Changes(answer), err
}
