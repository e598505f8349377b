package switch_test

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const fewSlots = "-DSKETCHTAP_SLOTS=128"

func flowSizes(frames [][]byte) map[packet.Key]float64 {
	parser, sizes := testbed.Must(packet.NewParser(packet.ParserOptions{})), map[packet.Key]float64{}
	burst, batch := &packet.Burst{}, &packet.Batch{}
	for _, frame := range frames {
		burst.Count = 0
		burst.Add(frame, uint32(len(frame)))
		if parser.Parse(burst, batch); batch.IsIP(0) {
			sizes[batch.Key(0)]++
		}
	}
	return sizes
}

// checkSamples holds sFlow to its rate, and to a share of the error that random sampling has on large flows.
func checkSamples(t *testing.T, frames [][]byte, samples rig.SFlowStream, rate, share float64) {
	t.Helper()
	var headers [][]byte
	for i, header := range samples.Headers {
		if headers = append(headers, header.HeaderData); samples.Flows[i].Input != 1 || samples.Flows[i].Drops != 0 ||
			float64(samples.Flows[i].SamplingRate) != rate || len(header.HeaderData) != min(128, int(header.FrameLength)-4) {
			t.Fatalf("sample %d is %+v", i, samples.Flows[i])
		}
	}
	var squares, randomSquares, large float64
	sampled := flowSizes(headers)
	for key, size := range flowSizes(frames) {
		if size >= 10*rate {
			relative := sampled[key]*rate/size - 1
			squares, randomSquares, large = squares+relative*relative, randomSquares+(rate-1)/size, large+1
		}
	}
	total, ratio := float64(len(headers))*rate, math.Sqrt(squares/randomSquares)
	t.Logf("samples stand for %.0f of %d frames; %.0f large flows have %.2f of random sampling's error", total, len(frames), large, ratio)
	if !rig.Near(total, len(frames), 0.05) || !(ratio <= share) {
		t.Error("off target")
	}
}

func TestSwitchEqualsGoAndSamplesPerFlow(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out", "cpu")
	bmv2(l, compile(t, forwardP4), 9090, "tap", "out", "cpu")
	c, sink, frames := l.Collector(t.TempDir()), l.Sink(), testbed.SwitchTrace(100_000)
	// Short epochs turn the banks many times under load.
	controller := controller(l, "--name", "s", "--cpu-interface", "cpu-end", "--rate", "10", "--seed", "99", "--epoch", "2s",
		"--sflow", sink.Address(), "--collector", c.Bus)
	began := time.Now().UnixMicro()
	pass(l, "wire", "out-end", frames)
	ended := time.Now().UnixMicro()
	if result := controller.Stop().AgentResult(); result.Frames != uint64(len(frames)) {
		t.Errorf("the result is %+v", result)
	}

	got := rig.StoredReports(t, c.Bus, nats.SetCustomDialer(l))["s"]
	want := testbed.MeasureFrames(got.Profile, frames)
	if difference := testbed.Difference(got, want); difference != "" {
		t.Fatal(difference)
	}
	if difference := testbed.DetailsDiffer(got, want, true); difference != "" {
		t.Error(difference)
	}
	for hash := range got.Packets.All() {
		const slack = 5000
		if seen := got.PacketSightings(hash, nil)[0]; !seen.Timed || seen.First < began-slack || seen.Last > ended+slack {
			t.Fatalf("frames passed from %d to %d, and one was seen as %+v", began, ended, seen)
		}
	}
	t.Logf("%d slots are equal, over %v", len(testbed.Slots(got)), got.End.Sub(got.Start))
	samples := rig.DecodeSFlow(t, sink.Received(t))
	checkSamples(t, frames, samples, 10, 0.5)
	if tally := got.Taps[0].Tally; tally.Sampler != "sketchflow" || tally.Rate != 10 || len(tally.Flows) < len(samples.Flows)/10 {
		t.Errorf("the tally is of %s at %d, with %d flows", tally.Sampler, tally.Rate, len(tally.Flows))
	}
}

func TestSwitchSamplers(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out", "cpu")
	bmv2(l, compile(t, forwardP4, fewSlots), 9090, "tap", "out", "cpu")
	frames := testbed.SwitchTrace(30_000)
	for _, c := range []struct {
		sampler     string
		rate, share float64
	}{{"stride", 5, 0.5}, {"random", 4, 1.4}} {
		sink := l.Sink()
		controller := controller(l, "--slots", "128", "--cpu-interface", "cpu-end", "--sampler", c.sampler, "--rate", fmt.Sprint(c.rate), "--sflow", sink.Address())
		pass(l, "wire", "out-end", frames)
		controller.Stop().AgentResult()
		checkSamples(t, frames, rig.DecodeSFlow(t, sink.Received(t)), c.rate, c.share)
	}
}

