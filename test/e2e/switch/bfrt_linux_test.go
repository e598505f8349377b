package switch_test

import (
	"fmt"
	"net"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
	"github.com/sketchtap/sketchtap/test/testbed/tofinotest"
)

// Not the usual 50052, which the kernel may give to a client while the stand-in restarts.
const bfrtAddress = "127.0.0.1:9052"

// standIn serves in the lab. Its CPU port is the interface wire, whose far end is tap.
func standIn(l *rig.Lab, otherSchema string) (chip *tofinotest.Server) {
	l.Inside(func() {
		chip = tofinotest.Serve(testbed.Must(new(net.ListenConfig).Listen(l.T.Context(), "tcp", bfrtAddress)), otherSchema)
	})
	l.T.Cleanup(chip.Stop)
	return chip
}

// through passes frames into port 0, and returns the samples for the CPU port.
func through(chip *tofinotest.Server, frames [][]byte) (samples [][]byte) {
	for _, frame := range frames {
		if sample, port := chip.Receive(0, frame); port == 64 {
			samples = append(samples, sample)
		}
	}
	return samples
}

func TestATofinoAndAnAgentAnswerAsTwoAgents(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, 1)
	l.Run("ip link add span up type veth peer name span-end")
	l.Run("ip link set span-end up")
	traffic := rig.Packets(60_000)
	traffic.Taps, traffic.VLAN, traffic.IPv6 = 2, 0.3, 0.3
	captures := rig.Generate(t, traffic, 2048)
	atAgent, atChip := rig.ReadFrames(captures[0]), rig.ReadFrames(captures[1])

	chip, c, sink := standIn(l, ""), l.Collector(t.TempDir()), l.Sink()
	common := []string{"--collector", c.Bus, "--seed", "7", "--epoch", "1h"}
	profile := []string{"--hash", "crc", "--slots", "8192"}
	agent := l.Agent(append(append([]string{"--name", "server", "--input", "packet:span-end"}, profile...), common...)...)
	spine := controller(l, append([]string{"--name", "spine", "--bfrt", bfrtAddress, "--cpu-interface", "tap", "--rate", "10", "--sflow", sink.Address()}, common...)...)
	l.Send("span", atAgent, time.Millisecond)
	sent := l.Send("wire", through(chip, atChip), time.Millisecond)
	time.Sleep(200 * time.Millisecond)
	agent.Stop().AgentResult()
	if result := spine.Stop().AgentResult(); result.Frames != uint64(len(atChip)) || result.Samples != uint64(sent) {
		t.Errorf("%d frames and %d samples give %+v", len(atChip), sent, result)
	}
	if samples := through(chip, atChip[:1000]); len(samples) > 0 {
		t.Errorf("the chip takes %d samples with nobody to read them", len(samples))
	}

	got := rig.StoredReports(t, c.Bus, nats.SetCustomDialer(l))["spine"]
	want := testbed.MeasureFrames(got.Profile, atChip)
	if difference := testbed.Difference(got, want); difference != "" {
		t.Fatal(difference)
	}
	if difference := testbed.DetailsDiffer(got, want, false); difference != "" {
		t.Error(difference)
	}
	checkSamples(t, atChip, rig.DecodeSFlow(t, sink.Received(t)), 10, 0.5)

	analyze := append(append([]string{"analyze", "--seed", "7", "--epoch", "1h"}, profile...), captures...)
	// A count of all packets draws on the samplers too, and those are random.
	ours, software := l.Summary(c), rig.Ask[query.Summary](t, analyze...)
	if ours.Bytes != software.Bytes || ours.Flows != software.Flows || !rig.Near(ours.Packets.Value, int(software.Packets.Value), 0.02) ||
		!reflect.DeepEqual(ours.Spreaders, software.Spreaders) {
		t.Errorf("the summary is %+v\nand from two agents %+v", ours, software)
	}
	ours, software = l.Summary(c, "--filter", "vlan and flags ack"), rig.Ask[query.Summary](t, append(analyze, "--filter", "vlan and flags ack")...)
	if ours.Packets.Value == 0 || !rig.Near(ours.Packets.Value, int(software.Packets.Value), 0.02) {
		t.Errorf("a filter gives %+v packets, and from two agents %+v", ours.Packets, software.Packets)
	}
	paths := rig.Decode[query.Paths](t, l.Start(rig.Program, "query", "paths", "--url", c.URL, "--format", "json").Result())
	both := rig.Ask[query.Paths](t, append(analyze, "--query", "paths")...).Paths[0]
	if first := paths.Paths[0]; fmt.Sprint(first.Taps) != "[server spine]" || !rig.Near(first.Packets.Value, int(both.Packets.Value), 0.03) || len(paths.Changes) > 0 {
		t.Errorf("the paths are %+v\nand from two agents the first is %+v", paths, both)
	}
}

func TestATofinoRestartsAndMistakes(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, 1)
	c := l.Collector(t.TempDir())
	start := func(args ...string) *rig.Process {
		return l.Start(append([]string{rig.Program, "switch", "--bfrt", bfrtAddress}, args...)...)
	}
	rig.ExpectOneLine(t, start(), 1, "the switch is unreachable")
	rig.ExpectOneLine(t, start("--hash", "nh"), 2, "computes the hash family crc")
	rig.ExpectOneLine(t, start("--sampler", "stride"), 2, "samples with sketchflow")
	chip := standIn(l, "")
	rig.ExpectOneLine(t, start("--slots", "16384"), 1, "compiled for --slots 8192, not 16384")
	rig.ExpectOneLine(t, start("--key", "src"), 1, "compiled for --key flow, not src")

	spine := start("--name", "s", "--epoch", "1s", "--rate", "10", "--cpu-interface", "tap", "--collector", c.Bus, "--metrics", "127.0.0.1:9100")
	spine.Await("msg=measuring")
	rig.ExpectOneLine(t, start(), 1, "another controller has taken the switch over: the driver binds one client to a program: \"client ")

	setUp := func(times int) {
		rig.Eventually(t, "the set-up", func() bool { return strings.Count(spine.Log.String(), "set up again") == times })
	}
	chip.ClearTables()
	setUp(1)
	chip.Stop()
	chip = standIn(l, "")
	setUp(2)

	// Each part meets a bank that has been used and cleared, and the other pipe.
	frames, lost := rig.ReadFrames(rig.Generate(t, rig.Packets(3000), 2048)[0]), 0
	for part := range 3 {
		for _, frame := range frames[1000*part:][:1000] {
			if sample, _ := chip.Receive(part%2*128, frame); sample != nil {
				lost++
			}
		}
		rig.Eventually(t, "the Reports", func() bool {
			got := rig.StoredReports(t, c.Bus, nats.SetCustomDialer(l))["s"]
			return got != nil && testbed.Difference(got, testbed.MeasureFrames(got.Profile, frames[:1000*(part+1)])) == ""
		})
	}
	rig.Eventually(t, "the lost samples", func() bool {
		_, page := l.Get("http://127.0.0.1:9100/metrics")
		return strings.Contains(page, fmt.Sprintf("dropped_total{cause=\"export_ring\",input=\"switch:%s\"} %d\n", bfrtAddress, lost)) && lost > 0
	})

	chip.Stop()
	standIn(l, `{"tables": []}`)
	if spine.Status() != 1 || !strings.Contains(spine.Log.String(), `a different program is loaded: ["other"]`) {
		t.Errorf("another program gives %s", spine.Log.String())
	}
}
