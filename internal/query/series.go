package query

import (
	"context"
	"fmt"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/record"
)

// maxLines bounds the groups of a series, each of which has two estimates for every step.
const maxLines = 100

func series(ctx context.Context, b Backends, r Request) (Series, error) {
	if r.Top > maxLines {
		return Series{}, &ParameterError{"top", fmt.Sprintf("a series has at most %d groups", maxLines)}
	}
	m, err := b.measureOverTime(ctx, r)
	if err != nil {
		return Series{}, err
	}
	answer, err := m.Series(r.Selection, r.Points)
	return Series(answer), err
}

// measureOverTime takes AROMA's packet sample an epoch at a time, since the merged one has no steps.
func (b Backends) measureOverTime(ctx context.Context, r Request) (*measured, error) {
	if r.Source == "" || estimate.DeviceSourceNames[r.Source] != "" {
		return b.measure(ctx, r.Scope, r.Source)
	}
	if r.Source != estimate.FromAROMA {
		return nil, &ParameterError{"source", "a series needs the packet sample, which the source " + r.Source + " is not"}
	}
	b.SFlow, b.NetFlow = nil, nil
	m, err := b.measure(ctx, r.Scope, "")
	if err != nil {
		return nil, err
	}
	records := m.Records
	m.Source, m.Detailed = estimate.FromAROMA, true
	m.Records = func(want record.Want) (*record.Set, error) {
		want.Kind = record.Packets
		return records(want)
	}
	return m, nil
}
