package release_test

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// interval is an estimate of the API. A plain number is one with no width.
type interval struct {
	Estimate float64 `json:"estimate"`
	Low      float64 `json:"low"`
	High     float64 `json:"high"`
}

func (i interval) width() float64           { return i.High - i.Low }
func (i interval) holds(value float64) bool { return i.Low <= value && value <= i.High }

// figure is one number of a release's answer.
type figure struct {
	Question string
	// Path leads to it through the JSON. A step such as "dst=192.0.2.53" picks the row of a list that has that value.
	Path     []string
	Truth    float64
	Released interval
}

// asker asks a collector each question once.
type asker struct {
	t       *testing.T
	url     string
	answers map[string]json.RawMessage
}

func newAsker(t *testing.T, c rig.Collector) *asker {
	return &asker{t, c.URL, map[string]json.RawMessage{}}
}

func (a *asker) ask(question string) json.RawMessage {
	if a.answers[question] == nil {
		status, body := rig.Fetch(a.t, http.DefaultClient, a.url+"/api/v1/"+question)
		if status != http.StatusOK {
			a.t.Fatalf("%s has status %d: %s", question, status, body)
		}
		a.answers[question] = json.RawMessage(body)
	}
	return a.answers[question]
}

// descend returns nil if the step leads nowhere.
func descend(raw json.RawMessage, step string) json.RawMessage {
	name, value, picksRow := strings.Cut(step, "=")
	if !picksRow {
		var fields map[string]json.RawMessage
		_ = json.Unmarshal(raw, &fields) // anything else has no fields
		return fields[name]
	}
	var rows []json.RawMessage
	_ = json.Unmarshal(raw, &rows) // likewise
	for _, row := range rows {
		if strings.Trim(string(descend(row, name)), `"`) == value {
			return row
		}
	}
	return nil
}

func (a *asker) find(f figure) (got interval, found bool) {
	raw := a.ask(f.Question)
	for _, step := range f.Path {
		raw = descend(raw, step)
	}
	if raw == nil {
		return got, false
	}
	var number float64
	err := json.Unmarshal(raw, &number)
	if err == nil {
		return interval{number, number, number}, true
	}
	testbed.Check(json.Unmarshal(raw, &got))
	return got, true
}

// fault says what is wrong with today's answer, if anything. Estimators may change, so an estimate need not be the
// released one. An interval is about four standard deviations wide, so a sound estimator hardly ever misses by more.
func (f figure) fault(got interval) string {
	const widest = 2 // times the released interval
	miss := math.Abs(got.Estimate - f.Truth)
	switch {
	case f.Released.width() == 0 && got != f.Released:
		return "it was exact"
	case !got.holds(f.Truth) && (got.High < f.Released.Low || got.Low > f.Released.High):
		return "its interval misses both the truth and the released one"
	case miss > f.Released.width():
		return "it is further from the truth than the released interval is wide"
	case miss > got.width():
		return "it is further from the truth than its own interval is wide"
	case got.width() > widest*f.Released.width():
		return fmt.Sprintf("its interval is over %d times as wide", widest)
	}
	return ""
}

// expectFigures returns the share of the inexact figures whose interval holds the truth.
func (a *asker) expectFigures(figures []figure) (coverage float64) {
	a.t.Helper()
	var inexact, held float64
	for _, f := range figures {
		got, found := a.find(f)
		if !found {
			a.t.Errorf("%s no longer has %v", f.Question, f.Path)
			continue
		}
		fault := f.fault(got)
		if fault != "" {
			a.t.Errorf("%s has %v of %+v, where the truth is %v and the release said %+v: %s", f.Question, f.Path, got, f.Truth, f.Released, fault)
		}
		if f.Released.width() > 0 {
			inexact++
			if got.holds(f.Truth) {
				held++
			}
		}
	}
	return held / inexact
}

// expectWithin fails for each value of a released document that today's lacks. It may have gained fields, and notes may change.
func expectWithin(t *testing.T, path string, released, got json.RawMessage) {
	t.Helper()
	var fields map[string]json.RawMessage
	var rows, gotRows []json.RawMessage
	switch released[0] {
	case '{':
		testbed.Check(json.Unmarshal(released, &fields))
		delete(fields, "notes")
		for name, value := range fields {
			expectWithin(t, path+"."+name, value, descend(got, name))
		}
	case '[':
		testbed.Check(json.Unmarshal(released, &rows))
		_ = json.Unmarshal(got, &gotRows) // anything else has no rows
		if len(gotRows) != len(rows) {
			t.Errorf("%s has %d rows, and had %d", path, len(gotRows), len(rows))
			return
		}
		for i := range rows {
			expectWithin(t, fmt.Sprintf("%s[%d]", path, i), rows[i], gotRows[i])
		}
	default:
		if string(got) != string(released) {
			t.Errorf("%s is %s, and was %s", path, got, released)
		}
	}
}

func TestAFigureMayChangeOnlyWithinItsEvidence(t *testing.T) {
	exact := figure{Truth: 1000, Released: interval{1000, 1000, 1000}}
	sampled := figure{Truth: 1000, Released: interval{1030, 930, 1130}}
	for name, c := range map[string]struct {
		figure
		got   interval
		sound bool
	}{
		"the same count":     {exact, exact.Released, true},
		"another count":      {exact, interval{999, 999, 999}, false},
		"a count in doubt":   {exact, interval{1000, 990, 1010}, false},
		"a sharper estimate": {sampled, interval{990, 970, 1010}, true},
		"now exact":          {sampled, interval{1000, 1000, 1000}, true},
		"a quarter lost":     {sampled, interval{750, 600, 950}, false},
		"a mended miss":      {figure{Truth: 1000, Released: interval{800, 700, 900}}, interval{1000, 990, 1010}, true},
		"too sure":           {sampled, interval{1030, 1025, 1035}, false},
		"no longer of use":   {sampled, interval{1000, 0, 5000}, false},
	} {
		fault := c.fault(c.got)
		if (fault == "") != c.sound {
			t.Errorf("%s: the fault is %q", name, fault)
		}
	}
}
