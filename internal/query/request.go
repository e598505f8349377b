package query

import (
	"context"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strconv"
	"time"
)

// MaxRows is the most rows that a query may ask for.
const MaxRows = 100_000

// Scope is the traffic that a query is about. It takes in every epoch that it overlaps.
type Scope struct {
	From, To int64 // Unix nanoseconds
}

// Everything is the scope with no limits.
var Everything = Scope{To: math.MaxInt64}

// Overlaps reports whether the scope takes in a period.
func (s Scope) Overlaps(start int64, length time.Duration) bool {
	return start < s.To && start+int64(length) > s.From
}

// Backend has the traffic.
type Backend interface {
	View(ctx context.Context, scope Scope) (*View, error)
}

// Request is a query's parameters.
type Request struct {
	Scope Scope
	Top   int
}

// ParameterError is the caller's mistake.
type ParameterError struct {
	Name, Problem string
}

func (e *ParameterError) Error() string { return fmt.Sprintf("parameter %q: %s", e.Name, e.Problem) }

// ParseRequest reads the parameters of the HTTP API, which are also the command line's flags.
func ParseRequest(values url.Values, now time.Time) (Request, error) {
	r := Request{Scope: Everything, Top: 10}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		var err error
		switch text := values.Get(name); name {
		case "top":
			if r.Top, err = strconv.Atoi(text); err != nil || r.Top < 0 || r.Top > MaxRows {
				err = fmt.Errorf("%q is not a number from 0 to %d", text, MaxRows)
			}
		case "from":
			r.Scope.From, err = parseTime(text)
		case "to":
			r.Scope.To, err = parseTime(text)
		case "last":
			var last time.Duration
			if last, err = time.ParseDuration(text); err != nil || last <= 0 || values.Has("from") || values.Has("to") {
				err = fmt.Errorf("%q is not a duration such as 5m, given without from and to", text)
			}
			r.Scope = Scope{From: now.Add(-last).UnixNano(), To: now.UnixNano()}
		default:
			err = fmt.Errorf("there is no such parameter")
		}
		if err != nil {
			return r, &ParameterError{name, err.Error()}
		}
	}
	if r.Scope.From >= r.Scope.To {
		return r, &ParameterError{"from", "it is not before to"}
	}
	return r, nil
}

func parseTime(text string) (int64, error) {
	const latest = 1 << 33 // seconds; keeps nanoseconds within an int64
	if seconds, err := strconv.ParseFloat(text, 64); err == nil && seconds >= 0 && seconds < latest {
		return int64(math.Round(seconds*1e3)) * 1e6, nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, "2006-01-02T15:04", "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil && t.Unix() >= 0 && t.Unix() < latest {
			return t.UnixNano(), nil
		}
	}
	return 0, fmt.Errorf("%q is neither a time such as 2026-01-02T15:04:05Z nor Unix seconds", text)
}
