package query

import (
	"context"
	"errors"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

func oneFlow(ctx context.Context, b Backends, r Request) (OneFlow, error) {
	view, err := b.View(ctx, r.Scope, r.Source)
	if err != nil {
		return OneFlow{}, err
	}
	answer, err := view.Flow(r.Selection, func(agent string) (*estimate.View, error) {
		scope := r.Scope
		scope.Agent = agent
		own, err := b.View(ctx, scope, view.Source())
		if errors.As(err, new(*traffic.SelectionError)) { // it does not run the sketch
			return nil, nil
		}
		return own, err
	})
	return OneFlow(answer), err
}
