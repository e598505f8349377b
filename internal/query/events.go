package query

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

// maxEvents bounds an answer.
const maxEvents = 1000

// Events is the answer of the query events.
type Events struct {
	Events []detect.Event `json:"events"`
	Notes  []string       `json:"notes"`
	// Tried says that the events are those of the request's own rules, and NoData that these had nothing to judge.
	Tried  bool `json:"tried,omitempty"`
	NoData bool `json:"no_data,omitempty"`
}

// Remarks implements Answer.
func (e Events) Remarks() []string { return e.Notes }

func events(ctx context.Context, b Backends, r Request) (answer Events, err error) {
	answer = Events{Events: []detect.Event{}, Notes: []string{}}
	switch {
	case r.triesRules():
		answer, err = tryRules(ctx, b, r)
	case b.Events != nil:
		answer.Events, err = b.Events(ctx, r.Scope.From, r.Scope.To)
	}
	answer.Events = slices.DeleteFunc(answer.Events, func(e detect.Event) bool {
		victim, _ := spelling.Prefix(e.Victim)
		ofAgent := func(tap string) bool { return tap == r.Scope.Agent || strings.HasPrefix(tap, r.Scope.Agent+" ") }
		return r.Scope.Agent != "" && !slices.ContainsFunc(e.Taps, ofAgent) ||
			len(r.Filter.Prefix) > 0 && !slices.ContainsFunc(r.Filter.Prefix, func(p netip.Prefix) bool { return p.Overlaps(victim) })
	})
	if len(answer.Events) > maxEvents {
		answer.Notes = append(answer.Notes, fmt.Sprintf("only the latest %d of %d events are listed", maxEvents, len(answer.Events)))
		answer.Events = answer.Events[:maxEvents]
	}
	if slices.ContainsFunc(answer.Events, func(e detect.Event) bool { return e.State == detect.Unknown }) {
		answer.Notes = append(answer.Notes, fmt.Sprintf("an unknown attack may still go on: its taps have fallen silent, so check their agents or devices. "+
			"It is ended after %v minutes of that", detect.UnknownLimit.Minutes()))
	}
	return answer, err
}

func lastedSuffix(event *detect.Event) string {
	switch {
	case event.State == detect.Unknown:
		return ", then unknown"
	case event.End.IsZero():
		return " so far"
	case event.Interrupted && !event.Replay:
		return " or more"
	default:
		return ""
	}
}

// Tables implements render.Tabular.
func (e Events) Tables() []render.Table {
	t := render.Table{
		Columns:  []string{"start", "lasted", "state", "victim", "direction", "kind", "packets_per_second", "bits_per_second", "taps", "top_source", "rule", "filter", "id", "of_attack", "of_usual", "arriving"},
		Shown:    []string{"start", "lasted", "victim", "kind", "packets_per_second", "bits_per_second", "taps", "of_attack", "of_usual", "filter"},
		Headings: map[string]string{"of_attack": "OF ATTACK", "of_usual": "OF USUAL"},
	}
	if slices.ContainsFunc(e.Events, arrivalsTell) {
		t.Shown = slices.Insert(t.Shown, slices.Index(t.Shown, "of_attack"), "arriving")
	}
	for _, event := range e.Events {
		lasted, source, victim := event.Last.Sub(event.Start), "", render.Text(event.Victim)
		if len(event.Sources) > 0 {
			source = event.Sources[0].Addr
		}
		if event.Direction == detect.Outbound {
			victim = victim.Said("from " + event.Victim)
		}
		t.Add(render.Time(event.Start), render.Number(lasted.Seconds()).Said(lasted.Round(100*time.Millisecond).String()+lastedSuffix(&event)),
			render.Text(event.State), victim, render.Text(event.Direction), render.Text(event.Kind), rateCell(event.PacketsPerSecond).Bare(), rateCell(event.BitsPerSecond).Bare(),
			render.Text(strings.Join(event.Taps, ", ")), render.Text(source), render.Text(event.Rule), render.Text(event.Filter), render.Text(event.ID),
			takenCell(event.AttackShare), takenCell(event.UsualShare), arrivingCell(&event))
	}
	return []render.Table{t}
}
