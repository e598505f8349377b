// Package query parses requests and answers them from a backend. The command line, the HTTP API
// and the web page all go through it.
package query

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
)

// Backend has the traffic: a collector's store, or what `analyze` has read.
type Backend interface {
	// View is the scope's merged samples.
	View(ctx context.Context, scope Scope) (*reconcile.View, error)
	// EachTap visits these taps' own Reports, each merged over the scope. visit must not keep or change them.
	EachTap(ctx context.Context, scope Scope, taps []report.TapID, visit func(*report.Report)) error
	// Taps lists those that reported in the scope, or shortly before it.
	Taps(ctx context.Context, scope Scope) ([]TapState, error)
	// Records are those of the scope that a question wants.
	Records(ctx context.Context, scope Scope, want record.Want) (*record.Set, error)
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
	request.bind(backends)
	answer, err := k.run(ctx, backends, request)
	return answer, asParameterError(err)
}

// bind gives a request the names that its filter and its rows use.
func (r *Request) bind(backends Backends) {
	r.Filter.Directory = backends.Directory.Indexed()
	r.Names = traffic.Namer{Protocol: spelling.ProtocolName, Service: spelling.ServiceName}
}

func asParameterError(err error) error {
	if wrong, ok := errors.AsType[*traffic.SelectionError](err); ok {
		return &ParameterError{wrong.Name, wrong.Problem}
	}
	return err
}

const filters = " filter prefix src dst proto port sport dport"

// Kinds lists the queries.
var Kinds = []Kind{
	newKind("summary", "Totals, top flows and spreaders", "top by"+filters, summary),
	newKind("top", "The largest flows, or groups of any kind", "top by group"+filters, top),
	newKind("series", "The largest groups over time, with the rest and the total", "top by group points"+filters, series),
	newKind("flow", "One flow's size, and the agents that saw it", "src dst proto sport dport", oneFlow),
	newKind("records", "Each flow in each epoch, in order of time; any number as CSV, JSON or Parquet", "top newest-first thinned"+filters, records),
	newKind("prefixes", "Hierarchical heavy hitters", "by side threshold discounted"+filters, prefixes),
	ofView("spreaders", "Sources with the most destinations", "top filter prefix src dst", distinct.Spreaders, func(a distinct.Hosts) Hosts { return Hosts(a) }),
	ofView("victims", "Destinations with the most sources", "top filter prefix src dst", distinct.Victims, func(a distinct.Hosts) Hosts { return Hosts(a) }),
	ofView("sizes", "How many flows there are of each size", "bins"+filters, distinct.CountSizes, func(a distinct.Sizes) Sizes { return Sizes(a) }),
	ofView("entropy", "How evenly packets spread over flows", filters, distinct.MeasureEntropy, entropyOf),
	newKind("changes", "What grew or shrank most between two ranges", "top by group base-from base-to"+filters, changes),
	newKind("paths", "Routes, and the loss and delay from tap to tap", "top by points hop-from hop-to base-from base-to"+filters, tracePaths),
	newKind("usage", "What each accounted host sent and received, with the 95th percentile", "month zone group percentile prefix top by points", usageOf),
	newKind("events", "Attacks that the rules of agents and collectors have found, or that other rules would have", "prefix protect max-pps max-bps rule ignore event-hold", events),
	newKind("thresholds", "Limits for attack rules, from each prefix's history", "prefix filter direction per ignore with-attacks", thresholds),
	newKind("agents", "When each agent was last seen, its drops and its missing epochs", "", agents),
	newKind("interfaces", "Exact rates of switches' interfaces, from their sFlow counters", "", interfaces),
	newKind("timeline", "Packets over time, beside the sum over taps", "points", timeline),
}

// Lookup finds a query by name.
func Lookup(name string) (Kind, bool) {
	i := slices.IndexFunc(Kinds, func(k Kind) bool { return strings.EqualFold(k.Name, name) })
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
func ofView[A Answer, P answerPointer[A], E any](name, summary, parameters string, answer func(*reconcile.View, traffic.Selection) (E, error), present func(E) A) Kind {
	return newKind[A, P](name, summary, parameters, func(ctx context.Context, b Backends, r Request) (none A, err error) {
		view, err := b.View(ctx, r.Scope, r.Source)
		if err != nil {
			return none, err
		}
		estimated, err := answer(view, r.Selection)
		return present(estimated), err
	})
}
