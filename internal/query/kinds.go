// Package query parses requests and answers them from a backend. The command line, the HTTP API
// and the web page all go through it.
package query

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// Backend has the traffic: a collector's store, or what `analyze` has read.
type Backend interface {
	View(ctx context.Context, scope Scope) (*estimate.View, error)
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
	answer, err := k.run(ctx, backends, request)
	if wrong, ok := errors.AsType[*estimate.SelectionError](err); ok {
		err = &ParameterError{wrong.Name, wrong.Problem}
	}
	return answer, err
}

const filters = " prefix src dst proto port sport dport"

// Kinds lists the queries.
var Kinds = []Kind{
	ofView("summary", "Totals, top flows and spreaders", "top", (*estimate.View).Summary, func(a estimate.Summary) Summary { return Summary(a) }),
	ofView("top", "The largest flows, sources, destinations, pairs or ports", "top by group"+filters, (*estimate.View).Top, func(a estimate.Top) Top { return Top(a) }),
	newKind("flow", "One flow's size, and the agents that saw it", "src dst proto sport dport", oneFlow),
	ofView("prefixes", "Hierarchical heavy hitters", "by side threshold discounted"+filters, (*estimate.View).Prefixes, func(a estimate.Prefixes) Prefixes { return Prefixes(a) }),
	ofView("spreaders", "Sources with the most destinations", "top src dst", (*estimate.View).Spreaders, func(a estimate.Hosts) Hosts { return Hosts(a) }),
	ofView("victims", "Destinations with the most sources", "top src dst", (*estimate.View).Victims, func(a estimate.Hosts) Hosts { return Hosts(a) }),
	ofView("sizes", "How many flows there are of each size", "bins", (*estimate.View).Sizes, func(a estimate.Sizes) Sizes { return Sizes(a) }),
	ofView("entropy", "How evenly packets spread over flows", "", (*estimate.View).Entropy, func(a estimate.Entropy) Entropy { return Entropy(a) }),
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
func ofView[A Answer, P answerPointer[A], E any](name, summary, parameters string, answer func(*estimate.View, estimate.Selection) (E, error), present func(E) A) Kind {
	return newKind[A, P](name, summary, parameters, func(ctx context.Context, b Backends, r Request) (none A, err error) {
		view, err := b.view(ctx, r.Scope, r.Source)
		if err != nil {
			return none, err
		}
		estimated, err := answer(view, r.Selection)
		return present(estimated), err
	})
}

// choose takes plain sFlow when it is asked for, or when no agent has reported in the scope.
func (b Backends) choose(ctx context.Context, scope Scope, source string) (chosen Backend, sflowToo bool, err error) {
	switch {
	case source == estimate.FromSFlow && b.SFlow == nil:
		return nil, false, &ParameterError{"source", "plain sFlow comes from a collector's --sflow-listen"}
	case source == estimate.FromSFlow:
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

func (b Backends) view(ctx context.Context, scope Scope, source string) (*estimate.View, error) {
	backend, sflowToo, err := b.choose(ctx, scope, source)
	if err != nil {
		return nil, err
	}
	scope.Windows = estimate.WantsWindows(source)
	shared, err := backend.View(ctx, scope)
	if err != nil {
		return nil, err
	}
	taps, err := backend.Taps(ctx, scope)
	if err != nil {
		return nil, err
	}
	if backend == b.SFlow {
		source = estimate.FromSFlow
	}
	view, err := shared.Using(source)
	if err != nil {
		return nil, err
	}
	view.Note(tapNotes(taps, scope)...)
	// A collector knows live agents' clocks from the bus.
	if wider := scope.Surroundings(); view.MayHideSkew() && (wider.From != scope.From || wider.To != scope.To) &&
		slices.ContainsFunc(taps, func(t TapState) bool { return t.Kind == Replay }) {
		if longer, err := backend.View(ctx, wider); err == nil { // else it is too much to read
			view.LearnSkew(longer)
		}
	}
	if sflowToo {
		view.Note("plain sFlow from switches is left out; ask for source sflow to see it")
	}
	return view, nil
}
