package exports_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/netsampler/goflow2/v2/decoders/sflow"

	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestDPDKToSFlow(t *testing.T) {
	t.Parallel()
	rig.NeedDPDK(t)
	testbed.Need(t, "tshark")
	capture := testbed.Captures(t, "traffic/snabb")[0]
	first, second := rig.NewSink(t, "127.0.0.1"), rig.NewSink(t, "127.0.0.1")
	p := rig.StartAgent(t, "--input", "dpdk:0", "--eal", rig.VirtualEAL("net_pcap0,rx_pcap="+capture.Path),
		"--rate", "1", "--metrics", "127.0.0.1:0", "--sflow", first.Address(), "--sflow", second.Address()).StopAfter(capture.Frames)
	if result := p.AgentResult(); int(result.Frames) != capture.Frames || result.Samples != result.Frames || result.Dropped != 0 {
		t.Errorf("the agent says %+v", result)
	}
	p.Await("vector=" + testbed.Must(simd.Choose("auto")).String())

	datagrams, frames := first.Received(t), rig.ReadFrames(capture.Path)
	if !slices.EqualFunc(datagrams, second.Received(t), bytes.Equal) {
		t.Error("the two destinations got different datagrams")
	}
	stream := rig.DecodeSFlow(t, datagrams)
	if !slices.EqualFunc(stream.Headers, frames, func(h sflow.SampledHeader, frame []byte) bool {
		return int(h.FrameLength) == len(frame)+4 && bytes.Equal(h.HeaderData, frame[:min(len(frame), 128)])
	}) {
		t.Errorf("goflow2's %d samples are not the capture's %d frames", len(stream.Headers), len(frames))
	}
	if last := stream.Counters[len(stream.Counters)-1]; int(last.IfInUcastPkts) != capture.Frames || int(last.IfInOctets) != capture.Bytes+4*capture.Frames || last.IfPromiscuousMode != 1 {
		t.Errorf("the last counters are %+v", last)
	}

	// Without looking into the sampled frames, whatever tshark dislikes is ours.
	path := rig.AsCapture(t, datagrams, 6343)
	tshark := []string{"tshark", "-n", "-r", path, "-o", "sflow.enable_dissection:FALSE"}
	if complaints := rig.Run(t, append(tshark, "-Y", "_ws.expert || _ws.malformed || !sflow")...); complaints != "" {
		t.Errorf("tshark complains:\n%s", complaints)
	}
	lengths := strings.FieldsFunc(rig.Run(t, append(tshark, "-T", "fields", "-e", "sflow_245.header.frame_length")...), func(c rune) bool { return c == ',' || c == '\n' })
	if !slices.EqualFunc(lengths, frames, func(length string, frame []byte) bool { return length == fmt.Sprint(len(frame)+4) }) {
		t.Errorf("tshark's %d samples are not the capture's %d frames", len(lengths), len(frames))
	}
}

func TestSFlowFromAnIPv6Agent(t *testing.T) {
	t.Parallel()
	file := rig.Generate(t, rig.Packets(50_000), 128)[0]
	for host, flags := range map[string][]string{"::1": nil, "127.0.0.1": {"--agent-address", "::1"}} {
		collector := rig.NewSink(t, host)
		result := rig.StartAgent(t, append(flags, "--input", "pcap:"+file, "--rate", "10", "--header-bytes", "61", "--sflow", collector.Address())...).AgentResult()
		stream := rig.DecodeSFlow(t, collector.Received(t))
		if stream.Agent != netip.IPv6Loopback() || len(stream.Flows) != int(result.Samples) || stream.Flows[0].SamplingRate != 10 || len(stream.Headers[0].HeaderData) != 61 {
			t.Errorf("agent %v sent %d of %d samples, the first %+v", stream.Agent, len(stream.Flows), result.Samples, stream.Flows[0])
		}
	}
}
