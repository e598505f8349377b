package accuracy_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestRotatedFilesAreOneLink(t *testing.T) {
	t.Parallel()
	files := testbed.Must(filepath.Glob(filepath.Join(testbed.Shared(t, "field/rotated-repeats"), "*")))
	got := rig.Ask[query.Summary](t, append([]string{"analyze"}, files...)...)
	if got.Packets != interval.Exactly(1200) || got.Top[0].DstPort != 3784 || got.Top[0].Packets != interval.Exactly(600) {
		t.Errorf("got %+v", got)
	}
}

func TestAFloodFromManySourcesOverflowsNoTally(t *testing.T) {
	rig.Background(t)
	traffic := rig.Packets(3_000_000)
	traffic.Flows, traffic.Swarm = 1000, 0.4
	truth, end := 0.0, traffic.Start.Add(50*time.Second)
	for p := range traffic.Traffic() {
		if p.Key.Dst.IP() == synth.Victim && p.Time < end.UnixNano() {
			truth++
		}
	}
	flags := []string{"analyze", rig.Generate(t, traffic, 80)[0], "--rate", "50", "--to", end.Format(time.RFC3339), "--query", "top", "--group", "dst", "--dst", synth.Victim.String()}
	missed := 0
	for _, seed := range []string{"0", "1", "2"} { // one interval in twenty misses
		got := rig.Ask[query.Top](t, append(flags, "--seed", seed, "--sampler-seed", seed)...).Top[0].Packets
		if got.Low > truth || got.High < truth {
			missed++
		}
		if !rig.Near(got.Value, int(truth), 0.01) || missed > 1 {
			t.Errorf("%v packets come out as %+v", truth, got)
		}
	}
	if got := rig.Ask[query.Top](t, append(flags, "--source", "sampler")...); got.Top[0].Packets.High < truth || !strings.Contains(strings.Join(got.Notes, ""), "no room") {
		t.Errorf("by the tallies alone, %v packets come out as %+v", truth, got)
	}
}

// Each real capture is doubled as a two-way SPAN would, and goes through an agent and a collector.
func TestMirroredRealCapturesCountOnce(t *testing.T) {
	rig.Background(t)
	testbed.Need(t, "mergecap", "editcap")
	for _, capture := range testbed.Captures(t, "traffic/") {
		copied, doubled := filepath.Join(t.TempDir(), "copy"), filepath.Join(t.TempDir(), "doubled")
		rig.Run(t, "editcap", "-t", "0.00002", capture.Path, copied)
		rig.Run(t, "mergecap", "-w", doubled, capture.Path, copied)
		testbed.Check(os.Remove(copied))
		c := rig.StartCollector(t, t.TempDir())
		rig.ReplayTaps(t, c.Bus, []string{doubled})

		got, overTime := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL), 0.0
		for _, step := range rig.Ask[query.Timeline](t, "query", "timeline", "--url", c.URL).Steps {
			overTime += step.Packets.Value
		}
		found := rig.Ask[query.Agents](t, "query", "agents", "--url", c.URL).Agents[0].Findings
		t.Logf("%s: %+.2f%% (%+v), and %+.2f%% over time", capture.Name, 100*(got.Packets.Value/float64(capture.Packets)-1), got.Packets, 100*(overTime/float64(capture.Packets)-1))
		if int(got.Frames) != 2*capture.Frames || !rig.Near(got.Packets.Value, capture.Packets, 0.01) || !rig.Near(overTime, capture.Packets, 0.05) || found[0] != "sees_twice" {
			t.Errorf("%d packets come out as that, with the findings %v", capture.Packets, found)
		}
		c.Stop().Result()
	}
}
