package analyze

import (
	"log/slog"
	"math"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// ask reads the files for one question, as the command does.
func ask[A query.Answer](t *testing.T, files []string, exact bool, question string) A {
	t.Helper()
	name, parameters, _ := strings.Cut(question, "?")
	kind, _ := query.Lookup(name)
	request := testbed.Must(kind.Parse(testbed.Must(url.ParseQuery(parameters)), time.Now()))
	config := Config{Files: files, Exact: exact, Measure: dataplane.DefaultOptions()}
	config.Measure.Rate, config.Measure.Profile.Slots = 20, 256
	config.Prepare(kind, request, false)
	backend := testbed.Must(Run(t.Context(), config, slog.Default()))
	answer, err := kind.Run(t.Context(), query.Backends{Agents: backend}, request)
	if err != nil {
		t.Fatalf("%s: %v", question, err)
	}
	typed, _ := answer.(A)
	return typed
}

// twoTaps writes a minute at two taps in two files each, which meet within an epoch. It counts the first customer's packets.
func twoTaps(t *testing.T) (files []string, byFile []float64, once float64) {
	traffic := synth.Defaults()
	traffic.Customers, traffic.Taps = 20, 2
	for _, seconds := range []int{25, 35} {
		traffic.Packets, traffic.Duration = 400*seconds, time.Duration(seconds)*time.Second
		files = append(files, testbed.Must(traffic.WriteFiles(filepath.Join(t.TempDir(), "tap.pcap"), 96))...)
		var seen [2]float64
		for p := range traffic.Traffic() {
			if p.Key.Dst.IP() == synth.Customer(1) {
				once++
				seen[0], seen[1] = seen[0]+float64(p.Taps&1), seen[1]+float64(p.Taps>>1)
			}
		}
		byFile = append(byFile, seen[:]...)
		traffic.Seed, traffic.Start = traffic.Seed+1, traffic.Start.Add(traffic.Duration)
	}
	return files, byFile, once
}

func TestEveryQueryGivesAHostOneNumber(t *testing.T) {
	files, byFile, once := twoTaps(t)
	slices.Reverse(files)
	slices.Reverse(byFile)
	const host = "dst=10.0.0.1"
	for _, c := range []struct {
		exact           bool
		scope           string
		want, tolerance float64
		steps           int
	}{
		{false, "", once, 0.1, 6},
		{false, "&agent=" + files[0], byFile[0], 0.1, 4},
		{true, "", byFile[0] + byFile[1] + byFile[2] + byFile[3], 0, 6},
		{true, "&agent=" + files[2], byFile[2], 0, 3},
	} {
		top := ask[query.Top](t, files, c.exact, "top?group=dst"+c.scope).Top[0].Packets
		if math.Abs(top.Value/c.want-1) > c.tolerance || (top.Low == top.High) != c.exact {
			t.Errorf("%+v: top has %+v", c, top)
		}
		series := ask[query.Series](t, files, c.exact, "series?group=dst&"+host+c.scope)
		for name, got := range map[string]float64{
			"summary": ask[query.Summary](t, files, c.exact, "summary?"+host+c.scope).Packets.Value,
			"series":  series.Series[0].Average.PacketsPerSecond.Value * series.Seconds,
		} {
			if math.Abs(got-top.Value) > 1 {
				t.Errorf("%+v: %s has %v, and top %v", c, name, got, top.Value)
			}
		}
		timeline := ask[query.Timeline](t, files, c.exact, "timeline?"+c.scope)
		if len(series.Steps) != c.steps || len(timeline.Steps) != c.steps {
			t.Errorf("%+v: series has %d steps, and timeline %d", c, len(series.Steps), len(timeline.Steps))
		}
	}
}

func TestWhatIsKeptAnswersEveryQuery(t *testing.T) {
	files, _, _ := twoTaps(t)
	questions := []string{
		"top?group=flags", "top?group=tap", "series?source=aroma", "changes?group=flags", "summary?source=aroma",
		"changes?from=2026-01-01T00:00:35Z&to=2026-01-01T00:01:00Z", "flow?src=100.64.0.1&dst=10.0.0.1&proto=6&sport=1&dport=443",
	}
	for _, kind := range query.Kinds {
		if !slices.Contains([]string{"flow", "events", "interfaces"}, kind.Name) {
			questions = append(questions, kind.Name)
		}
	}
	for _, question := range questions {
		answer := ask[query.Answer](t, files, false, question)
		if changes, ok := answer.(query.Changes); ok && (len(changes.Changes) == 0 || changes.BaseSeconds < 19) {
			t.Errorf("%s: got %+v", question, changes)
		}
	}
}
