package exports_test

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// totals are packets and bytes, scaled by the sampling rate.
type totals [2]int

// peer is someone else's collector, on a UDP port of loopback.
type peer struct {
	protocol string
	start    func(t *testing.T, port, directory string) *rig.Process
	read     func(t *testing.T, directory string) totals
}

func freeUDPPort(t testing.TB) string {
	conn := testbed.Must(new(net.ListenConfig).ListenPacket(t.Context(), "udp", "127.0.0.1:0"))
	defer conn.Close()
	return strings.TrimPrefix(conn.LocalAddr().String(), "127.0.0.1:")
}

func awaitUDPPort(t testing.TB, port string) {
	t.Helper()
	wanted := fmt.Sprintf("0100007F:%04X ", testbed.Must(strconv.Atoi(port)))
	rig.Eventually(t, "a socket on port "+port, func() bool { return strings.Contains(ownSockets(), wanted) })
}

// awaitRead waits until the socket on a port of loopback has no datagram left. sockets reads /proc/net/udp.
func awaitRead(t testing.TB, port string, sockets func() string) {
	t.Helper()
	empty := regexp.MustCompile(fmt.Sprintf(`: 0100007F:%04X \S+ \S+ \S+:00000000 `, testbed.Must(strconv.Atoi(port))))
	rig.Eventually(t, "port "+port+" to be read", func() bool { return empty.MatchString(sockets()) })
}

// ownSockets does not read /proc/net, which is the main thread's: a lab may have taken that.
func ownSockets() string { return string(testbed.Must(os.ReadFile("/proc/thread-self/net/udp"))) }

func goflow2(scheme string) peer {
	return peer{
		protocol: map[string]string{"sflow": "sflow", "netflow": "ipfix"}[scheme],
		start: func(t *testing.T, port, directory string) *rig.Process {
			return rig.Start(t, rig.Goflow2(t), "-listen", scheme+"://127.0.0.1:"+port+"?workers=1", "-addr", "", "-transport.file", directory+"/out")
		},
		read: func(_ *testing.T, directory string) (sum totals) {
			for line := range strings.Lines(string(testbed.Must(os.ReadFile(directory + "/out")))) {
				var flow struct {
					Packets, Bytes int
					Rate           int `json:"sampling_rate"`
				}
				testbed.Check(json.Unmarshal([]byte(line), &flow))
				sum = totals{sum[0] + flow.Packets*flow.Rate, sum[1] + flow.Bytes*flow.Rate}
			}
			return sum
		},
	}
}

func pmacct(protocol, daemon string) peer { return pmacctBy("proto", protocol, daemon) }

func pmacctBy(aggregate, protocol, daemon string) peer {
	return peer{
		protocol: protocol,
		start: func(t *testing.T, port, directory string) *rig.Process {
			testbed.Need(t, daemon)
			config := strings.NewReplacer("DAEMON", daemon, "PORT", port, "DIR", directory).Replace(
				"DAEMON_ip: 127.0.0.1\nDAEMON_port: PORT\nDAEMON_renormalize: true\nplugins: print\naggregate: " + aggregate + "\n" +
					"print_output: csv\nprint_output_file: DIR/out\nprint_output_file_append: true\nprint_refresh_time: 1\nplugin_pipe_size: 16000000\n")
			testbed.Check(os.WriteFile(directory+"/config", []byte(config), 0o600))
			p := rig.Start(t, daemon, "-f", directory+"/config")
			p.Await("waiting for")
			return p
		},
		read: func(_ *testing.T, directory string) (sum totals) {
			for line := range strings.Lines(string(testbed.Must(os.ReadFile(directory + "/out")))) {
				var row totals
				if _, err := fmt.Sscanf(line[strings.Index(line, ",")+1:], "%d,%d", &row[0], &row[1]); err == nil {
					sum = totals{sum[0] + row[0], sum[1] + row[1]}
				}
			}
			return sum
		},
	}
}

