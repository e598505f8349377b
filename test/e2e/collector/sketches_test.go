package collector_test

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func flowFlags(key packet.Key) []string {
	return strings.Fields(fmt.Sprintf("--src %v --dst %v --proto %d --sport %d --dport %d", key.Src.IP(), key.Dst.IP(), key.Proto, key.SrcPort, key.DstPort))
}

// mouse returns a flow of the given size.
func mouse(traffic synth.Options, truth map[packet.Key]synth.Size, packets int) packet.Key {
	for p := range traffic.Traffic() {
		if truth[p.Key].Packets == packets {
			return p.Key
		}
	}
	panic("no such flow")
}

func TestEverySketchAnswersFromAgentToQuery(t *testing.T) {
	rig.Background(t)
	traffic := rig.Packets(500_000)
	traffic.Duration, traffic.Flood, traffic.Episodes = 20*time.Second, 0.05, true
	file, truth := rig.Generate(t, traffic, 96)[0], traffic.Truth()
	small, split := mouse(traffic, truth, 3), traffic.Start.Add(10*time.Second).Format(time.RFC3339)
	sketches := []string{"--sketch", "lss,jellyfish,countmin,kmv", "--slots", "256"}

	for _, where := range []string{"local", "publish", "analyze"} {
		var command func(args ...string) []string
		if where == "analyze" {
			command = func(args ...string) []string {
				return slices.Concat([]string{"analyze", file}, sketches, []string{"--query"}, args)
			}
		} else {
			c := rig.StartCollector(t, t.TempDir())
			rig.ReplayTaps(t, c.Bus, []string{file}, append(sketches, "--subflows", where)...)
			command = func(args ...string) []string { return slices.Concat([]string{"query"}, args, []string{"--url", c.URL}) }
		}
		for source, tolerance := range map[string]float64{"lss": 0.1, "jellyfish": 0.01, "countmin": 0.02} {
			for _, flow := range rig.Ask[query.Top](t, command("top", "--source", source)...).Top {
				if flow.Source != source || !rig.Near(flow.Packets.Value, truth[flow.Key()].Packets, tolerance) {
					t.Errorf("%s: %+v, want %+v", where, flow, truth[flow.Key()])
				}
			}
			one := rig.Ask[query.OneFlow](t, command(append([]string{"flow", "--source", source}, flowFlags(small)...)...)...)
			if e := one.Flow.Packets; e.Low > 3 || e.High < 3 || source != "countmin" && e.Value != 3 || len(one.Notes) > 0 || len(one.Agents) != 1 {
				t.Errorf("%s: a flow of 3 packets is %+v", where, one)
			}
			if change := rig.Ask[query.Changes](t, command("changes", "--source", source, "--from", split, "--to", traffic.Start.Add(traffic.Duration).Format(time.RFC3339))...).Changes[0]; change.Key() != synth.FloodKey {
				t.Errorf("%s: the largest change by %s is %+v", where, source, change)
			}
		}
		// A sketch answers only when it is named, or else a flow would differ from the sums that it is in.
		best := rig.Ask[query.OneFlow](t, command(append([]string{"flow"}, flowFlags(small)...)...)...)
		if e := best.Flow.Packets; slices.Contains([]string{"lss", "jellyfish", "countmin"}, best.Source) || e.Low > 3 || e.High < 3 {
			t.Errorf("%s: unasked, a flow of 3 packets is %+v", where, best)
		}
		if flows := rig.Ask[query.Summary](t, command("summary", "--source", "kmv")...).Flows; !rig.Near(flows.Value, len(truth), 0.04) || flows.High > 1.05*flows.Value {
			t.Errorf("%s: KMV counts %+v of %d flows", where, flows, len(truth))
		}
	}
}

func TestOneWindowGivesCardinalitySizesAndEntropy(t *testing.T) {
	rig.Background(t)
	traffic := rig.Packets(300_000)
	file := rig.Generate(t, traffic, 96)[0]
	analyze := func(args string) []string {
		return append([]string{"analyze", file, "--epoch", "1h"}, strings.Fields(args)...)
	}
	flows, bits := rig.Ask[query.Summary](t, analyze("--exact")...), rig.Ask[query.Entropy](t, analyze("--exact --query entropy")...).Bits.Value
	bins := rig.Ask[query.Sizes](t, analyze("--exact --query sizes")...).Sizes
	for _, sketch := range []string{"lss", "jellyfish"} {
		on := "--slots 64 --sketch " + sketch
		entropy, sizes := rig.Ask[query.Entropy](t, analyze(on+" --query entropy")...), rig.Ask[query.Sizes](t, analyze(on+" --query sizes")...)
		counted := rig.Ask[query.Summary](t, analyze(on)...).Flows
		if !rig.Near(counted.Value, int(flows.Flows.Value), 0.0005) || entropy.Source != sketch || math.Abs(entropy.Bits.Value/bits-1) > 0.001 || sizes.Source != sketch {
			t.Errorf("%s: %+v flows and %+v, want %v and %v", sketch, counted, entropy, flows.Flows.Value, bits)
		}
		for i, bin := range bins[:5] {
			if !rig.Near(sizes.Sizes[i].Flows.Value, int(bin.Flows.Value), 0.05) {
				t.Errorf("%s: got %+v, want %+v", sketch, sizes.Sizes[i], bin)
			}
		}
		// Small windows and bytes: nothing is lost, and the answer says that flows were split.
		many := rig.Ask[query.Summary](t, analyze(on+" --value bytes --window-flows 5000 --source "+sketch)...)
		if notes := strings.Join(many.Notes, ";"); !strings.Contains(notes, "windows") || strings.Contains(notes, "has counted only") ||
			!rig.Near(many.Top[0].Bytes.Value, int(flows.Top[0].Bytes.Value), 0.05) {
			t.Errorf("%s in small windows: %+v and %q, want %+v", sketch, many.Top[0], notes, flows.Top[0])
		}
	}
	rig.ExpectOneLine(t, rig.Start(t, rig.Program, "analyze", file, "--source", "countmin"), 2, "turn it on with --sketch countmin")
	rig.ExpectOneLine(t, rig.Start(t, rig.Program, "analyze", file, "--sketch", "lss", "--source", "lss", "--query", "prefixes"), 2, "sizes single flows")
}

