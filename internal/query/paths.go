package query

import (
	"context"
	"errors"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/paths"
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
	options := paths.PathOptions{Absent: absences(taps), HopFrom: r.HopFrom, HopTo: r.HopTo, Steps: r.Points}
	if past, known := r.Past(); known && !view.Start().IsZero() {
		if r.Base.To == 0 { // the epoch on the border belongs to one side
			past.To = min(past.To, view.Start().UnixNano())
		}
		// Too long a past to read is no reason to say nothing of the present.
		if options.Before, err = b.Agents.View(ctx, past); err != nil && !errors.As(err, new(*ParameterError)) {
			return Paths{}, err
		}
	}
	m, err := b.measure(ctx, scope, r.Source)
	if err != nil {
		return Paths{}, err
	}
	total, err := m.Total(r.Selection)
	if err != nil {
		return Paths{}, err
	}
	options.Total = total.Basis
	answer, err := paths.Trace(view, r.Selection, options)
	answer.Unseen = total.Unseen
	return Paths(answer), err
}