// A rate of 1 in 400 takes several layers, and turns some frames away before them.
func TestSwitchLayersStack(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out", "cpu")
	bmv2(l, compile(t, forwardP4, fewSlots), 9090, "tap", "out", "cpu")
	controller := controller(l, "--slots", "128", "--cpu-interface", "cpu-end", "--rate", "400")
	frames := make([][]byte, 40_000)
	for i, frame := 0, testbed.SwitchTrace(1)[0]; i < len(frames); i++ {
		frames[i] = frame
	}
	pass(l, "wire", "out-end", frames)
	if result := controller.Stop().AgentResult(); !rig.Near(float64(result.Samples), 100, 0.13) {
		t.Errorf("one flow of 40,000 frames gave %+v", result)
	}
}

func TestSwitchesAndAnAgentCountOnce(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "hop", "out", "cpu", "unused", "west", "east")
	bmv2(l, compile(t, forwardP4), 9091, "tap", "hop", "cpu")
	bmv2(l, compile(t, forwardP4), 9092, "hop-end", "out", "unused", "west", "east")
	c := l.Collector(t.TempDir())
	common := []string{"--collector", c.Bus, "--epoch", "3s", "--rate", "20"}
	taps := []*rig.Process{
		controller(l, append([]string{"--name", "first", "--thrift", "127.0.0.1:9091", "--cpu-interface", "cpu-end"}, common...)...),
		controller(l, append([]string{"--name", "second", "--thrift", "127.0.0.1:9092"}, common...)...),
		l.Agent(append([]string{"--name", "software", "--input", "packet:tap"}, common...)...),
	}
	traffic := rig.Packets(45_000)
	frames := rig.ReadFrames(rig.Generate(t, traffic, 2048)[0])
	pass(l, "wire", "out-end", frames[:15_000])
	pass(l, "west-end", "east-end", frames[15_000:30_000]) // only the second switch
	pass(l, "out-end", "wire", frames[30_000:])            // all three, the other way
	for _, tap := range taps {
		tap.Stop().AgentResult()
	}

	summary := rig.Decode[query.Summary](t, l.Start(rig.Program, "query", "summary", "--url", c.URL, "--format", "json").Result())
	truth := traffic.Truth()
	t.Logf("%d frames; packets %+v of %d; flows %+v of %d", summary.Frames, summary.Packets, len(frames), summary.Flows, len(truth))
	if summary.Frames != 105_000 || !rig.Near(summary.Packets.Value, len(frames), 0.03) || !rig.Near(summary.Flows.Value, len(truth), 0.03) {
		t.Error("off target")
	}
	if top := summary.Top[0]; !rig.Near(top.Packets.Value, truth[top.Key()].Packets, 0.15) || !strings.Contains(fmt.Sprint(summary.Notes), "1 of 3 taps take no") {
		t.Errorf("the top flow is %+v, of %+v; notes %q", top, truth[top.Key()], summary.Notes)
	}
	// No TTL falls here, so only the clocks give the order. They cannot for the few flows that go both ways.
	traced := rig.Decode[query.Paths](t, l.Start(rig.Program, "query", "paths", "--url", c.URL, "--format", "json").Result()).Paths
	for _, want := range []string{"[software first second]", "[second]", "[second first software]"} {
		if !slices.ContainsFunc(traced, func(p paths.Path) bool {
			return fmt.Sprint(p.Taps) == want && rig.Near(p.Packets.Value, 15_000, 0.2)
		}) {
			t.Errorf("the paths lack %s: %+v", want, traced)
		}
	}
}

