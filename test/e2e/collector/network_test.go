package collector_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/lab/demo"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestThreeTapsCountEachPacketOnce(t *testing.T) {
	rig.Background(t)
	traffic := rig.Packets(2_000_000)
	traffic.Taps, traffic.Scan, traffic.Flood = 3, 0.01, 0.1
	captures, truth := rig.Generate(t, traffic, 96), traffic.Truth()
	c := rig.StartCollector(t, t.TempDir())
	frames := rig.ReplayTaps(t, c.Bus, captures, "--rate", "100")

	for name, summary := range map[string]query.Summary{
		"collector": rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--top", "500"),
		"analyze":   rig.Ask[query.Summary](t, append([]string{"analyze", "--rate", "100", "--top", "500"}, captures...)...),
	} {
		found, heavy := map[packet.Key]bool{}, map[packet.Key]bool{}
		for key, size := range truth {
			if size.Packets >= traffic.Packets/1000 {
				heavy[key] = true
			}
		}
		for _, flow := range summary.Top {
			if flow.Packets.Value >= summary.Packets.Value/1000 {
				found[flow.Key()] = true
			}
		}
		f1, flood := testbed.F1(found, heavy), summary.Top[0]
		t.Logf("%s: packets %+v, flows %+v of %d, F1 %.3f over %d", name, summary.Packets, summary.Flows, len(truth), f1, len(heavy))
		if summary.Frames != frames || frames < 3_000_000 || !rig.Near(summary.Packets.Value, traffic.Packets, 0.03) ||
			!rig.Near(summary.Flows.Value, len(truth), 0.03) || f1 < 0.95 {
			t.Errorf("%s: off target, with %d of %d frames", name, summary.Frames, frames)
		}
		if flood.Key() != synth.FloodKey || !rig.Near(flood.Packets.Value, truth[synth.FloodKey].Packets, 0.02) {
			t.Errorf("%s: the top flow is %+v, want the flood's %+v", name, flood, truth[synth.FloodKey])
		}
		if summary.Spreaders[0].Addr != synth.Scanner.String() {
			t.Errorf("%s: the top spreader is %+v", name, summary.Spreaders[0])
		}
	}
}

func TestLargeReportsSurviveARestartAndCountOnce(t *testing.T) {
	rig.Background(t)
	traffic := rig.Packets(600_000)
	traffic.Uniform, traffic.Flows = true, traffic.Packets
	captures, data := rig.Generate(t, traffic, 96), t.TempDir()
	large := []string{"--slots", "262144", "--epoch", "1h"} // a Report of some 10 MB
	c := rig.StartCollector(t, data)
	rig.ReplayTaps(t, c.Bus, captures, large...)
	before := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
	c.Stop().Result()

	c = rig.StartCollector(t, data, "--listen", c.Bus)
	rig.ReplayTaps(t, c.Bus, captures, large...)
	after := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
	if before.Frames != 600_000 || !rig.Near(before.Flows.Value, 600_000, 0.01) || !reflect.DeepEqual(before, after) {
		t.Errorf("before: %+v\nafter: %+v", before, after)
	}

	refused := rig.StartAgent(t, "--input", "pcap:"+captures[0], "--collector", c.Bus, "--key", "pair")
	rig.ExpectOneLine(t, refused, 1, "key is pair, not")
	rig.ExpectOneLine(t, rig.Start(t, rig.CollectorCommand(data)...), 1, "another collector")
	rig.ExpectOneLine(t, rig.Start(t, rig.CollectorCommand(t.TempDir(), "--listen", c.Bus)...), 1, "address already in use")
}

func TestAnIdleDPDKAgentStillReports(t *testing.T) {
	t.Parallel()
	rig.NeedDPDK(t)
	c := rig.StartCollector(t, t.TempDir())
	p := rig.StartAgent(t, "--input", "dpdk:net_pcap0", "--eal", rig.VirtualEAL("net_pcap0,rx_pcap="+rig.Generate(t, rig.Packets(1000), 128)[0]),
		"--epoch", "200ms", "--collector", c.Bus)
	rig.Eventually(t, "a Report from the running agent", func() bool {
		return rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL).Frames == 1000
	})
	if result := p.Stop().AgentResult(); result.Frames != 1000 {
		t.Errorf("the agent says %+v", result)
	}
}

func TestDemoEndsByItself(t *testing.T) {
	rig.Background(t)
	result := rig.Ask[demo.Comparison](t, "demo", "--packets", "500000")
	if hops := result.Hops; len(hops) != 3 || hops[0].Truth == 0 || hops[0].Sketchtap.Low < hops[0].Truth/2 || hops[0].Sketchtap.High < hops[0].Truth || hops[1].Sketchtap.Low > 0 {
		t.Errorf("the lossy hop was not found: %+v", hops)
	}
	if !slices.ContainsFunc(result.Events, func(e detect.Event) bool { return e.Kind == "NTP reflection" }) {
		t.Errorf("the reflection is not among %+v", result.Events)
	}
	rows := result.Rows
	for _, row := range rows[:2] {
		if !rig.Near(row.Sketchtap.Value, row.Truth, 0.03) || rig.Near(float64(row.SFlow), row.Truth, 0.5) {
			t.Errorf("got %+v", row)
		}
	}
	if !strings.Contains(rows[2].What, synth.Scanner.String()) {
		t.Errorf("the scan was not found: %+v", rows[2])
	}
}
