package e2e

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
	"github.com/sketchtap/sketchtap/test/testbed"
)

// mixed has IPv4, IPv6 and tagged frames, whole.
func mixed(t testing.TB, count int) (path string, frames [][]byte) {
	traffic := packets(count)
	traffic.VLAN, traffic.Scan = 0.4, 0.05
	path = generate(t, traffic, synth.MaxFrame)[0]
	return path, readFrames(path)
}

func liveInput(kind string, queues int) []string {
	if kind == "dpdk" {
		device := fmt.Sprintf("net_af_packet0,iface=tap,framecnt=32768,qpairs=%d", queues)
		return []string{"--input", "dpdk:0", "--eal", virtualEAL(device), "--queues", fmt.Sprint(queues)}
	}
	return []string{"--input", kind + ":tap", "--queues", fmt.Sprint(queues)}
}

func TestEveryInputSeesWhatTheFileHolds(t *testing.T) {
	needDPDK(t)
	path, frames := mixed(t, 20_000)
	for _, queues := range []int{1, 2} {
		l := newLab(t, queues)
		c := l.collector(t.TempDir())
		common := []string{"--collector", c.bus, "--slots", "2048", "--epoch", "200ms"}
		l.agent(append(common, "--name", "file", "--input", "pcap:"+path)...).result()
		for _, kind := range []string{"xdp", "packet", "dpdk"} {
			p := l.agent(slices.Concat(common, liveInput(kind, queues), []string{"--name", kind, "--metrics", "127.0.0.1:0"})...)
			l.send("wire", frames, 2*time.Millisecond)
			var metrics string
			eventually(t, kind+" to count every frame", func() bool {
				_, metrics = l.get(p.await(`url=(\S+)`)[1])
				return regexp.MustCompile(`agent_frames_total\S+ 20000\n`).MatchString(metrics)
			})
			if busy := regexp.MustCompile(`busy_seconds_total\S+ \d.*[1-9]`).FindAllString(metrics, -1); len(busy) != queues {
				t.Errorf("%s: not all %d workers were busy: %v", kind, queues, busy)
			}
			if result := p.stop().agentResult(); result.Frames != 20_000 || result.Dropped != 0 {
				t.Errorf("%s on %d queues: %+v", kind, queues, result)
			}
		}
		reports := storedReports(t, c.bus, nats.SetCustomDialer(l))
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
		"nic":    {{"--input", "dpdk:0", "--eal", virtualEAL("net_af_xdp0,iface=tap")}},
	} {
		for _, input := range inputs {
			queues := 2
			if cause == "nic" {
				needDPDK(t)
				queues = 1
			}
			l := newLab(t, queues)
			p := l.agent(append(input, "--metrics", "127.0.0.1:0")...)
			sent := l.send("wire", frames, 0)
			testbed.Check(p.Process.Signal(syscall.SIGSTOP))
			sent += l.send("wire", slices.Repeat(frames, 10), 0)
			testbed.Check(p.Process.Signal(syscall.SIGCONT))
			_, metrics := l.get(p.await(`url=(\S+)`)[1])
			result := p.stop().agentResult()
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
	needDPDK(t)
	jumbo := packets(500)
	jumbo.FrameSize = 9000 // chained mbufs
	east, _ := mixed(t, 20_000)
	west, out := generate(t, jumbo, synth.MaxFrame)[0], t.TempDir()
	device := func(n int, in string) string {
		return fmt.Sprintf("net_pcap%d,rx_pcap=%s,tx_pcap=%s/%[1]d.pcap", n, in, out)
	}
	c := startCollector(t, t.TempDir())
	result := startAgent(t, "--input", "dpdk:0", "--input", "dpdk:1", "--forward", "--duration", "1s", "--name", "bump", "--collector", c.bus,
		"--eal", virtualEAL(device(0, east), device(1, west))).agentResult()

	wireBytes := 0
	for in, sent := range map[string]string{east: "1.pcap", west: "0.pcap"} {
		if !slices.EqualFunc(readFrames(in), readFrames(filepath.Join(out, sent)), bytes.Equal) {
			t.Errorf("%s differs from what came in", sent)
		}
		wireBytes += len(slices.Concat(readFrames(in)...))
	}
	if totals := storedReports(t, c.bus)["bump"].Totals(); result.Frames != 20_500 || totals.Packets() != 20_500 || int(totals.Bytes) != wireBytes {
		t.Errorf("it measured %+v and %+v", result, totals)
	}
}

func TestXDPTakesJumboFrames(t *testing.T) {
	t.Parallel()
	jumbo := packets(5000)
	jumbo.FrameSize = 9018
	frames := readFrames(generate(t, jumbo, synth.MaxFrame)[0])
	for _, c := range []struct{ prepare, send, input, mode string }{
		{"ip link set tap mtu 9000", "wire", "xdp:tap", "native,copy"},
		{"ip link set lo mtu 9000", "lo", "xdp:lo", "generic,copy"},
	} {
		l := newLab(t, 1)
		l.run("ip link set wire mtu 9000")
		l.run(c.prepare)
		p := l.agent("--input", c.input, "--force")
		l.send(c.send, frames, 5*time.Millisecond)
		p.await("mode=" + c.mode)
		if result := p.stop().agentResult(); result.Frames != 5000 {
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
		l := newLab(t, 1)
		l.run("ip link set wire mtu 9000")
		l.run("ip link set tap mtu 9000")
		collector := l.sink()
		p := l.agent("--input", kind+":tap", "--rate", "1", "--sflow", collector.address())
		l.send("wire", frames, 0)
		eventually(t, "samples from an idle link", func() bool { return len(decodeSFlow(t, collector.received(t)).headers) == len(frames) })
		p.stop().result()
		for i, header := range decodeSFlow(t, collector.received(t)).headers {
			if frame := frames[i]; int(header.FrameLength) != len(frame)+4 || !bytes.Equal(header.HeaderData, frame[:min(len(frame), 128)]) {
				t.Errorf("%s: got %d bytes of %x, want %d of %x", kind, header.FrameLength-4, header.HeaderData, len(frame), frame)
			}
		}
	}
}

func TestPacketInputIsHarmlessAndCountsLoopbackOnce(t *testing.T) {
	t.Parallel()
	l := newLab(t, 1)
	host, p := l.sink(), l.agent("--input", "packet:lo", "--queues", "2")
	conn := testbed.Must(l.Dial("udp", host.address()))
	defer conn.Close()
	for range 100 {
		testbed.Must(conn.Write([]byte("hello")))
	}
	if result, arrived := p.stop().agentResult(), len(host.received(t)); result.Frames != 100 || arrived != 100 {
		t.Errorf("%d datagrams arrived, and the agent says %+v", arrived, result)
	}
}

func TestOffloadsAreWarnedAbout(t *testing.T) {
	t.Parallel()
	l := newLab(t, 1)
	if quiet := l.agent("--input", "packet:tap").stop(); quiet.result() == "" || strings.Contains(quiet.stderr.String(), "WARN") {
		t.Errorf("with offloads off it says %s", quiet.stderr.String())
	}
	l.run("ethtool -K tap gro on")
	l.agent("--input", "packet:tap").await(`WARN.*GRO.*ethtool -K tap gro off`)

	fix := regexp.MustCompile(`sudo (ethtool.*)`)
	l.run(fix.FindStringSubmatch(l.run(sketchtap + " doctor --input packet:tap"))[1])
	if again := l.run(sketchtap + " doctor --input packet:tap"); fix.MatchString(again) {
		t.Errorf("the doctor's command did not mend it:\n%s", again)
	}
}

func TestXDPLeavesTheHostAlone(t *testing.T) {
	t.Parallel()
	l := newLab(t, 1)
	for _, end := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		p := l.agent("--input", "xdp:tap")
		if state := l.run("ip -d link show tap"); !strings.Contains(state, "prog/xdp") || !strings.Contains(state, "promiscuity 1") {
			t.Fatalf("while it runs: %s", state)
		}
		expectOneLine(t, l.start(sketchtap, "agent", "--input", "xdp:tap"), 1, "already has an XDP program")
		testbed.Check(p.Process.Signal(end))
		p.status()
		eventually(t, "the interface to be as it was", func() bool {
			state := l.run("ip -d link show tap")
			return !strings.Contains(state, "xdp") && strings.Contains(state, "promiscuity 0")
		})
	}
	expectOneLine(t, l.start(sketchtap, "agent", "--input", "xdp:eth9"), 1, `no interface "eth9": there is only lo, tap, wire`)
	expectOneLine(t, l.start("setpriv", "--bounding-set=-all", sketchtap, "agent", "--input", "packet:tap"), 1, "CAP_NET_RAW")

	l.run("ip link add hub type bridge")
	l.run("ip link set tap master hub")
	l.run("ip address add 192.0.2.1/24 dev hub")
	expectOneLine(t, l.start(sketchtap, "agent", "--input", "xdp:tap"), 1, "hub has the address 192.0.2.1; use packet:tap")
	if doctor := l.start(sketchtap, "doctor", "--input", "xdp:tap"); doctor.status() != 1 {
		t.Errorf("the doctor finds nothing wrong:\n%s", doctor.stdout.String())
	}
	l.agent("--input", "xdp:tap", "--force").stop().result()
}

func TestAVanishedInterfaceEndsTheAgentAfterItsLastReport(t *testing.T) {
	t.Parallel()
	_, frames := mixed(t, 1000)
	for _, kind := range []string{"xdp", "packet"} {
		l := newLab(t, 1)
		c := l.collector(t.TempDir())
		p := l.agent("--input", kind+":tap", "--name", "a", "--epoch", "1h", "--collector", c.bus, "--metrics", "127.0.0.1:0")
		health := p.await(`url=(\S+)/metrics`)[1] + "/healthz"
		l.run("ip link set tap down")
		if status, body := l.get(health); status != http.StatusServiceUnavailable {
			t.Errorf("with the link down, the health is %d %s", status, body)
		}
		l.run("ip link set tap up")
		eventually(t, "health", func() bool { status, _ := l.get(health); return status == http.StatusOK })
		sent := l.send("wire", frames, 0)
		l.run("ip link delete tap")

		p.await("sketchtap: " + kind + ":tap: interface tap has disappeared\n")
		if frames := storedReports(t, c.bus, nats.SetCustomDialer(l))["a"].Totals().Frames; p.status() != 1 || int(frames) != sent || sent == 0 {
			t.Errorf("%s: status %d, with %d of %d frames reported", kind, p.status(), frames, sent)
		}
	}
}
