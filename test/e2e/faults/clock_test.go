package faults_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// emptyParcel is the Report of a tap that saw nothing.
func emptyParcel(profile report.Profile, agent string, at time.Time) bus.Parcel {
	r := report.New(profile)
	r.Start, r.Taps = profile.EpochStart(at), []report.Tap{{Agent: agent, Input: "none"}}
	r.End = r.Start.Add(profile.Epoch)
	return testbed.Must(bus.Pack(r))
}

// The machine's clock is not the test's to set, so these are agents' ends of the bus with clocks of their own.
func TestWrongClocksAreShown(t *testing.T) {
	t.Parallel()
	c, profile := rig.StartCollector(t, t.TempDir()), report.DefaultProfile()
	skews := map[string]time.Duration{"right": 0, "fast": time.Hour, "slow": -90 * time.Second, "jumpy": 0}
	for agent, skew := range skews {
		client := bus.NewClient(bus.Endpoint{Address: c.Bus}, bus.Hello{Agent: agent, Profile: profile})
		client.Now = func() time.Time { return time.Now().Add(skew) }
		if agent == "jumpy" {
			client.NoteClockStep()
		}
		for epoch := range time.Duration(2) {
			testbed.Check(client.Send(t.Context(), emptyParcel(profile, agent, client.Now().Add((epoch-2)*profile.Epoch))))
		}
		client.Close()
	}

	check := func(when string) {
		taps := rig.Ask[query.Agents](t, "query", "agents", "--url", c.URL, "--last", "5m").Agents
		for _, tap := range taps {
			skew := skews[tap.Agent].Seconds()
			if math.Abs(tap.ClockSkew-skew) > math.Abs(skew)/20 || tap.Skewed != (skew != 0) || tap.ClockSteps != map[string]uint64{"jumpy": 1}[tap.Agent] {
				t.Errorf("%s: got %+v", when, tap)
			}
		}
		notes := strings.Join(rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--last", "5m").Notes, ";")
		if len(taps) != len(skews) || !strings.Contains(notes, `wrong clock at "fast" (+3`) || !strings.Contains(notes, `jumped at "jumpy"`) {
			t.Errorf("%s: %d taps, and notes %q", when, len(taps), notes)
		}
	}
	check("at once")
	rig.Eventually(t, "the rollup of the slow agent's Reports", func() bool {
		return c.Metric(`store_rollups_total{store="agents"}`) > 0 && c.Metric(`tap_clock_skew_seconds{agent="slow",input="none"}`) < -80
	})
	check("after a rollup")
}
