package release_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// During an upgrade, agents of both ages see the same packets and report to a collector of either.
func TestReleasedAndPresentProgramsWorkTogether(t *testing.T) {
	traffic := rig.Packets(300_000)
	traffic.Taps = 2
	captures, flows := rig.Generate(t, traffic, 96), len(traffic.Truth())
	eachRelease(t, func(t *testing.T, r release) {
		old, now := r.program, rig.Program
		for name, programs := range map[string]struct {
			collector string
			agents    [2]string
		}{
			"released agents":    {now, [2]string{old, old}},
			"released collector": {old, [2]string{now, now}},
			"both, to a present": {now, [2]string{old, now}},
			"both, to a release": {old, [2]string{now, old}},
		} {
			t.Run(name, func(t *testing.T) {
				c := rig.AwaitCollector(rig.Start(t, append([]string{programs.collector}, rig.CollectorCommand(t.TempDir())[1:]...)...))
				var frames uint64
				for i, agent := range programs.agents {
					frames += rig.Start(t, agent, "agent", "--name", fmt.Sprint("tap", i), "--input", "pcap:"+captures[i], "--collector", c.Bus,
						"--rate", "100", "--sketch", "lss,jellyfish,countmin,kmv").AgentResult().Frames
				}
				if programs.collector == now && programs.agents[1] == old {
					c.CheckDetailsAreUnknown(t, "tap0")
				}
				for _, client := range []string{old, now} {
					for _, source := range []string{"auto", "lss", "kmv"} {
						var got query.Summary
						testbed.Check(json.Unmarshal([]byte(rig.Run(t, client, "query", "summary", "--url", c.URL, "--source", source, "--format", "json")), &got))
						if got.Frames != frames || len(got.Top) == 0 ||
							source == "auto" && (!rig.Near(got.Packets.Value, traffic.Packets, 0.02) || !rig.Near(got.Flows.Value, flows, 0.03)) {
							t.Errorf("by %s, %d frames, %d packets and %d flows come out as %+v", source, frames, traffic.Packets, flows, got)
						}
					}
				}
			})
		}
	})
}

func TestAReleasedCollectorTakesATallyThatOverflowed(t *testing.T) {
	traffic := rig.Packets(80_000)
	traffic.Uniform, traffic.Flows, traffic.Duration = true, 40_000, time.Second // over half of the picks are evicted
	capture := rig.Generate(t, traffic, 96)[0]
	eachRelease(t, func(t *testing.T, r release) {
		c := rig.AwaitCollector(rig.Start(t, append([]string{r.program}, rig.CollectorCommand(t.TempDir())[1:]...)...))
		rig.Start(t, rig.Program, "agent", "--input", "pcap:"+capture, "--collector", c.Bus, "--rate", "1").AgentResult()
		got := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
		if got.Frames != uint64(traffic.Packets) || !rig.Near(got.Flows.Value, traffic.Flows, 0.03) {
			t.Errorf("%d frames in %d flows come out as %+v", traffic.Packets, traffic.Flows, got)
		}
	})
}
