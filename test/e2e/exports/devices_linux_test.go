package exports_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// recent is whole frames of the last half minute, with the totals of their IP packets and of the frames.
func recent(t *testing.T, count int) (file string, packets, frames totals) {
	traffic := rig.Packets(count)
	traffic.Start, traffic.Duration, traffic.IPv6, traffic.Flows = time.Now().Add(-time.Minute), 30*time.Second, 0, 300
	file = rig.Generate(t, traffic, synth.MaxFrame)[0]
	for _, frame := range rig.ReadFrames(file) {
		packets, frames = totals{packets[0] + 1, packets[1] + ipLength(frame)}, totals{frames[0] + 1, frames[1] + len(frame) + 4}
	}
	return file, packets, frames
}

func awaitTotals(t *testing.T, ask func() query.Summary, want totals) (summary query.Summary) {
	t.Helper()
	for deadline := time.Now().Add(rig.Patience / 2); int(summary.Frames) < want[0] && time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		summary = ask()
	}
	if got := (totals{int(summary.Frames), int(summary.Bytes)}); got != want || strings.Contains(fmt.Sprint(summary.Notes), "lost") {
		t.Errorf("the collector has %v, want %v: %q", got, want, summary.Notes)
	}
	return summary
}

func TestProbesExportsGiveTheTotalsThatWereSent(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "softflowd", "pmacctd")
	file, packets, _ := recent(t, 3000)
	largest := rig.Ask[query.Summary](t, "analyze", "--exact", file).Top[0]
	softflowd := func(flags ...string) func(*testing.T, rig.Collector) {
		return func(t *testing.T, c rig.Collector) {
			rig.Run(t, append([]string{"softflowd", "-d", "-r", file, "-n", c.NetFlowAddress(), "-c", "none", "-p", filepath.Join(t.TempDir(), "pid")}, flags...)...)
		}
	}
	pmacctd := func(settings string) func(*testing.T, rig.Collector) {
		return func(t *testing.T, c rig.Collector) {
			config := filepath.Join(t.TempDir(), "config")
			testbed.Check(os.WriteFile(config, fmt.Appendf(nil, "pcap_savefile: %s\npcap_savefile_delay: 1\nplugin_pipe_size: 16000000\nnfprobe_receiver: %s\nsfprobe_receiver: %s\n%s\n",
				file, c.NetFlowAddress(), c.SFlowAddress(), settings), 0o600))
			rig.Start(t, "pmacctd", "-f", config)
		}
	}
	const nfprobe = "plugins: nfprobe\naggregate: src_host, dst_host, src_port, dst_port, proto\nnfprobe_version: "
	for name, send := range map[string]func(*testing.T, rig.Collector){
		"softflowd 5": softflowd("-v", "5"), "softflowd 9": softflowd("-v", "9"), "softflowd 10": softflowd("-v", "10"), "softflowd biflow": softflowd("-v", "10", "-b", "-A", "micro"),
		"nfprobe 5": pmacctd(nfprobe + "5"), "nfprobe 9": pmacctd(nfprobe + "9"), "nfprobe 10": pmacctd(nfprobe + "10"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := rig.StartCollector(t, t.TempDir(), "--netflow-listen", "127.0.0.1:0", "--sflow-listen", "127.0.0.1:0")
			send(t, c)
			summary := awaitTotals(t, func() query.Summary { return rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL) }, packets)
			if top := append(summary.Top, sum.Flow{})[0]; top.FlowKey != largest.FlowKey || top.Packets != largest.Packets || top.Source != "netflow" || !strings.Contains(summary.Notes[0], "not de-duplicated") {
				t.Errorf("the largest flow is %+v, want %+v; %q", top, largest, summary.Notes)
			}
		})
	}
	t.Run("sfprobe", func(t *testing.T) {
		t.Parallel()
		c := rig.StartCollector(t, t.TempDir(), "--netflow-listen", "127.0.0.1:0", "--sflow-listen", "127.0.0.1:0")
		pmacctd("plugins: sfprobe\nsampling_rate: 1")(t, c)
		const keptBack = 10 // it never sends its last datagram
		var summary query.Summary
		rig.Eventually(t, "the samples", func() bool {
			summary = rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
			return int(summary.Frames) >= packets[0]-keptBack
		})
		if sent := rig.ReadFrames(file)[:summary.Frames]; int(summary.Bytes) != len(slices.Concat(sent...))+4*len(sent) {
			t.Errorf("%d frames have %d bytes", summary.Frames, summary.Bytes)
		}
	})
	for _, version := range []string{"5", "9", "10"} {
		t.Run("softflowd "+version+", sampled", func(t *testing.T) {
			t.Parallel()
			c := rig.StartCollector(t, t.TempDir(), "--netflow-listen", "127.0.0.1:0")
			softflowd("-v", version, "-s", "10")(t, c)
			var got interval.Estimate
			rig.Eventually(t, "the scaled packets", func() bool {
				got = rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL).Packets
				return got.Value == 3000
			})
			if got.Low == got.High {
				t.Errorf("a sampled total is given as exact: %+v", got)
			}
		})
	}
}