func TestSwitchCountsConsecutiveValuesWithCRCs(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out")
	bmv2(l, compile(t, forwardP4, "-DSKETCHTAP_CRC"), 9090, "tap", "out")
	profile := report.DefaultProfile()
	profile.Hash = packet.CRC
	device := connect(l, profile)
	for name, at := range map[string]int{"addresses": 32, "ports": 36} {
		frames := make([][]byte, 1<<14)
		for n := range frames {
			frames[n] = append(make([]byte, 0, 60), "\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02\x08\x00\x45\x00\x00\x2E\x00\x00\x00\x00\x40\x11"...)[:60]
			frames[n][at], frames[n][at+1] = byte(n>>8), byte(n)
		}
		pass(l, "wire", "out-end", frames)
		count := testbed.Must(testbed.Must(device.Collect()).Report(profile)).Flows.Count().Value
		if t.Logf("%d %s count as %.0f", len(frames), name, count); !rig.Near(count, len(frames), 0.05) {
			t.Error("off target")
		}
	}
}

// With SKETCHTAP_RECORD_P4 set, this writes the recordings that package p4's test reads.
func TestSwitchMatchesItsRecording(t *testing.T) {
	t.Parallel()
	for hash, definitions := range map[string][]string{"nh": {fewSlots}, "crc": {fewSlots, "-DSKETCHTAP_CRC"}} {
		l := newSwitchLab(t, "out")
		bmv2(l, compile(t, forwardP4, definitions...), 9090, "tap", "out")
		frames := testbed.SwitchTrace(3000)
		for _, key := range []packet.KeyKind{packet.Source, packet.Destination, packet.Pair, packet.FiveTuple} {
			profile := report.Profile{Hash: hash, Seed: 7, Key: key, Slots: 128, Epoch: report.MaxEpoch}
			device := connect(l, profile)
			pass(l, "wire", "out-end", frames)
			bank := testbed.Must(device.Collect())
			testbed.Check(device.Close())
			if difference := testbed.Difference(testbed.Must(bank.Report(profile)), testbed.MeasureFrames(profile, frames)); difference != "" {
				t.Fatalf("%s, key %v: %s", hash, key, difference)
			}
			if key != packet.FiveTuple {
				continue
			}
			for slot := range slices.Chunk(bank.Details, 10) {
				clear(slot[:2]) // its times
			}
			recording := testbed.Must(json.Marshal(map[string]any{"sources": testbed.P4Digest("v1model"), "frames": len(frames), "profile": profile, "bank": bank}))
			path := filepath.Join(testbed.Root(), "p4", "testdata", hash+".json")
			if os.Getenv("SKETCHTAP_RECORD_P4") != "" {
				testbed.Check(os.WriteFile(path, recording, 0o600))
			}
			if string(testbed.Must(os.ReadFile(path))) != string(recording) {
				t.Errorf("%s is not what the switch holds; run: make record-p4", path)
			}
		}
	}
}

func TestSwitchRestartsAndMistakes(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out", "cpu")
	program, c := compile(t, forwardP4, fewSlots), l.Collector(t.TempDir())
	refused := func(p *rig.Process, cause string) {
		t.Helper()
		if p.Status() != 1 || !strings.Contains(p.Log.String(), cause) {
			t.Errorf("%v: want %q in %s", p.Args, cause, p.Log.String())
		}
	}
	refused(l.Start(rig.Program, "switch"), "the switch is unreachable")
	refused(l.Start(rig.Program, "switch", "--thrift", c.Bus), "not bmv2's Thrift server")
	device := bmv2(l, program, 9090, "tap", "out", "cpu")
	refused(l.Start(rig.Program, "switch"), "profile mismatch: the program was compiled for --slots 128, not 16384")
	refused(l.Start(rig.Program, "switch", "--slots", "128", "--hash", "crc"), "compiled for --hash nh, not crc")

	flags := []string{"--name", "s", "--slots", "128", "--epoch", "200ms", "--rate", "1", "--cpu-interface", "cpu-end", "--collector", c.Bus}
	first := controller(l, flags...)
	controller := controller(l, flags...)
	refused(first, "another controller has taken the switch over")

	device.Kill()
	controller.Await("lost the switch")
	device = bmv2(l, program, 9090, "tap", "out", "cpu")
	controller.Await("set up again")
	frames := testbed.SwitchTrace(1000)
	pass(l, "wire", "out-end", frames)
	rig.Eventually(t, "the Reports", func() bool {
		got := rig.StoredReports(t, c.Bus, nats.SetCustomDialer(l))["s"]
		return got != nil && testbed.Difference(got, testbed.MeasureFrames(got.Profile, frames)) == "" && len(got.Taps[0].Tally.Flows) == len(flowSizes(frames))
	})

	device.Kill()
	bmv2(l, compile(t, "test/e2e/switch/testdata/other.p4"), 9090)
	refused(controller, "a different program is loaded")
}
