package query

import (
	"context"
	"slices"

	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// ranges settles what to compare. With no bounds, that is the two halves of what there is.
func (b Backends) ranges(ctx context.Context, r Request) (before, after Scope, err error) {
	if base, known := r.Baseline(); known {
		return base, r.Scope, nil
	}
	m, err := b.measureTotals(ctx, r)
	if err != nil {
		return before, after, err
	}
	steps, _, err := m.Timeline(16)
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
	after, err := b.measure(ctx, later, r.Source)
	if err == nil {
		err = after.prepare(&r.Selection, false)
	}
	if err != nil {
		return Changes{}, err
	}
	if earlier.To == later.From {
		start, err := after.start(r.Selection)
		if err != nil {
			return Changes{}, err
		}
		earlier.To = min(earlier.To, start) // the epoch on the border belongs to one side
	}
	if after.named == "" { // or else the earlier range might be answered from devices
		b.SFlow, b.NetFlow = nil, nil
	}
	before, err := b.measure(ctx, earlier, after.named)
	if err == nil {
		err = before.prepare(&r.Selection, false)
	}
	if err != nil {
		return Changes{}, err
	}
	// A sketch also knows the flows that were candidates only in the other range.
	keys := slices.Concat(before.looksUp, after.looksUp)
	slices.SortFunc(keys, packet.Key.Compare)
	keys = slices.Compact(keys)
	before.looksUp, after.looksUp = keys, keys
	answer, err := after.ChangesSince(&before.Traffic, r.Selection)
	return Changes(answer), err
}

// start is when the first epoch began, or the end of time if there is none.
func (m *measured) start(r traffic.Selection) (int64, error) {
	if m.looksUp == nil {
		return m.Start(r)
	}
	view, err := m.view() // the records are made once, and their flows are not all known yet
	if err != nil {
		return 0, err
	}
	return view.Start().UnixNano(), nil
}
