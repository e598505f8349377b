package query

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/query/render"
)

// Backend has the traffic: a collector's store, or what `analyze` has read.
type Backend interface {
	View(ctx context.Context, scope Scope) (*View, error)
	// Taps lists those that reported in the scope, or shortly before it.
	Taps(ctx context.Context, scope Scope) ([]TapState, error)
	// Timeline returns about the given number of steps or fewer, and omits empty ones.
	Timeline(ctx context.Context, scope Scope, points int) ([]Step, error)
}

// Backends are a collector's two stores, which are never added together.
type Backends struct {
	Agents Backend
	SFlow  Backend // nil if there is none
}

// Answer is the result of a query.
type Answer interface {
	render.Tabular
	// Remarks say what limits the answer.
	Remarks() []string
}

// Meta is in every answer but the summary.
type Meta struct {
	// From and To bound the epochs that were used, and are absent if there were none.
	From         time.Time `json:"from,omitzero"`
	To           time.Time `json:"to,omitzero"`
	Source       string    `json:"source"`
	Deduplicated bool      `json:"deduplicated"`
	Notes        []string  `json:"notes"`
}

// Remarks implements Answer.
func (m Meta) Remarks() []string { return m.Notes }

// Kind is one of the queries.
type Kind struct {
	Name, Summary string
	parameters    string
	// New returns a pointer to an empty answer.
	New func() Answer
	run func(context.Context, Backends, Request) (Answer, error)
}

// Takes reports whether the query has a parameter.
func (k Kind) Takes(parameter string) bool {
	return slices.Contains(strings.Fields("last from to agent source "+k.parameters), parameter)
}

// Run answers a request.
func (k Kind) Run(ctx context.Context, backends Backends, request Request) (Answer, error) {
	return k.run(ctx, backends, request)
}

const filters = " prefix src dst proto port sport dport"

// Kinds lists the queries.
var Kinds = []Kind{
	ofView("summary", "Totals, top flows and spreaders", "top", (*View).summary),
	ofView("top", "The largest flows, sources, destinations, pairs or ports", "top by group"+filters, (*View).top),
	newKind("flow", "One flow's size, and the agents that saw it", "src dst proto sport dport", oneFlow),
	ofView("prefixes", "Hierarchical heavy hitters", "by side threshold discounted"+filters, (*View).prefixes),
	ofView("spreaders", "Sources with the most destinations", "top src dst", (*View).spreaders),
	ofView("victims", "Destinations with the most sources", "top src dst", (*View).victims),
	ofView("sizes", "How many flows there are of each size", "bins", (*View).sizes),
	ofView("entropy", "How evenly packets spread over flows", "", (*View).entropy),
	newKind("changes", "What grew or shrank most between two ranges", "top by group base-from base-to"+filters, changes),
	newKind("agents", "When each agent was last seen, its drops and its missing epochs", "", agents),
	newKind("timeline", "Packets over time, beside the sum over taps", "points", timeline),
}

// Lookup finds a query by name.
func Lookup(name string) (Kind, bool) {
	i := slices.IndexFunc(Kinds, func(k Kind) bool { return k.Name == name })
	if i < 0 {
		return Kind{}, false
	}
	return Kinds[i], true
}

type answerPointer[A Answer] interface {
	*A
	Answer
}

func newKind[A Answer, P answerPointer[A]](name, summary, parameters string, run func(context.Context, Backends, Request) (A, error)) Kind {
	return Kind{
		Name: name, Summary: summary, parameters: parameters,
		New: func() Answer { return P(new(A)) },
		run: func(ctx context.Context, b Backends, r Request) (Answer, error) { return run(ctx, b, r) },
	}
}

// ofView is for a query that needs nothing but the merged Report.
func ofView[A Answer, P answerPointer[A]](name, summary, parameters string, answer func(*View, Request) (A, error)) Kind {
	return newKind[A, P](name, summary, parameters, func(ctx context.Context, b Backends, r Request) (none A, err error) {
		view, err := b.view(ctx, r.Scope, r.Source)
		if err != nil {
			return none, err
		}
		return answer(view, r)
	})
}

// choose takes plain sFlow when it is asked for, or when no agent has reported in the scope.
func (b Backends) choose(ctx context.Context, scope Scope, source string) (chosen Backend, sflowToo bool, err error) {
	switch {
	case source == FromSFlow && b.SFlow == nil:
		return nil, false, &ParameterError{"source", "plain sFlow comes from a collector's --sflow-listen"}
	case source == FromSFlow:
		return b.SFlow, false, nil
	case source != "" || b.SFlow == nil:
		return b.Agents, false, nil
	}
	reported := func(t TapState) bool { return t.Epochs > 0 }
	switches, err := b.SFlow.Taps(ctx, scope)
	if err != nil || !slices.ContainsFunc(switches, reported) {
		return b.Agents, false, err
	}
	if own, err := b.Agents.Taps(ctx, scope); err != nil || slices.ContainsFunc(own, reported) {
		return b.Agents, true, err
	}
	return b.SFlow, false, nil
}

func (b Backends) view(ctx context.Context, scope Scope, source string) (*View, error) {
	backend, sflowToo, err := b.choose(ctx, scope, source)
	if err != nil {
		return nil, err
	}
	scope.Windows = wantsWindows(source)
	shared, err := backend.View(ctx, scope)
	if err != nil {
		return nil, err
	}
	taps, err := backend.Taps(ctx, scope)
	if err != nil {
		return nil, err
	}
	if backend == b.SFlow {
		source = FromSFlow
	}
	view, err := shared.using(source)
	if err != nil {
		return nil, err
	}
	view.notes = slices.Concat(view.notes, tapNotes(taps, scope))
	if sflowToo {
		view.notes = append(view.notes, "plain sFlow from switches is left out; ask for source sflow to see it")
	}
	return view, nil
}
