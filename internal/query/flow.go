package query

import (
	"context"
	"errors"

	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

func oneFlow(ctx context.Context, b Backends, r Request) (OneFlow, error) {
	view, err := b.View(ctx, r.Scope, r.Source)
	if err != nil {
		return OneFlow{}, err
	}
	path := func(key packet.Key) []string { return paths.UsualRoute(view, key) }
	answer, err := view.OneFlow(r.Selection, path, func(agent string) (*reconcile.View, error) {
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
