package e2e

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/lab/demo"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// replayTaps runs an agent for each capture, all at once.
func replayTaps(t testing.TB, bus string, captures []string, flags ...string) (frames uint64) {
	t.Helper()
	var agents []*process
	for i, capture := range captures {
		own := []string{"--name", fmt.Sprint("tap", i+1), "--input", "pcap:" + capture, "--collector", bus, "--sampler-seed", fmt.Sprint(i + 1)}
		agents = append(agents, startAgent(t, append(own, flags...)...))
	}
	for _, p := range agents {
		frames += p.agentResult().Frames
	}
	return frames
}

func TestThreeTapsCountEachPacketOnce(t *testing.T) {
	t.Parallel()
	traffic := packets(2_000_000)
	traffic.Taps, traffic.Scan, traffic.Flood = 3, 0.01, 0.1
	captures, truth := generate(t, traffic, 96), traffic.Truth()
	c := startCollector(t, t.TempDir())
	frames := replayTaps(t, c.bus, captures, "--rate", "100")

	for name, summary := range map[string]query.Summary{
		"collector": ask[query.Summary](t, "query", "summary", "--url", c.url, "--top", "500"),
		"analyze":   ask[query.Summary](t, append([]string{"analyze", "--rate", "100", "--top", "500"}, captures...)...),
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
		if summary.Frames != frames || frames < 3_000_000 || !near(summary.Packets.Value, traffic.Packets, 0.03) ||
			!near(summary.Flows.Value, len(truth), 0.03) || f1 < 0.95 {
			t.Errorf("%s: off target, with %d of %d frames", name, summary.Frames, frames)
		}
		if flood.Key() != synth.FloodKey || !near(flood.Packets.Value, truth[synth.FloodKey].Packets, 0.02) {
			t.Errorf("%s: the top flow is %+v, want the flood's %+v", name, flood, truth[synth.FloodKey])
		}
		if summary.Spreaders[0].Addr != synth.Scanner.String() {
			t.Errorf("%s: the top spreader is %+v", name, summary.Spreaders[0])
		}
	}
}

func TestLargeReportsSurviveARestartAndCountOnce(t *testing.T) {
	t.Parallel()
	traffic := packets(600_000)
	traffic.Uniform, traffic.Flows = true, traffic.Packets
	captures, data := generate(t, traffic, 96), t.TempDir()
	large := []string{"--slots", "262144", "--epoch", "1h"} // a Report of some 10 MB
	c := startCollector(t, data)
	replayTaps(t, c.bus, captures, large...)
	before := ask[query.Summary](t, "query", "summary", "--url", c.url)
	c.stop().result()

	c = startCollector(t, data, "--listen", c.bus)
	replayTaps(t, c.bus, captures, large...)
	after := ask[query.Summary](t, "query", "summary", "--url", c.url)
	if before.Frames != 600_000 || !near(before.Flows.Value, 600_000, 0.01) || !reflect.DeepEqual(before, after) {
		t.Errorf("before: %+v\nafter: %+v", before, after)
	}

	refused := startAgent(t, "--input", "pcap:"+captures[0], "--collector", c.bus, "--epoch", "1h")
	expectOneLine(t, refused, 1, "slots is 16384, not 262144")
	expectOneLine(t, start(t, collectorCommand(data)...), 1, "another collector")
	expectOneLine(t, start(t, collectorCommand(t.TempDir(), "--listen", c.bus)...), 1, "address already in use")
}

func TestAnIdleDPDKAgentStillReports(t *testing.T) {
	t.Parallel()
	needDPDK(t)
	c := startCollector(t, t.TempDir())
	p := startAgent(t, "--input", "dpdk:net_pcap0", "--eal", virtualEAL("net_pcap0,rx_pcap="+generate(t, packets(1000), 128)[0]),
		"--epoch", "200ms", "--collector", c.bus)
	eventually(t, "a Report from the running agent", func() bool {
		return ask[query.Summary](t, "query", "summary", "--url", c.url).Frames == 1000
	})
	if result := p.stop().agentResult(); result.Frames != 1000 {
		t.Errorf("the agent says %+v", result)
	}
}

func TestDemoEndsByItself(t *testing.T) {
	t.Parallel()
	rows := ask[demo.Comparison](t, "demo", "--packets", "500000").Rows
	for _, row := range rows[:2] {
		if !near(row.Sketchtap.Value, row.Truth, 0.03) || near(float64(row.SFlow), row.Truth, 0.5) {
			t.Errorf("got %+v", row)
		}
	}
	if !strings.Contains(rows[2].What, synth.Scanner.String()) {
		t.Errorf("the scan was not found: %+v", rows[2])
	}
}
