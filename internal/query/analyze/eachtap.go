package analyze

import (
	"context"
	"maps"
	"slices"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// EachTap implements query.Backend. A full count has no Reports.
func (h *history[P]) EachTap(_ context.Context, scope query.Scope, taps []report.TapID, visit func(*report.Report)) error {
	p, named := h.scopes[normal(scope, h.epoch)]
	if !named {
		p = h.newPart()
		for _, start := range h.within(scope) {
			err := p.absorb(h.buckets[start])
			if err != nil {
				return err
			}
		}
	}
	measured, _ := any(p).(sketches)
	for _, name := range slices.Sorted(maps.Keys(measured.files)) {
		r, err := measured.files[name].load(name)
		if err != nil {
			return err
		}
		if slices.Contains(taps, r.Taps[0].ID()) {
			visit(r)
		}
	}
	return nil
}
