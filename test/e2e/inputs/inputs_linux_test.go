package inputs_test

import (
	"bytes"
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// mixed has IPv4, IPv6 and tagged frames, whole.
func mixed(t testing.TB, count int) (path string, frames [][]byte) {
	traffic := rig.Packets(count)
	traffic.VLAN, traffic.Scan = 0.4, 0.05
	path = rig.Generate(t, traffic, synth.MaxFrame)[0]
	return path, rig.ReadFrames(path)
}

func liveInput(kind string, queues int) []string {
	if kind == "dpdk" {
		device := fmt.Sprintf("net_af_packet0,iface=tap,framecnt=32768,qpairs=%d", queues)
		return []string{"--input", "dpdk:0", "--eal", rig.VirtualEAL(device), "--queues", fmt.Sprint(queues)}
	}
	return []string{"--input", kind + ":tap", "--queues", fmt.Sprint(queues)}
}

func TestEveryInputSeesWhatTheFileHolds(t *testing.T) {
	rig.NeedDPDK(t)
	path, frames := mixed(t, 20_000)
	for _, queues := range []int{1, 2} {
		l := rig.NewLab(t, queues)
		c := l.Collector(t.TempDir())
		common := []string{"--collector", c.Bus, "--slots", "2048", "--epoch", "200ms"}
		l.Agent(append(common, "--name", "file", "--input", "pcap:"+path)...).Result()
		for _, kind := range []string{"xdp", "packet", "dpdk"} {
			p := l.Agent(slices.Concat(common, liveInput(kind, queues), []string{"--name", kind, "--metrics", "127.0.0.1:0"})...)
			l.Send("wire", frames, 2*time.Millisecond)
			var metrics string
			rig.Eventually(t, kind+" to count every frame", func() bool {
				_, metrics = l.Get(p.Await(`url=(\S+)`)[1])
				return regexp.MustCompile(`agent_frames_total\S+ 20000\n`).MatchString(metrics)
			})
			if busy := regexp.MustCompile(`busy_seconds_total\S+ \d.*[1-9]`).FindAllString(metrics, -1); len(busy) != queues {
				t.Errorf("%s: not all %d workers were busy: %v", kind, queues, busy)
			}
			if result := p.Stop().AgentResult(); result.Frames != 20_000 || result.Dropped != 0 {
				t.Errorf("%s on %d queues: %+v", kind, queues, result)
			}
		}
		reports := rig.StoredReports(t, c.Bus, nats.SetCustomDialer(l))
		for name, r := range reports {
			if file := reports["file"]; len(reports) != 4 || r.Totals() != file.Totals() || !slices.Equal(testbed.Slots(r), testbed.Slots(file)) || len(testbed.Slots(r)) < 5000 {
				t.Errorf("%s on %d queues has %+v and %d slots; the file has %+v and %d", name, queues, r.Totals(), len(testbed.Slots(r)), file.Totals(), len(testbed.Slots(file)))
			}
		}
	}
}

func TestUnderOverloadEveryFrameIsMeasuredOrCounted(t *testing.T) {
	_, frames := mixed(t, 20_000)
	for cause, inputs := range map[string][][]string{
		"kernel": {liveInput("xdp", 2), liveInput("packet", 2)},
		"nic":    {{"--input", "dpdk:0", "--eal", rig.VirtualEAL("net_af_xdp0,iface=tap")}},
	} {
		for _, input := range inputs {
			queues := 2
			if cause == "nic" {
				rig.NeedDPDK(t)
				queues = 1
			}
			l := rig.NewLab(t, queues)
			p := l.Agent(append(input, "--metrics", "127.0.0.1:0")...)
			sent := l.Send("wire", frames, 0)
			testbed.Check(p.Signal(syscall.SIGSTOP))
			sent += l.Send("wire", slices.Repeat(frames, 10), 0)
			testbed.Check(p.Signal(syscall.SIGCONT))
			_, metrics := l.Get(p.Await(`url=(\S+)`)[1])
			result := p.Stop().AgentResult()
			if int(result.Frames+result.Dropped) != sent || result.Dropped == 0 {
				t.Errorf("%s: %d sent, and %+v", input[1], sent, result)
			}
			if want := fmt.Sprintf(`dropped_total{cause=%q,input=%q} %d`, cause, input[1], result.Dropped); !strings.Contains(metrics, want) {
				t.Errorf("the metrics lack %s", want)
			}
		}
	}
}

func TestForwardingChangesNoByte(t *testing.T) {
	t.Parallel()
	rig.NeedDPDK(t)
	jumbo := rig.Packets(500)
	jumbo.FrameSize = 9000 // chained mbufs
	east, _ := mixed(t, 20_000)
	west, out := rig.Generate(t, jumbo, synth.MaxFrame)[0], t.TempDir()
	device := func(n int, in string) string {
		return fmt.Sprintf("net_pcap%d,rx_pcap=%s,tx_pcap=%s/%[1]d.pcap", n, in, out)
	}
	c := rig.StartCollector(t, t.TempDir())
	result := rig.StartAgent(t, "--input", "dpdk:0", "--input", "dpdk:1", "--forward", "--metrics", "127.0.0.1:0", "--name", "bump", "--collector", c.Bus,
		"--eal", rig.VirtualEAL(device(0, east), device(1, west))).StopAfter(20_500).AgentResult()

	wireBytes := 0
	for in, sent := range map[string]string{east: "1.pcap", west: "0.pcap"} {
		if !slices.EqualFunc(rig.ReadFrames(in), rig.ReadFrames(filepath.Join(out, sent)), bytes.Equal) {
			t.Errorf("%s differs from what came in", sent)
		}
		wireBytes += len(slices.Concat(rig.ReadFrames(in)...))
	}
	if totals := rig.StoredReports(t, c.Bus)["bump"].Totals(); result.Frames != 20_500 || totals.Packets() != 20_500 || int(totals.Bytes) != wireBytes {
		t.Errorf("it measured %+v and %+v", result, totals)
	}
}

func TestXDPTakesJumboFrames(t *testing.T) {
	t.Parallel()
	jumbo := rig.Packets(5000)
	jumbo.FrameSize = 9018
	frames := rig.ReadFrames(rig.Generate(t, jumbo, synth.MaxFrame)[0])
	for _, c := range []struct{ prepare, send, input, mode string }{
		{"ip link set tap mtu 9000", "wire", "xdp:tap", "native,copy"},
		{"ip link set lo mtu 9000", "lo", "xdp:lo", "generic,copy"},
	} {
		l := rig.NewLab(t, 1)
		l.Run("ip link set wire mtu 9000")
		l.Run(c.prepare)
		p := l.Agent("--input", c.input, "--force")
		l.Send(c.send, frames, 5*time.Millisecond)
		p.Await("mode=" + c.mode)
		if result := p.Stop().AgentResult(); result.Frames != 5000 {
			t.Errorf("%s: %+v", c.input, result)
		}
	}
}

func TestSampledFramesAreAsOnTheWire(t *testing.T) {
	t.Parallel()
	_, frames := mixed(t, 50)
	tagged := func(tag ...byte) []byte { return slices.Concat(frames[0][:12], tag, frames[0][12:60]) }
	frames = append(frames, tagged(0x81, 0, 0, 0), tagged(0x88, 0xA8, 0xE0, 5, 0x81, 0, 0, 7), slices.Concat(frames[0][:60], make([]byte, 8900)))
	for _, kind := range []string{"packet", "xdp"} {
		l := rig.NewLab(t, 1)
		l.Run("ip link set wire mtu 9000")
		l.Run("ip link set tap mtu 9000")
		collector := l.Sink()
		p := l.Agent("--input", kind+":tap", "--rate", "1", "--sflow", collector.Address())
		l.Send("wire", frames, 0)
		rig.Eventually(t, "samples from an idle link", func() bool { return len(rig.DecodeSFlow(t, collector.Received(t)).Headers) == len(frames) })
		p.Stop().Result()
		for i, header := range rig.DecodeSFlow(t, collector.Received(t)).Headers {
			if frame := frames[i]; int(header.FrameLength) != len(frame)+4 || !bytes.Equal(header.HeaderData, frame[:min(len(frame), 128)]) {
				t.Errorf("%s: got %d bytes of %x, want %d of %x", kind, header.FrameLength-4, header.HeaderData, len(frame), frame)
			}
		}
	}
}

func TestPacketInputIsHarmlessAndCountsLoopbackOnce(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, 1)
	host, p := l.Sink(), l.Agent("--input", "packet:lo", "--queues", "2")
	conn := testbed.Must(l.Dial("udp", host.Address()))
	defer conn.Close()
	for range 100 {
		testbed.Must(conn.Write([]byte("hello")))
	}
	if result, arrived := p.Stop().AgentResult(), len(host.Received(t)); result.Frames != 100 || arrived != 100 {
		t.Errorf("%d datagrams arrived, and the agent says %+v", arrived, result)
	}
}

