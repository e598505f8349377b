package query

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query/filter"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Scope is the traffic that a query is about. It takes in every epoch that it overlaps.
type Scope struct {
	From, To int64  // Unix nanoseconds
	Agent    string // all of them, if empty
	// Windows insists on the LSS and Jellyfish sketches, which a long range would otherwise leave out.
	Windows bool
	// Epoch, unless 0, has a view take only the Reports whose epoch is so long.
	Epoch time.Duration
}

// Everything is the scope with no limits.
var Everything = Scope{To: math.MaxInt64}

// Overlaps reports whether the scope takes in a period.
func (s Scope) Overlaps(start int64, length time.Duration) bool {
	return start < s.To && start+int64(length) > s.From
}

// Surroundings is the scope with enough time on both sides to tell whether clocks agree.
func (s Scope) Surroundings() Scope {
	const margin = int64(10 * time.Minute)
	return Scope{From: max(0, s.From-margin), To: s.To + min(margin, Everything.To-s.To), Agent: s.Agent}
}

// Request is a query's parameters.
type Request struct {
	Scope  Scope
	Base   Scope // what `changes` and `paths` compare with; zero if not given
	Source string

	traffic.Selection
	Points         int
	Percentile     float64
	HopFrom, HopTo string
	// NewestFirst turns a list of records around. Thinned has it take the grade that other queries do, and not the finest.
	NewestFirst, Thinned bool
	// Quick is for a scrape of the metrics, which cannot wait for the samples of hundreds of taps.
	Quick bool
	// AssumedUTC is a time that was given without a zone, if any was.
	AssumedUTC string
	Filtered   string // the filter, as it was given
	FilterText string // only its expression

	// Trial has the rules that `events` is to try, and the addresses that `thresholds` is to ignore.
	Trial detect.Config
	// Direction and Per are as in a rule, for `thresholds`; empty means the default.
	Direction, Per string
	WithAttacks    bool
}

// ParameterError is the caller's mistake.
type ParameterError struct {
	Name, Problem string
}

func (e *ParameterError) Error() string { return fmt.Sprintf("parameter %q: %s", e.Name, e.Problem) }

// FilterError is a ParameterError that can be pointed at.
type FilterError struct {
	*ParameterError
	Mistake *filter.Error
}

func (e *FilterError) Unwrap() error { return e.ParameterError }

// Parse reads the parameters of the HTTP API, which are also the command line's flags.
func (k Kind) Parse(values url.Values, now time.Time) (Request, error) {
	return k.ParseOn(values, now, func() time.Time { return now })
}

// Normalized returns the parameters under their usual names, whatever their letter case.
func Normalized(given url.Values) url.Values {
	values := url.Values{}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		usual := strings.ReplaceAll(strings.ToLower(name), "_", "-")
		values[usual] = append(values[usual], given[name]...)
	}
	return values
}

// ParseOn is Parse for traffic of another day, on which a time of day alone then lies.
func (k Kind) ParseOn(values url.Values, now time.Time, today func() time.Time) (Request, error) {
	values = Normalized(values)
	p := parsing{now: now, today: today, Request: Request{
		Scope: Everything, Points: 120,
		Selection: traffic.Selection{Top: 10, By: "packets", Group: "flow", Side: "src", Threshold: 0.01, Bins: "log2"},
	}}
	p.mostRows = MaxRows
	if k.Streams() {
		p.Top = AllRows
		p.mostRows = maxListedRows
	}
	if k.Name == "usage" {
		p.usageDefaults()
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		parameter, known := parameterNamed(name)
		switch {
		case !known || !k.Takes(name):
			return p.Request, &ParameterError{name, "the query " + k.Name + " has no such parameter"}
		case len(values[name]) != 1 && !parameter.Repeats:
			return p.Request, &ParameterError{name, "it is given more than once"}
		}
		for _, text := range values[name] {
			err := parameter.set(&p, text)
			if mistake, ok := errors.AsType[*filter.Error](err); ok {
				return p.Request, &FilterError{&ParameterError{name, mistake.Error()}, mistake}
			} else if err != nil {
				return p.Request, &ParameterError{name, fmt.Sprintf("%.80q is not %v", text, err)}
			}
			if parameter.Repeats {
				p.Filtered = strings.TrimSpace(p.Filtered + " " + name + " " + text)
			}
		}
	}
	p.settleRange()
	err := p.settleMonth()
	if err != nil {
		return p.Request, err
	}
	p.Base.Agent = p.Scope.Agent
	switch hasBase := values.Has("base-from") || values.Has("base-to"); {
	case values.Has("last") && values.Has("from") && values.Has("to"):
		return p.Request, &ParameterError{"last", "it can go with from or with to, but not with both"}
	case p.Scope.From >= p.Scope.To:
		return p.Request, &ParameterError{"from", "it is not before to"}
	case hasBase && (!values.Has("base-from") || p.Base.From >= p.Base.To):
		return p.Request, &ParameterError{"base-from", "it must be given, and before base-to"}
	case k.Name == "flow":
		if wrong := p.Filter.CheckOneFlow(); wrong != nil {
			return p.Request, &ParameterError{wrong.Name, wrong.Problem}
		}
	}
	return p.Request, nil
}

// Baseline is what `changes` compares a bounded scope with: the range given, or the one before.
func (r Request) Baseline() (base Scope, known bool) {
	switch s := r.Scope; {
	case r.Base.To != 0:
		return r.Base, true
	case s.From > 0 && s.To != Everything.To:
		return Scope{From: s.From - (s.To - s.From), To: s.From, Agent: s.Agent}, true
	}
	return Scope{}, false
}
