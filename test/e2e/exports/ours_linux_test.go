package exports_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/protocol/sflow"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestNfcapdKeepsUpWithALiveAgentsWholeTable(t *testing.T) {
	testbed.Need(t, "nfcapd", "nfdump")
	l, directory := rig.NewLab(t, 1), t.TempDir()
	nfcapd := l.Start("nfcapd", "-b", "127.0.0.1", "-p", "4739", "-w", directory) // with the usual small buffer
	rig.Eventually(t, "its socket", func() bool { return strings.Contains(l.Run("cat /proc/net/udp"), ":1283 ") })
	p := l.Agent("--input", "tap", "--rate", "1", "--ipfix", "127.0.0.1", "--ipfix-interval", "1h")
	l.Send("wire", rig.ReadFrames(rig.Generate(t, rig.SmallFrames(40_000, 40_000), 64)[0]), 3*time.Millisecond)
	samples := p.Stop().AgentResult().Samples
	awaitRead(t, "4739", func() string { return l.Run("cat /proc/net/udp") })
	time.Sleep(200 * time.Millisecond)
	nfcapd.Stop().Status()
	if got := nfdump("ipfix", "nfcapd").read(t, directory)[0]; !rig.Near(float64(got), int(samples), 0.03) || samples < 30_000 {
		t.Errorf("it has %d of %d packets", got, samples)
	}
}

func TestTwoAgentsOnOneHostAreTwoSubAgents(t *testing.T) {
	t.Parallel()
	ids := map[uint32]bool{}
	for _, file := range slices.Repeat(append(rig.Generate(t, rig.Packets(10), 128), rig.Generate(t, rig.Packets(10), 128)...), 2) {
		sink := rig.NewSink(t, "127.0.0.1")
		rig.StartAgent(t, "--input", file, "--sflow", sink.Address()).Result()
		ids[binary.BigEndian.Uint32(sink.Received(t)[0][12:])] = true
	}
	if len(ids) != 2 {
		t.Errorf("two agents, each started twice, have the ids %v", ids)
	}
}

func TestPmacctSharesLostSamplesOutOverTheFlows(t *testing.T) {
	t.Parallel()
	const flows, samples, lost, rate = 20, 8000, 4000, 10
	options := dataplane.DefaultOptions()
	options.Rate, options.Samples = 1, dataplane.NewRing(false)
	rig.SmallFrames(samples, flows).Memory(0, 64).Each(testbed.Must(dataplane.NewMeter(options)).Measure)
	var datagrams [][]byte
	encoder := sflow.NewEncoder(netip.MustParseAddr("192.0.2.1"), 0, 64, func(d []byte) { datagrams = append(datagrams, slices.Clone(d)) })
	source, taken := &sflow.DataSource{Index: 1, Rate: rate}, 0
	options.Samples.Drain(samples, func(s *dataplane.Sample) {
		taken++
		encoder.Flow(source, s, uint64(lost*min(1, taken/100)))
	})
	encoder.Flush()

	port, directory := freeUDPPort(t), t.TempDir()
	p := pmacctBy("src_port", "sflow", "sfacctd").start(t, port, directory)
	for chunk := range slices.Chunk(datagrams, 20) {
		rig.SendUDP(t, "127.0.0.1:"+port, chunk)
		awaitRead(t, port, ownSockets)
	}
	time.Sleep(time.Second)
	testbed.Check(p.Signal(syscall.SIGINT))
	p.Status()
	byFlow := map[int]int{}
	for line := range strings.Lines(string(testbed.Must(os.ReadFile(directory + "/out")))) {
		var flow, packets int
		if _, err := fmt.Sscanf(line, "%d,%d", &flow, &packets); err == nil {
			byFlow[flow] += packets
		}
	}
	for _, packets := range byFlow {
		if !rig.Near(float64(packets), (samples+lost)*rate/flows, 0.05) || len(byFlow) != flows {
			t.Fatalf("the flows have %v", byFlow)
		}
	}
}

func TestTwentyInputsLoseNoReport(t *testing.T) {
	t.Parallel()
	l := rig.NewHost(t)
	c := l.Collector(t.TempDir())
	args := []string{"--collector", c.Bus, "--slots", "256", "--epoch", "500ms", "--duration", "1200ms"}
	for i := range 10 {
		l.Run(fmt.Sprintf("ip link add a%d up type veth peer name b%[1]d", i))
		args = append(args, "--input", fmt.Sprint("a", i), "--input", fmt.Sprint("b", i))
	}
	p := l.Agent(args...)
	p.Result()
	taps := rig.Decode[query.Agents](t, l.Run(rig.Program+" query agents --format json --url "+c.URL)).Agents
	if len(taps) != 20 || strings.Contains(p.Log.String(), "dropped a Report") || slices.ContainsFunc(taps, func(tap query.TapState) bool { return tap.Epochs != taps[0].Epochs }) {
		t.Errorf("%+v\n%s", taps, p.Log.String())
	}
}