func TestOffloadsAreWarnedAbout(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, 1)
	if quiet := l.Agent("--input", "packet:tap").Stop(); quiet.Result() == "" || strings.Contains(quiet.Log.String(), "WARN") {
		t.Errorf("with offloads off it says %s", quiet.Log.String())
	}
	l.Run("ethtool -K tap gro on")
	l.Agent("--input", "packet:tap").Await(`WARN.*GRO.*ethtool -K tap gro off`)

	fix := regexp.MustCompile(`sudo (ethtool.*)`)
	l.Run(fix.FindStringSubmatch(l.Run(rig.Program + " doctor --input packet:tap"))[1])
	if again := l.Run(rig.Program + " doctor --input packet:tap"); fix.MatchString(again) {
		t.Errorf("the doctor's command did not mend it:\n%s", again)
	}
}

func TestXDPLeavesTheHostAlone(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, 1)
	for _, end := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		p := l.Agent("--input", "xdp:tap")
		if state := l.Run("ip -d link show tap"); !strings.Contains(state, "prog/xdp") || !strings.Contains(state, "promiscuity 1") {
			t.Fatalf("while it runs: %s", state)
		}
		rig.ExpectOneLine(t, l.Start(rig.Program, "agent", "--input", "xdp:tap"), 1, "already has an XDP program")
		testbed.Check(p.Signal(end))
		p.Status()
		rig.Eventually(t, "the interface to be as it was", func() bool {
			state := l.Run("ip -d link show tap")
			return !strings.Contains(state, "xdp") && strings.Contains(state, "promiscuity 0")
		})
	}
	rig.ExpectOneLine(t, l.Start(rig.Program, "agent", "--input", "xdp:eth9"), 1, `no interface "eth9": there is only lo, tap, wire`)
	rig.ExpectOneLine(t, l.Start("setpriv", "--bounding-set=-all", rig.Program, "agent", "--input", "packet:tap"), 1, "CAP_NET_RAW")

	l.Run("ip link add hub type bridge")
	l.Run("ip link set tap master hub")
	l.Run("ip address add 192.0.2.1/24 dev hub")
	rig.ExpectOneLine(t, l.Start(rig.Program, "agent", "--input", "xdp:tap"), 1, "hub has the address 192.0.2.1; use packet:tap")
	if doctor := l.Start(rig.Program, "doctor", "--input", "xdp:tap"); doctor.Status() != 1 {
		t.Errorf("the doctor finds nothing wrong:\n%s", doctor.Out.String())
	}
	l.Agent("--input", "xdp:tap", "--force").Stop().Result()
}

