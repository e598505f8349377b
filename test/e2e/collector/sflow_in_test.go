package collector_test

import (
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// readsAsTshark sends datagrams to a new collector, and compares its flows with tshark's reading.
func readsAsTshark(t *testing.T, name string, datagrams [][]byte) (samples int) {
	t.Helper()
	path := rig.AsCapture(t, datagrams, 6343)
	want, got := map[string][2]int{}, map[string][2]int{}
	sample := regexp.MustCompile(`(?s)Sampling rate: 1 out of (\d+).*?Frame Length: (\d+).*?(?:Internet Protocol Version \d, Src: (\S+), Dst: (\S+)|$)`)
	texts := regexp.MustCompile(`(?i)flow sample, seq`).Split(rig.Run(t, "tshark", "-n", "-r", path, "-V"), -1)[1:]
	ports, sampledAtIngress := regexp.MustCompile(`(?s)= Index: (\d+).*?Input interface \(ifIndex\): (\d+)`), map[string]bool{}
	for _, text := range texts {
		if match := ports.FindStringSubmatch(text); match != nil && match[1] == match[2] {
			sampledAtIngress[match[2]] = true
		}
	}
	for _, text := range texts {
		text, _, _ = strings.Cut(text, "\nFrame ")
		if match := ports.FindStringSubmatch(text); match != nil && match[1] != match[2] && sampledAtIngress[match[2]] {
			continue // such packets have had their chance
		}
		if match := sample.FindStringSubmatch(text); match != nil && match[3] != "" {
			rate, pair := testbed.Must(strconv.Atoi(match[1])), match[3]+" "+match[4]
			want[pair] = [2]int{want[pair][0] + rate, want[pair][1] + rate*testbed.Must(strconv.Atoi(match[2]))}
			samples++
		}
	}

	c := rig.StartCollector(t, t.TempDir(), "--sflow-listen", "127.0.0.1:0")
	c.SendSFlow(datagrams)
	rig.Eventually(t, "the datagrams", func() bool { return int(c.Metric("sflow_datagrams_total")) == len(datagrams) })
	for _, flow := range rig.Ask[query.Top](t, "query", "top", "--url", c.URL, "--top", "100000").Top {
		pair := flow.Src + " " + flow.Dst
		got[pair] = [2]int{got[pair][0] + int(flow.Packets.Value), got[pair][1] + int(flow.Bytes.Value)}
	}
	notSFlow := strings.Count(rig.Run(t, "tshark", "-n", "-r", path, "-Y", "!(sflow_245.version == 5)"), "\n")
	if bad := int(c.Metric(`sflow_lost_datagrams_total{cause="malformed"}`)); !maps.Equal(got, want) || bad != notSFlow {
		t.Errorf("%s: %d datagrams are refused, want %d\ngot  %v\nwant %v", name, bad, notSFlow, got, want)
	}
	return samples
}

func TestDevicesExportsReadAsInTshark(t *testing.T) {
	rig.Background(t)
	testbed.Need(t, "tshark")
	samples := 0
	for _, capture := range testbed.Captures(t, "exports/") {
		samples += readsAsTshark(t, capture.Name, rig.ReadDatagrams(capture.Path))
	}
	if samples < 10 {
		t.Errorf("only %d samples were compared", samples)
	}
}

func TestPmacctdsSFlowReadsAsInTshark(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "tshark", "pmacctd")
	receiver, config := rig.NewSink(t, "127.0.0.1"), t.TempDir()+"/config"
	testbed.Check(os.WriteFile(config, fmt.Appendf(nil, "pcap_savefile: %s\npcap_savefile_wait: true\nplugins: sfprobe\nsampling_rate: 20\nsfprobe_receiver: %s\n",
		rig.Generate(t, rig.Packets(6000), 128)[0], receiver.Address()), 0o600))
	p := rig.Start(t, "pmacctd", "-f", config)
	rig.Eventually(t, "pmacctd's samples", func() bool { return len(receiver.Received(t)) > 20 })
	p.Kill()
	if samples := readsAsTshark(t, "pmacctd", receiver.Received(t)); samples < 100 {
		t.Errorf("only %d samples were compared", samples)
	}
}

func TestPlainSFlowIsKeptApartAndItsLossesAreCounted(t *testing.T) {
	t.Parallel()
	file, witness := rig.Generate(t, rig.Packets(200_000), 128)[0], rig.NewSink(t, "127.0.0.1")
	samples := rig.StartAgent(t, "--input", "pcap:"+file, "--rate", "100", "--sampler", "random", "--sflow", witness.Address()).AgentResult().Samples
	datagrams := witness.Received(t)

	// An IPv4 device reaches an IPv6 socket through a mapped address, and must keep its name.
	c := rig.StartCollector(t, t.TempDir(), "--sflow-listen", "[::ffff:127.0.0.1]:0")
	c.SendSFlow(datagrams)
	rig.Eventually(t, "the samples", func() bool { return c.Metric("sflow_samples_total") == float64(samples) })
	alone := rig.Ask[query.Top](t, "query", "top", "--url", c.URL, "--agent", "127.0.0.1")
	if alone.Source != "sflow" || alone.Deduplicated || len(alone.Top) != 10 || !strings.Contains(alone.Notes[0], "not de-duplicated") {
		t.Errorf("with switches alone: %+v", alone)
	}

	rig.ReplayTaps(t, c.Bus, []string{file})
	ours, theirs := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL), rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--source", "sflow")
	if ours.Packets.High != 200_000 || theirs.Frames != 100*samples || !strings.Contains(strings.Join(ours.Notes, ""), "sFlow from switches is left out") {
		t.Errorf("with both: %+v and %+v", ours, theirs)
	}

	later := func(by int) []byte {
		const sequenceAt = 16
		full := datagrams[len(datagrams)/2]
		return slices.Concat(full[:sequenceAt], binary.BigEndian.AppendUint32(nil, uint32(len(datagrams)+by)), full[sequenceAt+4:])
	}
	c.SendSFlow([][]byte{later(4), later(5)[:500], []byte("hello")})
	rig.Eventually(t, "the losses", func() bool {
		rig.Ask[query.Agents](t, "query", "agents", "--url", c.URL) // a gap counts once it is stored
		return c.Metric(`sflow_lost_datagrams_total{cause="sequence_gap"}`) == 3 && c.Metric(`sflow_lost_datagrams_total{cause="malformed"}`) == 1 &&
			c.Metric(`sflow_lost_samples_total{cause="malformed"}`) == 1
	})
	before, flood := c.Metric("sflow_datagrams_total"), slices.Repeat(datagrams[:1], 30_000)
	testbed.Check(c.Signal(syscall.SIGSTOP))
	c.SendSFlow(flood)
	testbed.Check(c.Signal(syscall.SIGCONT))
	rig.Eventually(t, "every datagram to be received or counted", func() bool {
		dropped := c.Metric(`sflow_lost_datagrams_total{cause="socket"}`)
		return dropped > 0 && int(dropped+c.Metric("sflow_datagrams_total")-before) == len(flood)
	})
}
