package release_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// askWith has a release's own client ask a collector. The answer may have fields that are newer than the type.
func askWith[A any](t *testing.T, client release, c rig.Collector, args ...string) (answer A) {
	out := rig.Run(t, slices.Concat([]string{client.program(t), "query"}, args, []string{"--url", c.URL, "--format", "json"})...)
	testbed.Check(json.Unmarshal([]byte(out), &answer))
	return answer
}

// During an upgrade, agents of both ages see the same packets and report to a collector of either.
func TestReleasedAndPresentProgramsWorkTogether(t *testing.T) {
	t.Parallel()
	traffic := rig.Packets(100_000)
	traffic.Taps, traffic.Duration = 2, traffic.Duration/3
	captures, flows := rig.Generate(t, traffic, 96), len(traffic.Truth())
	eachRelease(t, func(t *testing.T, old release) {
		for name, programs := range map[string]struct {
			collector release
			agents    [2]release
		}{
			"released agents":    {present, [2]release{old, old}},
			"released collector": {old, [2]release{present, present}},
			"both, to a present": {present, [2]release{old, present}},
			"both, to a release": {old, [2]release{present, old}},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				old.program(t) // skips before anything has started
				c := programs.collector.startCollector(t, t.TempDir())
				var frames uint64
				for i, agent := range programs.agents {
					frames += rig.Start(t, agent.program(t), "agent", "--name", fmt.Sprint("tap", i), "--input", "pcap:"+captures[i], "--collector", c.Bus,
						"--rate", "100", "--sampler-seed", fmt.Sprint(i+1), "--sketch", "lss,jellyfish,countmin,kmv").AgentResult().Frames
				}
				if programs.collector == present && programs.agents[1].number == 1 {
					c.CheckDetailsAreUnknown(t, "tap0")
				}
				if programs.collector.number >= 2 && old.number >= 2 {
					expectDetails(t, old, c)
				}
				for _, client := range []release{old, present} {
					for _, source := range []string{"auto", "lss", "kmv"} {
						got := askWith[query.Summary](t, client, c, "summary", "--source", source)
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
	t.Parallel()
	traffic := rig.Packets(80_000)
	traffic.Uniform, traffic.Flows, traffic.Duration = true, 40_000, time.Second // over half of the picks are evicted
	capture := rig.Generate(t, traffic, 96)[0]
	eachRelease(t, func(t *testing.T, r release) {
		c := r.startCollector(t, t.TempDir())
		rig.Start(t, rig.Program, "agent", "--input", "pcap:"+capture, "--collector", c.Bus, "--rate", "1").AgentResult()
		got := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
		if got.Frames != uint64(traffic.Packets) || !rig.Near(got.Flows.Value, traffic.Flows, 0.03) {
			t.Errorf("%d frames in %d flows come out as %+v", traffic.Packets, traffic.Flows, got)
		}
	})
}

// expectDetails checks what Reports say of each sampled packet. The second tap sees them all in VLAN 101.
func expectDetails(t *testing.T, client release, c rig.Collector) {
	top := askWith[query.Top](t, client, c, "top", "--group", "vlan", "--agent", "tap1").Top
	if len(top) != 1 || top[0].Name != "101" {
		t.Errorf("the second tap's VLANs are %+v", top)
	}
}

func TestAnAgentsEventReachesACollectorOfAnotherRelease(t *testing.T) {
	t.Parallel()
	traffic := rig.Packets(60_000)
	traffic.Flood = 0.4
	capture, victim := rig.Generate(t, traffic, 96)[0], synth.FloodKey.Dst.IP().String()
	for _, old := range releases[1:] { // the first has no events
		for _, pair := range [][2]release{{old, present}, {present, old}} {
			agent, collector := pair[0], pair[1]
			t.Run(agent.commit+" to "+collector.commit, func(t *testing.T) {
				t.Parallel()
				c := collector.startCollector(t, t.TempDir())
				rig.Run(t, append([]string{agent.program(t), "agent", "--name", "edge", "--input", "pcap:" + capture, "--collector", c.Bus}, floodRule...)...)
				events := askWith[query.Events](t, agent, c, "events").Events
				if len(events) != 1 || events[0].Victim != victim || events[0].End.IsZero() || !slices.Equal(events[0].FoundBy, []string{"edge"}) {
					t.Errorf("a flood on %s gives %+v", victim, events)
				}
			})
		}
	}
}
