package analyze_test

import (
	"encoding/binary"
	"log/slog"
	"math"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/analyze"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// stream is a minute of UDP flows that take turns.
type stream struct {
	packets, flows int
	firstPort      int
}

func (s stream) at(i int) time.Duration {
	return time.Minute * time.Duration(i) / time.Duration(s.packets)
}

func (s stream) port(i int) int { return s.firstPort + i%s.flows }

// capture writes the packets that are not lost, as they are some routers on.
func (s stream) capture(t *testing.T, routers byte, lost func(i int) bool) string {
	var kept []int
	for i := range s.packets {
		if !lost(i) {
			kept = append(kept, i)
		}
	}
	start := time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(routers) * time.Millisecond)
	return testbed.WriteCapture(t, len(kept), func(n int) (time.Time, []byte) {
		frame := make([]byte, 64)
		copy(frame[12:], []byte{8, 0, 0x45, 0, 0, 50, 0, 0, 0, 0, 64 - routers, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 0, 0, 0x13, 0x8c, 0, 30})
		binary.BigEndian.PutUint16(frame[34:], uint16(s.port(kept[n])))
		binary.BigEndian.PutUint32(frame[42:], uint32(kept[n]))
		return start.Add(s.at(kept[n])), frame
	})
}

func noneLost(int) bool { return false }

func tracePaths(t *testing.T, parameters url.Values, files ...string) query.Paths {
	kind, _ := query.Lookup("paths")
	request := testbed.Must(kind.Parse(parameters, time.Now()))
	request.Scope = query.Everything
	config := analyze.Config{Files: files, Measure: dataplane.DefaultOptions()}
	config.Measure.Profile.Slots = 4096
	config.Prepare(kind, request, false)
	backend := testbed.Must(analyze.Run(t.Context(), config, slog.New(slog.DiscardHandler)))
	answer, _ := testbed.Must(kind.Run(t.Context(), query.Backends{Agents: backend}, request)).(query.Paths)
	if len(answer.Hops) != 1 {
		t.Fatalf("the hops are %+v", answer.Hops)
	}
	return answer
}

func TestCapturesOfAnOutageHoldItsTruth(t *testing.T) {
	s := stream{packets: 12_000, flows: 4, firstPort: 1000}
	near := s.capture(t, 0, noneLost)
	for name, c := range map[string]struct {
		lost func(at time.Duration) bool
		sure bool
	}{
		"a black hole":            {func(at time.Duration) bool { return at/(2*time.Second) == 12 }, true},
		"bursts":                  {func(at time.Duration) bool { return (at+2*time.Second)%(4*time.Second) < time.Second }, true},
		"a black hole to the end": {func(at time.Duration) bool { return at > 58*time.Second }, false},
	} {
		lost := func(i int) bool { return c.lost(s.at(i)) }
		far := s.capture(t, 1, lost)
		var all, own float64
		for i := range s.packets {
			if lost(i) {
				all++
			}
			if lost(i) && s.port(i) == 1000 {
				own++
			}
		}
		check := func(what string, got interval.Estimate, truth float64) {
			if got.Low > truth || got.High < truth || got.High > 1.5*truth || c.sure && (got.Low == 0 || math.Abs(got.Value-truth) > truth/10) {
				t.Errorf("%s: %s lost %v, and reads %+v", name, what, truth, got)
			}
		}
		answer := tracePaths(t, url.Values{}, near, far)
		check("the hop", answer.Hops[0].Lost, all)
		for _, flow := range answer.Flows {
			if flow.SrcPort == 1000 {
				check("a flow", flow.Lost, own)
			}
		}
		if len(answer.Flows) != s.flows {
			t.Errorf("%s: the flows are %+v", name, answer.Flows)
		}
		check("a filter's flow", tracePaths(t, url.Values{"sport": {"1000"}}, near, far).Hops[0].Lost, own)
	}
}

func TestABusyCaptureLeavesAQuietHopItsSamples(t *testing.T) {
	quiet := stream{packets: 3000, flows: 500, firstPort: 1000}
	files := []string{quiet.capture(t, 0, noneLost), quiet.capture(t, 1, func(i int) bool { return i%23 == 0 })}
	busy := stream{packets: 300_000, flows: 10_000, firstPort: 2000}.capture(t, 0, noneLost)
	alone, beside := tracePaths(t, url.Values{}, files...).Hops[0].Lost, tracePaths(t, url.Values{}, slices.Concat(files, []string{busy})...).Hops[0].Lost
	const truth = 131
	if beside.Low == 0 || beside.Low > truth || beside.High < truth || beside.High-beside.Low > 2*(alone.High-alone.Low) {
		t.Errorf("%v lost are %+v, and alone %+v", truth, beside, alone)
	}
}
