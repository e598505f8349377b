package analyze

import (
	"context"
	"maps"
	"slices"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record/usage"
)

// usageSteps keeps each five minutes' usage. All but the latest step are encoded, which takes a tenth of the memory.
type usageSteps struct {
	encoded map[int64][]byte
	open    *usage.Table
}

// add takes an epoch's table, or nil. Epochs may come in any order.
func (u *usageSteps) add(t *usage.Table) {
	if t == nil {
		return
	}
	start := usage.StepOf(t.Start)
	if u.open == nil || usage.StepOf(u.open.Start) != start {
		u.close()
		u.open = u.table(start)
	}
	u.open = u.open.Plus(t)
}

func (u *usageSteps) close() {
	if u.open == nil {
		return
	}
	if u.encoded == nil {
		u.encoded = map[int64][]byte{}
	}
	u.encoded[usage.StepOf(u.open.Start)] = u.open.Encode()
	u.open = nil
}

// table is nil for a step that has none.
func (u *usageSteps) table(start int64) *usage.Table {
	t := new(usage.Table)
	if t.Decode(u.encoded[start]) != nil {
		return nil
	}
	return t
}

// Usage has the range that was read, whichever is asked for.
func (h *history[P]) Usage(_ context.Context, scope query.Scope) (*usage.Set, error) {
	if h.steps == nil {
		return &usage.Set{}, nil
	}
	h.steps.close()
	starts := slices.Sorted(maps.Keys(h.steps.encoded))
	if len(starts) == 0 {
		return &usage.Set{}, nil
	}
	read := func(visit func(*usage.Table) error) (err error) {
		for i := 0; i < len(starts) && err == nil; i++ {
			own := h.steps.table(starts[i]).OfAgent(scope.Agent)
			if own != nil {
				err = visit(own)
			}
		}
		return err
	}
	return &usage.Set{First: starts[0], Last: starts[len(starts)-1], Idle: true, Read: read}, nil
}