func nfdump(protocol, daemon string) peer {
	return peer{
		protocol: protocol,
		start: func(t *testing.T, port, directory string) *rig.Process {
			testbed.Need(t, daemon, "nfdump")
			return rig.Start(t, daemon, "-b", "127.0.0.1", "-p", port, "-w", directory, "-B", "4000000")
		},
		read: func(t *testing.T, directory string) (sum totals) {
			for _, file := range testbed.Must(filepath.Glob(directory + "/nfcapd.2*")) {
				_, statistics, _ := strings.Cut(rig.Run(t, "nfdump", "-r", file, "-I"), "\nPackets:")
				_, bytes, _ := strings.Cut(statistics, "\nBytes:")
				for i, text := range []string{statistics, bytes} {
					sum[i] += testbed.Must(strconv.Atoi(strings.Fields(text)[0]))
				}
			}
			return sum
		},
	}
}

func TestOtherCollectorsReportWhatTheAgentSent(t *testing.T) {
	t.Parallel()
	traffic := rig.Packets(100_000)
	traffic.VLAN = 0.3
	file := rig.Generate(t, traffic, 128)[0]
	for name, c := range map[string]peer{
		"goflow2 sFlow": goflow2("sflow"), "goflow2 IPFIX": goflow2("netflow"),
		"sfacctd": pmacct("sflow", "sfacctd"), "nfacctd": pmacct("ipfix", "nfacctd"),
		"sfcapd": nfdump("sflow", "sfcapd"), "nfcapd": nfdump("ipfix", "nfcapd"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			port, directory, witness := freeUDPPort(t), t.TempDir(), rig.NewSink(t, "127.0.0.1")
			p := c.start(t, port, directory)
			awaitUDPPort(t, port)
			result := rig.StartAgent(t, "--input", "pcap:"+file, "--rate", "50", "--replay-pace", "200",
				"--"+c.protocol, "127.0.0.1:"+port, "--sflow", witness.Address()).AgentResult()
			awaitRead(t, port, ownSockets)
			time.Sleep(time.Second) // none of them says when it has passed on what it has read
			testbed.Check(p.Signal(syscall.SIGINT))
			p.Status()

			// sFlow counts frames with their FCS, and IPFIX counts IP packets.
			want := totals{50 * int(result.Samples)}
			for _, header := range rig.DecodeSFlow(t, witness.Received(t)).Headers {
				length := int(header.FrameLength)
				if c.protocol == "ipfix" {
					length = ipLength(header.HeaderData)
				}
				want[1] += 50 * length
			}
			if got := c.read(t, directory); got != want || !rig.Near(float64(want[0]), traffic.Packets, 0.1) {
				t.Errorf("it reports %v, want %v:\n%s", got, want, p.Log.String())
			}
		})
	}
}

func ipLength(frame []byte) int {
	header := frame[14:]
	if frame[12] == 0x81 {
		header = header[4:]
	}
	if header[0]>>4 == 4 {
		return int(binary.BigEndian.Uint16(header[2:]))
	}
	return 40 + int(binary.BigEndian.Uint16(header[4:]))
}

// Sequence numbers count data records alone, also across templates and a table that overflows.
func TestTsharkFindsNoGapInIPFIX(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "tshark")
	collector, traffic := rig.NewSink(t, "127.0.0.1"), rig.SmallFrames(70_000, 70_000)
	rig.StartAgent(t, "--input", "pcap:"+rig.Generate(t, traffic, synth.MaxFrame)[0], "--rate", "1", "--ipfix-templates", "1s", "--ipfix", collector.Address()).Result()
	path := rig.AsCapture(t, collector.Received(t), 4739)
	if complaints := rig.Run(t, "tshark", "-n", "-r", path, "-Y", "_ws.expert || _ws.malformed || !cflow"); complaints != "" {
		t.Errorf("tshark complains:\n%s", complaints)
	}
	fields := rig.Run(t, "tshark", "-n", "-r", path, "-T", "fields", "-e", "cflow.sampling_interval", "-e", "cflow.packets")
	announcements, flows := strings.Count("\n"+fields, "\n1\t"), strings.Count(fields, "1")
	if announcements < 3 || flows-announcements != traffic.Packets {
		t.Errorf("%d announcements and %d flows", announcements, flows-announcements)
	}
}
