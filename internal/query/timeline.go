package query

import (
	"context"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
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

func timeline(ctx context.Context, b Backends, r Request) (Timeline, error) {
	backend, err := b.choose(ctx, r.Scope, r.Source)
	if err != nil {
		return Timeline{}, err
	}
	taps, err := backend.Taps(ctx, r.Scope)
	if err != nil {
		return Timeline{}, err
	}
	steps, err := backend.Timeline(ctx, r.Scope, r.Points)
	answer := Timeline{Meta: estimate.Meta{Source: estimate.FromAROMA, Deduplicated: true}, Steps: append([]Step{}, steps...)}
	answer.Notes = append([]string{}, tapNotes(taps, r.Scope)...)
	if backend.devices != "" {
		answer.Source, answer.Deduplicated = backend.devices, false
		for i, step := range answer.Steps {
			answer.Steps[i].Packets = interval.Exactly(float64(step.Summed))
		}
		answer.Notes = append(answer.Notes, "not de-duplicated: these are "+estimate.DeviceSourceNames[backend.devices]+"'s scaled samples, and have no interval here")
	}
	if n := len(steps); n > 0 {
		answer.From, answer.To = steps[0].Start, steps[n-1].Start.Add(time.Duration(steps[n-1].Seconds*float64(time.Second)))
	}
	return answer, err
}