func TestAVanishedInterfaceEndsTheAgentAfterItsLastReport(t *testing.T) {
	t.Parallel()
	_, frames := mixed(t, 1000)
	for _, kind := range []string{"xdp", "packet"} {
		l := rig.NewLab(t, 1)
		c := l.Collector(t.TempDir())
		p := l.Agent("--input", kind+":tap", "--name", "a", "--epoch", "1h", "--collector", c.Bus, "--metrics", "127.0.0.1:0")
		health := p.Await(`url=(\S+)/metrics`)[1] + "/healthz"
		l.Run("ip link set tap down")
		if status, body := l.Get(health); status != http.StatusServiceUnavailable {
			t.Errorf("with the link down, the health is %d %s", status, body)
		}
		l.Run("ip link set tap up")
		rig.Eventually(t, "health", func() bool { status, _ := l.Get(health); return status == http.StatusOK })
		sent := l.Send("wire", frames, 0)
		l.Run("ip link delete tap")

		p.Await("sketchtap: " + kind + ":tap: interface tap has disappeared\n")
		if frames := rig.StoredReports(t, c.Bus, nats.SetCustomDialer(l))["a"].Totals().Frames; p.Status() != 1 || int(frames) != sent || sent == 0 {
			t.Errorf("%s: status %d, with %d of %d frames reported", kind, p.Status(), frames, sent)
		}
	}
}
