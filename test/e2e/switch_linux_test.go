package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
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
func checkSamples(t *testing.T, frames [][]byte, samples sflowStream, rate, share float64) {
	t.Helper()
	var headers [][]byte
	for i, header := range samples.headers {
		if headers = append(headers, header.HeaderData); samples.flows[i].Input != 1 || samples.flows[i].Drops != 0 ||
			float64(samples.flows[i].SamplingRate) != rate || len(header.HeaderData) != min(128, int(header.FrameLength)-4) {
			t.Fatalf("sample %d is %+v", i, samples.flows[i])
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
	if !near(total, len(frames), 0.05) || !(ratio <= share) {
		t.Error("off target")
	}
}

func TestSwitchEqualsGoAndSamplesPerFlow(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out", "cpu")
	l.bmv2(compile(t, forwardP4), 9090, "tap", "out", "cpu")
	c, sink, frames := l.collector(t.TempDir()), l.sink(), testbed.SwitchTrace(100_000)
	// Short epochs turn the banks many times under load.
	controller := l.controller("--name", "s", "--cpu-interface", "cpu-end", "--rate", "10", "--seed", "99", "--epoch", "2s",
		"--sflow", sink.address(), "--collector", c.bus)
	l.pass("wire", "out-end", frames)
	if result := controller.stop().agentResult(); result.Frames != uint64(len(frames)) {
		t.Errorf("the result is %+v", result)
	}

	got := storedReports(t, c.bus, nats.SetCustomDialer(l))["s"]
	if difference := testbed.Difference(got, testbed.MeasureFrames(got.Profile, frames)); difference != "" {
		t.Error(difference)
	}
	t.Logf("%d slots are equal, over %v", len(testbed.Slots(got)), got.End.Sub(got.Start))
	samples := decodeSFlow(t, sink.received(t))
	checkSamples(t, frames, samples, 10, 0.5)
	if tally := got.Taps[0].Tally; tally.Sampler != "sketchflow" || tally.Rate != 10 || len(tally.Flows) < len(samples.flows)/10 {
		t.Errorf("the tally is of %s at %d, with %d flows", tally.Sampler, tally.Rate, len(tally.Flows))
	}
}

func TestSwitchSamplers(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out", "cpu")
	l.bmv2(compile(t, forwardP4, fewSlots), 9090, "tap", "out", "cpu")
	frames := testbed.SwitchTrace(30_000)
	for _, c := range []struct {
		sampler     string
		rate, share float64
	}{{"stride", 5, 0.5}, {"random", 4, 1.4}} {
		sink := l.sink()
		controller := l.controller("--slots", "128", "--cpu-interface", "cpu-end", "--sampler", c.sampler, "--rate", fmt.Sprint(c.rate), "--sflow", sink.address())
		l.pass("wire", "out-end", frames)
		controller.stop().agentResult()
		checkSamples(t, frames, decodeSFlow(t, sink.received(t)), c.rate, c.share)
	}
}

// A rate of 1 in 400 takes several layers, and turns some frames away before them.
func TestSwitchLayersStack(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out", "cpu")
	l.bmv2(compile(t, forwardP4, fewSlots), 9090, "tap", "out", "cpu")
	controller := l.controller("--slots", "128", "--cpu-interface", "cpu-end", "--rate", "400")
	frames := make([][]byte, 40_000)
	for i, frame := 0, testbed.SwitchTrace(1)[0]; i < len(frames); i++ {
		frames[i] = frame
	}
	l.pass("wire", "out-end", frames)
	if result := controller.stop().agentResult(); !near(float64(result.Samples), 100, 0.13) {
		t.Errorf("one flow of 40,000 frames gave %+v", result)
	}
}

func TestSwitchesAndAnAgentCountOnce(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "hop", "out", "cpu", "unused", "west", "east")
	l.bmv2(compile(t, forwardP4), 9091, "tap", "hop", "cpu")
	l.bmv2(compile(t, forwardP4), 9092, "hop-end", "out", "unused", "west", "east")
	c := l.collector(t.TempDir())
	common := []string{"--collector", c.bus, "--epoch", "3s", "--rate", "20"}
	taps := []*process{
		l.controller(append([]string{"--name", "first", "--thrift", "127.0.0.1:9091", "--cpu-interface", "cpu-end"}, common...)...),
		l.controller(append([]string{"--name", "second", "--thrift", "127.0.0.1:9092"}, common...)...),
		l.agent(append([]string{"--name", "software", "--input", "packet:tap"}, common...)...),
	}
	traffic := packets(45_000)
	frames := readFrames(generate(t, traffic, 2048)[0])
	l.pass("wire", "out-end", frames[:15_000])
	l.pass("west-end", "east-end", frames[15_000:30_000]) // only the second switch
	l.pass("out-end", "wire", frames[30_000:])            // all three, the other way
	for _, tap := range taps {
		tap.stop().agentResult()
	}

	summary := decode[query.Summary](t, l.start(sketchtap, "query", "summary", "--url", c.url, "--format", "json").result())
	truth := traffic.Truth()
	t.Logf("%d frames; packets %+v of %d; flows %+v of %d", summary.Frames, summary.Packets, len(frames), summary.Flows, len(truth))
	if summary.Frames != 105_000 || !near(summary.Packets.Value, len(frames), 0.03) || !near(summary.Flows.Value, len(truth), 0.03) {
		t.Error("off target")
	}
	if top := summary.Top[0]; !near(top.Packets.Value, truth[top.Key()].Packets, 0.15) || !strings.Contains(fmt.Sprint(summary.Notes), "1 of 3 taps take no") {
		t.Errorf("the top flow is %+v, of %+v; notes %q", top, truth[top.Key()], summary.Notes)
	}
}

func TestSwitchCountsConsecutiveValuesWithCRCs(t *testing.T) {
	t.Parallel()
	l := newSwitchLab(t, "out")
	l.bmv2(compile(t, forwardP4, "-DSKETCHTAP_CRC"), 9090, "tap", "out")
	profile := report.DefaultProfile()
	profile.Hash = packet.CRC
	device := l.connect(profile)
	for name, at := range map[string]int{"addresses": 32, "ports": 36} {
		frames := make([][]byte, 1<<14)
		for n := range frames {
			frames[n] = append(make([]byte, 0, 60), "\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02\x08\x00\x45\x00\x00\x2E\x00\x00\x00\x00\x40\x11"...)[:60]
			frames[n][at], frames[n][at+1] = byte(n>>8), byte(n)
		}
		l.pass("wire", "out-end", frames)
		count := testbed.Must(testbed.Must(device.Collect()).Report(profile)).Flows.Count().Value
		if t.Logf("%d %s count as %.0f", len(frames), name, count); !near(count, len(frames), 0.05) {
			t.Error("off target")
		}
	}
}

// With SKETCHTAP_RECORD_P4 set, this writes the recordings that package p4's test reads.
func TestSwitchMatchesItsRecording(t *testing.T) {
	t.Parallel()
	for hash, definitions := range map[string][]string{"nh": {fewSlots}, "crc": {fewSlots, "-DSKETCHTAP_CRC"}} {
		l := newSwitchLab(t, "out")
		l.bmv2(compile(t, forwardP4, definitions...), 9090, "tap", "out")
		frames := testbed.SwitchTrace(3000)
		for _, key := range []packet.KeyKind{packet.Source, packet.Destination, packet.Pair, packet.FiveTuple} {
			profile := report.Profile{Hash: hash, Seed: 7, Key: key, Slots: 128, Epoch: report.MaxEpoch}
			device := l.connect(profile)
			l.pass("wire", "out-end", frames)
			bank := testbed.Must(device.Collect())
			testbed.Check(device.Close())
			if difference := testbed.Difference(testbed.Must(bank.Report(profile)), testbed.MeasureFrames(profile, frames)); difference != "" {
				t.Fatalf("%s, key %v: %s", hash, key, difference)
			}
			if key != packet.FiveTuple {
				continue
			}
			recording := testbed.Must(json.Marshal(map[string]any{"sources": testbed.P4Digest(), "frames": len(frames), "profile": profile, "bank": bank}))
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
	program, c := compile(t, forwardP4, fewSlots), l.collector(t.TempDir())
	refused := func(p *process, cause string) {
		t.Helper()
		if p.status() != 1 || !strings.Contains(p.stderr.String(), cause) {
			t.Errorf("%v: want %q in %s", p.Args, cause, p.stderr.String())
		}
	}
	refused(l.start(sketchtap, "switch"), "the switch is unreachable")
	refused(l.start(sketchtap, "switch", "--thrift", c.bus), "not bmv2's Thrift server")
	device := l.bmv2(program, 9090, "tap", "out", "cpu")
	refused(l.start(sketchtap, "switch"), "profile mismatch: the program was compiled for --slots 128, not 16384")
	refused(l.start(sketchtap, "switch", "--slots", "128", "--hash", "crc"), "compiled for --hash nh, not crc")

	flags := []string{"--name", "s", "--slots", "128", "--epoch", "200ms", "--rate", "1", "--cpu-interface", "cpu-end", "--collector", c.bus}
	first := l.controller(flags...)
	controller := l.controller(flags...)
	refused(first, "another controller has taken the switch over")

	device.kill()
	controller.await("lost the switch")
	device = l.bmv2(program, 9090, "tap", "out", "cpu")
	controller.await("set up again")
	frames := testbed.SwitchTrace(1000)
	l.pass("wire", "out-end", frames)
	eventually(t, "the Reports", func() bool {
		got := storedReports(t, c.bus, nats.SetCustomDialer(l))["s"]
		return got != nil && testbed.Difference(got, testbed.MeasureFrames(got.Profile, frames)) == "" && len(got.Taps[0].Tally.Flows) == len(flowSizes(frames))
	})

	device.kill()
	l.bmv2(compile(t, "test/e2e/testdata/other.p4"), 9090)
	refused(controller, "a different program is loaded")
}
