package query

import (
	"cmp"
	"context"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
)

// Step is the traffic of one step of a timeline.
type Step struct {
	Start time.Time `json:"start"`
	// Seconds is how much of the step has Reports.
	Seconds float64           `json:"seconds"`
	Packets interval.Estimate `json:"packets"`
	// Summed is the packets of all taps added up, as a plain collector would count them.
	Summed uint64 `json:"summed"`
}

// Timeline is the answer of the query timeline.
type Timeline struct {
	estimate.Meta
	Steps []Step `json:"steps"`
}

// measureTotals is for the totals over time, which are the same whichever of the agents' sources is named.
func (b Backends) measureTotals(ctx context.Context, r Request) (*measured, error) {
	if r.Source != "" && estimate.DeviceSourceNames[r.Source] == "" {
		b.SFlow, b.NetFlow, r.Source = nil, nil, ""
	}
	return b.measure(ctx, r.Scope, r.Source)
}

func timeline(ctx context.Context, b Backends, r Request) (Timeline, error) {
	m, err := b.measureTotals(ctx, r)
	if err != nil {
		return Timeline{}, err
	}
	moments, meta, err := m.Timeline(r.Points)
	answer := Timeline{Meta: meta, Steps: []Step{}}
	answer.Source, answer.Unseen = cmp.Or(m.Source, estimate.FromAROMA), nil
	for _, at := range moments {
		packets, _ := sum.Whole(&at.Span)
		answer.Steps = append(answer.Steps, Step{Start: at.Start, Seconds: at.Seconds, Packets: packets, Summed: at.Span.Counters.Packets()})
	}
	return answer, err
}
