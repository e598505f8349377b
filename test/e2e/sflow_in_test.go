package e2e

import (
	"fmt"
	"maps"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func (c collectorProcess) sflowPort() string { return c.await(`sflow=\S+:(\d+)`)[1] }

func (c collectorProcess) sendSFlow(datagrams [][]byte) {
	conn := testbed.Must(new(net.Dialer).DialContext(c.t.Context(), "udp", "127.0.0.1:"+c.sflowPort()))
	defer conn.Close()
	for _, datagram := range datagrams {
		testbed.Must(conn.Write(datagram))
	}
}

// readsAsTshark sends datagrams to a new collector, and compares its flows with tshark's reading.
func readsAsTshark(t *testing.T, name string, datagrams [][]byte) (samples int) {
	t.Helper()
	path := asCapture(t, datagrams, 6343)
	want, got := map[string][2]int{}, map[string][2]int{}
	sample := regexp.MustCompile(`(?s)Sampling rate: 1 out of (\d+).*?Frame Length: (\d+).*?(?:Internet Protocol Version \d, Src: (\S+), Dst: (\S+)|$)`)
	for _, text := range regexp.MustCompile(`(?i)flow sample, seq`).Split(run(t, "tshark", "-n", "-r", path, "-V"), -1)[1:] {
		text, _, _ = strings.Cut(text, "\nFrame ")
		if match := sample.FindStringSubmatch(text); match != nil && match[3] != "" {
			rate, pair := testbed.Must(strconv.Atoi(match[1])), match[3]+" "+match[4]
			want[pair] = [2]int{want[pair][0] + rate, want[pair][1] + rate*testbed.Must(strconv.Atoi(match[2]))}
			samples++
		}
	}

	c := startCollector(t, t.TempDir(), "--sflow-listen", "127.0.0.1:0")
	c.sendSFlow(datagrams)
	eventually(t, "the datagrams", func() bool { return int(c.metric("sflow_datagrams_total")) == len(datagrams) })
	for _, flow := range ask[query.Top](t, "query", "top", "--url", c.url, "--top", "100000").Top {
		pair := flow.Src + " " + flow.Dst
		got[pair] = [2]int{got[pair][0] + int(flow.Packets.Value), got[pair][1] + int(flow.Bytes.Value)}
	}
	notSFlow := strings.Count(run(t, "tshark", "-n", "-r", path, "-Y", "!(sflow_245.version == 5)"), "\n")
	if bad := int(c.metric(`sflow_lost_datagrams_total{cause="malformed"}`)); !maps.Equal(got, want) || bad != notSFlow {
		t.Errorf("%s: %d datagrams are refused, want %d\ngot  %v\nwant %v", name, bad, notSFlow, got, want)
	}
	return samples
}

func TestDevicesExportsReadAsInTshark(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "tshark")
	samples := 0
	for _, capture := range testbed.Captures(t, "exports/") {
		var datagrams [][]byte
		for _, frame := range readFrames(capture.Path) {
			datagrams = append(datagrams, gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Lazy).TransportLayer().LayerPayload())
		}
		samples += readsAsTshark(t, capture.Name, datagrams)
	}
	if samples < 10 {
		t.Errorf("only %d samples were compared", samples)
	}
}

func TestPmacctdsSFlowReadsAsInTshark(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "tshark", "pmacctd")
	receiver, config := newSink(t, "127.0.0.1"), t.TempDir()+"/config"
	testbed.Check(os.WriteFile(config, fmt.Appendf(nil, "pcap_savefile: %s\npcap_savefile_wait: true\nplugins: sfprobe\nsampling_rate: 20\nsfprobe_receiver: %s\n",
		generate(t, packets(6000), 128)[0], receiver.address()), 0o600))
	p := start(t, "pmacctd", "-f", config)
	eventually(t, "pmacctd's samples", func() bool { return len(receiver.received(t)) > 20 })
	p.kill()
	if samples := readsAsTshark(t, "pmacctd", receiver.received(t)); samples < 100 {
		t.Errorf("only %d samples were compared", samples)
	}
}

func TestPlainSFlowIsKeptApartAndItsLossesAreCounted(t *testing.T) {
	t.Parallel()
	file, witness := generate(t, packets(200_000), 128)[0], newSink(t, "127.0.0.1")
	samples := startAgent(t, "--input", "pcap:"+file, "--rate", "100", "--sampler", "random", "--sflow", witness.address()).agentResult().Samples
	datagrams := witness.received(t)

	// An IPv4 device reaches an IPv6 socket through a mapped address, and must keep its name.
	c := startCollector(t, t.TempDir(), "--sflow-listen", "[::ffff:127.0.0.1]:0")
	c.sendSFlow(datagrams)
	eventually(t, "the samples", func() bool { return c.metric("sflow_samples_total") == float64(samples) })
	alone := ask[query.Top](t, "query", "top", "--url", c.url, "--agent", "127.0.0.1")
	if alone.Source != "sflow" || alone.Deduplicated || len(alone.Top) != 10 || !strings.Contains(alone.Notes[0], "not de-duplicated") {
		t.Errorf("with switches alone: %+v", alone)
	}

	replayTaps(t, c.bus, []string{file})
	ours, theirs := ask[query.Summary](t, "query", "summary", "--url", c.url), ask[query.Summary](t, "query", "summary", "--url", c.url, "--source", "sflow")
	if ours.Packets.High != 200_000 || theirs.Frames != 100*samples || !strings.Contains(strings.Join(ours.Notes, ""), "sFlow from switches is left out") {
		t.Errorf("with both: %+v and %+v", ours, theirs)
	}

	c.sendSFlow([][]byte{datagrams[0], datagrams[4], datagrams[5][:500], []byte("hello")})
	eventually(t, "the losses", func() bool {
		return c.metric(`sflow_lost_datagrams_total{cause="sequence_gap"}`) == 3 && c.metric(`sflow_lost_datagrams_total{cause="malformed"}`) == 1 &&
			c.metric(`sflow_lost_samples_total{cause="malformed"}`) == 1
	})
	before, flood := c.metric("sflow_datagrams_total"), slices.Repeat(datagrams[:1], 30_000)
	testbed.Check(c.Process.Signal(syscall.SIGSTOP))
	c.sendSFlow(flood)
	testbed.Check(c.Process.Signal(syscall.SIGCONT))
	eventually(t, "every datagram to be received or counted", func() bool {
		dropped := c.metric(`sflow_lost_datagrams_total{cause="socket"}`)
		return dropped > 0 && int(dropped+c.metric("sflow_datagrams_total")-before) == len(flood)
	})
}
