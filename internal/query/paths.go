package query

import (
	"context"
	"errors"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

// Past is what `paths` compares a scope with: the range given, or at least five minutes just before.
func (r Request) Past() (past Scope, known bool) {
	const least = int64(5 * time.Minute)
	if r.Base.To != 0 || r.Scope.From == 0 {
		return r.Base, r.Base.To != 0
	}
	length := least
	if r.Scope.To != Everything.To {
		length = max(least, r.Scope.To-r.Scope.From)
	}
	return Scope{From: max(0, r.Scope.From-length), To: r.Scope.From, Agent: r.Scope.Agent}, true
}

// whenAllHaveReported ends a scope before an epoch whose Reports are still arriving.
func whenAllHaveReported(scope Scope, taps []TapState) Scope {
	for _, tap := range taps {
		if end := tap.LastEpoch.UnixNano(); tap.Kind == Live && !tap.Silent && tap.Epochs > 0 && end > scope.From {
			scope.To = min(scope.To, end)
		}
	}
	return scope
}

// absences gives the share of each tap's Reports that are missing, under both names that it can have.
func absences(taps []TapState) map[string]float64 {
	absent := map[string]float64{}
	for _, tap := range taps {
		if tap.Missing > 0 {
			share := float64(tap.Missing) / float64(tap.Missing+tap.Epochs)
			absent[tap.Agent], absent[tap.Agent+" "+tap.Input] = share, share
		}
	}
	return absent
}

// noteInterruptions takes the time that a tap spent on another seed as missing, or its packets would seem lost.
func noteInterruptions(absent map[string]float64, view *reconcile.View) {
	shares := view.Interrupted()
	for _, tap := range view.Taps {
		share := min(1, shares[tap.ID()])
		for _, name := range []string{tap.Agent, tap.Agent + " " + tap.Input} {
			absent[name] = max(absent[name], share)
		}
	}
}

func tracePaths(ctx context.Context, b Backends, r Request) (Paths, error) {
	if r.Source == "" { // devices' exports have none
		b.SFlow, b.NetFlow = nil, nil
	}
	taps, err := b.Agents.Taps(ctx, r.Scope)
	if err != nil {
		return Paths{}, err
	}
	scope := whenAllHaveReported(r.Scope, taps)
	view, err := b.View(ctx, scope, r.Source)
	if err == nil && scope != r.Scope {
		taps, err = b.Agents.Taps(ctx, scope)
	}
	if err != nil {
		return Paths{}, err
	}
	absent := absences(taps)
	noteInterruptions(absent, view)
	now, err := rangeOf(ctx, b, view, scope, r)
	if err != nil {
		return Paths{}, err
	}
	options := paths.Options{Absent: absent, HopFrom: r.HopFrom, HopTo: r.HopTo, Steps: r.Points, Quick: r.Quick}
	options.Before, err = rangeBefore(ctx, b, view, r)
	if err != nil {
		return Paths{}, err
	}
	answer, err := paths.Trace(now, r.Selection, options)
	return Paths(answer), err
}

func rangeOf(ctx context.Context, b Backends, view *reconcile.View, scope Scope, r Request) (paths.Range, error) {
	traced := scope
	if !view.To.IsZero() { // rollups may have widened it further than records would
		traced.From, traced.To = view.From.UnixNano(), view.To.UnixNano()
	}
	m, err := b.measure(ctx, traced, r.Source)
	if err != nil {
		return paths.Range{}, err
	}
	if len(view.Parts()) > 1 { // records are of all hashings, and paths of one
		view = view.Busiest()
		m.view = func() (*reconcile.View, error) { return view, nil }
		_ = m.fromMerge() // it has the view
	}
	total, err := m.Total(r.Selection)
	eachTap := func(taps []report.TapID, visit func(*report.Report)) error {
		err := b.Agents.EachTap(ctx, scope, taps, func(r *report.Report) {
			own := view.Comparable(r)
			if own != nil {
				visit(own)
			}
		})
		if errors.As(err, new(*ParameterError)) {
			return paths.ErrTooMuch
		}
		return err
	}
	return paths.Range{View: view, Total: total.Basis, Unseen: total.Unseen, EachTap: eachTap}, err
}

// rangeBefore returns nil if there is nothing to compare with.
func rangeBefore(ctx context.Context, b Backends, now *reconcile.View, r Request) (*paths.Range, error) {
	scope, known := r.Past()
	if !known || now.Start().IsZero() {
		return nil, nil
	}
	if r.Base.To == 0 { // the epoch on the border belongs to one side
		scope.To = min(scope.To, now.Start().UnixNano())
	}
	view, err := b.Agents.View(ctx, scope)
	if errors.As(err, new(*ParameterError)) { // too long a past to read is no reason to say nothing of the present
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	past, err := rangeOf(ctx, b, view, scope, r)
	return &past, err
}