func TestSummedSketchesSaySo(t *testing.T) {
	t.Parallel()
	traffic := rig.Packets(100_000)
	traffic.Taps, traffic.Duration = 2, time.Second
	captures, c := rig.Generate(t, traffic, 96), rig.StartCollector(t, t.TempDir())
	rig.StartAgent(t, "--name", "a", "--input", "pcap:"+captures[0], "--collector", c.Bus, "--sketch", "lss").Result()
	rig.StartAgent(t, "--name", "b", "--input", "pcap:"+captures[1], "--collector", c.Bus).Result()
	top := rig.Ask[query.Top](t, "query", "top", "--url", c.URL, "--source", "lss")
	if notes := strings.Join(top.Notes, ";"); top.Deduplicated || !strings.Contains(notes, "not de-duplicated") || !strings.Contains(notes, "lss has counted only") {
		t.Errorf("got %+v", top.Meta)
	}
}

func TestTenAgentsSendTheWidthsOfTheFormula(t *testing.T) {
	const agents, even, counterBytes = 10, 8192, 4 * 4
	c := rig.StartCollector(t, t.TempDir())
	var captures []string
	var total, roots float64
	for i := range agents {
		traffic := rig.Packets(100 * (i + 1) * (i + 1) * (i + 1))
		traffic.Seed, traffic.Duration = uint64(i), 100*time.Second
		captures = append(captures, rig.Generate(t, traffic, 96)[0])
		total, roots = total+float64(traffic.Packets), roots+math.Sqrt(float64(traffic.Packets))
	}
	rig.ReplayTaps(t, c.Bus, captures, "--sketch", "countmin", "--slots", "64")

	// An agent that starts late sends even shares until it has caught up, so the last epochs are judged.
	const epochs = 3
	answer := rig.Ask[query.Agents](t, "query", "agents", "--url", c.URL, "--from", synth.Defaults().Start.Add(70*time.Second).Format(time.RFC3339))
	var sent int
	for _, tap := range answer.Agents {
		want := epochs * counterBytes * even * math.Sqrt(float64(tap.Frames)*10/epochs) * roots / total
		if sent += int(tap.SummaryBytes); !rig.Near(float64(tap.SummaryBytes), int(want), 0.02) {
			t.Errorf("%s sent %d bytes, want %.0f", tap.Agent, tap.SummaryBytes, want)
		}
	}
	if all := epochs * agents * even * counterBytes; len(answer.Agents) != agents || int(answer.BytesSaved) != all-sent || sent > all*3/4 {
		t.Errorf("%d agents sent %d bytes, and saved %d of %d", len(answer.Agents), sent, answer.BytesSaved, all)
	}
}

func TestAnAgentKilledMidExchangeDelaysNobody(t *testing.T) {
	t.Parallel()
	rig.NeedDPDK(t)
	c := rig.StartCollector(t, t.TempDir())
	conn := testbed.Must(nats.Connect(c.Bus))
	defer conn.Close()
	announcements, agents := testbed.Must(conn.SubscribeSync("sketchtap.exchange")), map[string]*rig.Process{}
	for _, name := range []string{"a", "b", "doomed"} {
		agents[name] = rig.StartAgent(t, "--name", name, "--input", "dpdk:0", "--eal", rig.VirtualEAL("net_pcap0,rx_pcap="+rig.Generate(t, rig.Packets(1000), 96)[0]),
			"--collector", c.Bus, "--epoch", "400ms", "--sketch", "countmin,kmv,jellyfish")
		agents[name].Await("msg=measuring")
	}
	var heard struct {
		Agent string
		Start int64
	}
	for heard.Agent != "doomed" {
		testbed.Check(json.Unmarshal(testbed.Must(announcements.NextMsg(rig.Patience)).Data, &heard))
	}
	agents["doomed"].Kill()

	// The others' Reports keep coming: for that epoch, and for the next, in which it is expected.
	from := time.Unix(0, heard.Start)
	rig.Eventually(t, "the epochs to close", func() bool {
		taps := rig.Ask[query.Agents](t, "query", "agents", "--url", c.URL, "--from", from.UTC().Format(time.RFC3339Nano),
			"--to", from.Add(1200*time.Millisecond).UTC().Format(time.RFC3339Nano)).Agents
		return len(taps) >= 2 && taps[0].Epochs == 3 && taps[1].Epochs == 3 && taps[0].BytesSaved != 0
	})
	if top := rig.Ask[query.Top](t, "query", "top", "--url", c.URL, "--agent", "a", "--source", "jellyfish"); len(top.Top) != 10 || strings.Contains(strings.Join(top.Notes, ""), "counted only") {
		t.Errorf("live Jellyfish gives %+v", top)
	}
}