func TestOpenVSwitchsSFlowGivesTheTotalsAndItsPortsRates(t *testing.T) {
	t.Parallel()
	root := os.Getenv("SKETCHTAP_TEST_OVS")
	if root == "" {
		testbed.Unavailable(t, "Open vSwitch")
	}
	testbed.Need(t, "ovsdb-server")
	file, _, frames := recent(t, 2000)
	l, run := rig.NewLab(t, 1), testbed.Must(os.MkdirTemp(filepath.Dir(rig.Program), "")) // a socket's path must be short
	c := rig.AwaitCollector(l.Start(rig.CollectorCommand(t.TempDir(), "--sflow-listen", "127.0.0.1:0")...))
	ovs := func(command string) *rig.Process {
		return l.Start(append([]string{"env", "OVS_RUNDIR=" + run, "OVS_DBDIR=" + run, "OVS_SYSCONFDIR=" + run}, strings.Fields(command)...)...)
	}
	vsctl := root + "/usr/bin/ovs-vsctl --retry --timeout 30 "
	ovs("ovsdb-tool create " + run + "/conf.db " + root + "/usr/share/openvswitch/vswitch.ovsschema").Result()
	ovs("ovsdb-server " + run + "/conf.db --remote=punix:" + run + "/db.sock")
	ovs(vsctl + "--no-wait init").Result()
	ovs(root + "/usr/lib/openvswitch-switch/ovs-vswitchd --disable-system")
	ovs(vsctl + "add-br hub -- set bridge hub datapath_type=netdev -- add-port hub tap -- --id=@s create sflow agent=127.0.0.1 sampling=1 polling=1 header=128 " +
		`targets="` + c.SFlowAddress() + `" -- set bridge hub sflow=@s`).Result()

	ask := func() (port estimate.InterfaceRates) {
		answer := rig.Decode[query.Interfaces](t, l.Run(rig.Program+" query interfaces --format json --url "+c.URL))
		for _, i := range answer.Interfaces {
			if fmt.Sprintln(i.Index) == l.Run("cat /sys/class/net/tap/ifindex") {
				port = i
			}
		}
		return port
	}
	rig.Eventually(t, "the idle port's counters", func() bool { return ask().Seconds > 0 })
	for chunk := range slices.Chunk(rig.ReadFrames(file), 20) {
		l.Send("wire", chunk, 10*time.Millisecond)
	}
	awaitTotals(t, func() query.Summary { return l.Summary(c) }, frames)
	rig.Eventually(t, "counters that add up to the frames", func() bool {
		port := ask()
		return rig.Near(*port.In.Packets*port.Seconds, frames[0], 0.001) && rig.Near(*port.In.Bits*port.Seconds/8, frames[1]-4*frames[0], 0.001)
	})
}

func TestADeviceThatCannotBeReadIsNamed(t *testing.T) {
	t.Parallel()
	c := rig.StartCollector(t, t.TempDir(), "--sflow-listen", "127.0.0.1:0")
	c.SendSFlow([][]byte{append([]byte{0, 9}, make([]byte, 30)...)})
	c.Await(`from=127.0.0.1 .*NetFlow version 9`)
	if taps := rig.Ask[query.Agents](t, "query", "agents", "--url", c.URL).Agents; len(taps) != 1 || taps[0].Agent != "127.0.0.1" || !slices.Contains(taps[0].Findings, "unreadable") {
		t.Errorf("the agents are %+v", taps)
	}
}

func TestCancelledQueriesLoseNoSamples(t *testing.T) {
	t.Parallel()
	file, _, frames := recent(t, 3000)
	c := rig.StartCollector(t, t.TempDir(), "--sflow-listen", "127.0.0.1:0")
	p := rig.StartAgent(t, "--input", file, "--rate", "1", "--replay-pace", "500", "--sflow", c.SFlowAddress())
	for i := 0; !strings.Contains(p.Out.String(), "frames"); i++ {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(100+i%20*50)*time.Microsecond)
		if response, err := http.DefaultClient.Do(testbed.Must(http.NewRequestWithContext(ctx, http.MethodGet, c.URL+"/api/v1/agents", nil))); err == nil {
			response.Body.Close()
		}
		cancel()
		time.Sleep(10 * time.Millisecond)
	}
	awaitTotals(t, func() query.Summary { return rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL) }, frames)
}

func TestAFloodOfTemplatesIsRefusedInLittleMemory(t *testing.T) {
	t.Parallel()
	c := rig.AwaitCollector(rig.Start(t, append([]string{"prlimit", "--data=600000000"}, rig.CollectorCommand(t.TempDir(), "--netflow-listen", "127.0.0.1:0")...)...))
	const fields, perDatagram = 500, 30
	var flood [][]byte
	for i := range 40 {
		words := []uint16{10, 20 + perDatagram*(4+4*fields), 0, 0, 0, 0, 0, uint16(i), 2, 4 + perDatagram*(4+4*fields)}
		for id := range uint16(perDatagram) {
			words = append(append(words, 256+id, fields), slices.Repeat([]uint16{10, 4}, fields)...)
		}
		flood = append(flood, testbed.Must(binary.Append(nil, binary.BigEndian, words)))
	}
	for range 300 { // each time from another port: 700 MB of templates
		rig.SendUDP(t, c.NetFlowAddress(), flood)
		time.Sleep(2 * time.Millisecond)
	}
	if refused := c.Metric("netflow_refused_templates_total"); refused <= 0 {
		t.Errorf("%v templates were refused", refused)
	}
}
