package inputs_test

import (
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAnalyzeCountsAsTsharkDoes(t *testing.T) {
	rig.Background(t)
	for _, capture := range testbed.Captures(t, "") {
		if capture.Name == "forms/ipv4-options-assorted.pcap" {
			// For two source-routed packets tshark takes the route's last hop for the destination.
			// Our flow has the header's, which they share with another.
			capture.Flows--
		}
		exact := rig.Ask[query.Summary](t, "analyze", "--exact", capture.Path)
		got := [4]int{int(exact.Frames), int(exact.Bytes), int(exact.Packets.Value), int(exact.Flows.Value)}
		if want := [4]int{capture.Frames, capture.Bytes, capture.Packets, capture.Flows}; got != want {
			t.Errorf("%s: frames, bytes, packets and flows are %v, want %v", capture.Name, got, want)
		}
		sketched := rig.Ask[query.Summary](t, "analyze", capture.Path)
		if !rig.Near(sketched.Flows.Value, got[3], 0.03) || sketched.Packets.Value != exact.Packets.Value || sketched.Bytes != exact.Bytes {
			t.Errorf("%s: sketched flows %+v and packets %+v", capture.Name, sketched.Flows, sketched.Packets)
		}
		if notes := strings.Join(sketched.Notes, ""); sketched.Packets != exact.Packets && !strings.Contains(notes, "come twice") && !strings.Contains(notes, "offloads") {
			t.Errorf("%s: packets are %+v, and no note says why", capture.Name, sketched.Packets)
		}

	}
}

func TestDecapFindsTsharksInnermostHeaders(t *testing.T) {
	rig.Background(t)
	testbed.Need(t, "tshark")
	type pdml struct {
		Packets []struct {
			Protocols []struct {
				Name   string `xml:"name,attr"`
				Fields []struct {
					Name  string `xml:"name,attr"`
					Value string `xml:"show,attr"`
				} `xml:"field"`
			} `xml:"proto"`
		} `xml:"packet"`
	}
	for _, prefix := range []string{"vxlan", "geneve", "gre", "erspan", "gtpu", "ipip"} {
		for _, capture := range testbed.Captures(t, "forms/"+prefix) {
			var decoded pdml
			testbed.Check(xml.Unmarshal([]byte(rig.Run(t, "tshark", "-n", "-r", capture.Path, "-T", "pdml")), &decoded))
			want, got := map[string]int{}, map[string]int{}
			for _, frame := range decoded.Packets {
				var flow [5]string // headers that an ICMP error quotes are nested deeper, and so not seen
				for _, protocol := range frame.Protocols {
					if protocol.Name == "ip" || protocol.Name == "ipv6" {
						flow = [5]string{3: "0", 4: "0"}
					}
					for _, field := range protocol.Fields {
						if i, wanted := flowFields[field.Name]; wanted {
							flow[i] = field.Value
						}
					}
				}
				if flow[0] != "" {
					want[strings.Join(flow[:], " ")]++
				}
			}
			for _, f := range rig.Ask[query.Summary](t, "analyze", "--decap", "--exact", "--top", "1000", capture.Path).Top {
				got[fmt.Sprintf("%s %s %d %d %d", f.Src, f.Dst, f.Proto, f.SrcPort, f.DstPort)] = int(f.Packets.Value)
			}
			if !maps.Equal(got, want) || len(want) == 0 {
				t.Errorf("%s:\ngot  %v\nwant %v", capture.Name, got, want)
			}
		}
	}
}

var flowFields = map[string]int{
	"ip.src": 0, "ipv6.src": 0, "ip.dst": 1, "ipv6.dst": 1, "ip.proto": 2, "ipv6.nxt": 2,
	"tcp.srcport": 3, "udp.srcport": 3, "tcp.dstport": 4, "udp.dstport": 4,
}

func TestPipesAndCompressionChangeNothing(t *testing.T) {
	rig.Background(t)
	testbed.Need(t, "tcpdump", "zstd", "editcap")
	file := rig.Generate(t, rig.Packets(100_000), 128)[0]
	want := rig.Run(t, rig.Program, "analyze", file)
	for _, command := range []string{
		`tcpdump -r "$1" -w - | "$0" analyze -`,
		`"$0" analyze - <"$1"`,
		`gzip -1 <"$1" >"$1.gz" && "$0" analyze "$1.gz"`,
		`zstd -q "$1" && "$0" analyze "$1.zst"`,
		`editcap -F pcapng "$1" - | zstd | "$0" analyze -`,
		`editcap -F modpcap "$1" "$1.old" && "$0" analyze "$1.old"`,
	} {
		if got := rig.Run(t, "sh", "-c", command, rig.Program, file); sketched(got) != sketched(want) {
			t.Errorf("%s gives\n%s\nwant\n%s", command, got, want)
		}
	}
}

// sketched is the totals and the spreaders. The sampler's draws depend on where bursts end.
func sketched(summary string) string {
	sections := strings.Split(summary, "\n\n")
	return sections[0] + sections[2]
}

func TestInterruptingAPipeGivesTheResultsSoFar(t *testing.T) {
	t.Parallel()
	pipe := filepath.Join(t.TempDir(), "pipe")
	testbed.Check(syscall.Mkfifo(pipe, 0o600))
	p := rig.Start(t, rig.Program, "analyze", "--format", "json", pipe)
	writer := testbed.Must(os.OpenFile(pipe, os.O_WRONLY, 0))
	defer writer.Close()
	testbed.Check(rig.Packets(50_000).Write([]io.Writer{writer}, 128))
	if summary := rig.Decode[query.Summary](t, p.Stop().Result()); summary.Frames < 40_000 {
		t.Errorf("only %d frames", summary.Frames)
	}
}

func TestDamagedFilesGiveWhatTheyHave(t *testing.T) {
	t.Parallel()
	path := rig.Generate(t, rig.SmallFrames(1000, 10), 64)[0]
	const lastRecord = 24 + 999*(16+60)
	whole := testbed.Must(os.ReadFile(path))
	huge := slices.Concat(whole[:lastRecord+8], []byte{0, 0, 0, 0xF0}, whole[lastRecord+12:])
	for _, c := range []struct {
		data    []byte
		status  int
		message string
	}{
		{whole[:len(whole)-7], 0, fmt.Sprint("WARN.*cut off in the record at offset ", lastRecord)},
		{huge, 1, fmt.Sprintf("at offset %d: a record claims 4026531840 bytes", lastRecord)},
	} {
		testbed.Check(os.WriteFile(path, c.data, 0o600))
		p := rig.Start(t, rig.Program, "analyze", "--format", "json", path)
		p.Await(c.message)
		if p.Status() != c.status || rig.Decode[query.Summary](t, p.Out.String()).Frames != 999 {
			t.Errorf("status %d and %s", p.Status(), p.Out.String())
		}
	}
}

func TestOtherLinksReachSFlowAsEthernet(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"raw-ip", "sll2", "gzip-sll", "null-loopback"} {
		for _, capture := range testbed.Captures(t, "forms/"+name) {
			collector, got, want := rig.NewSink(t, "127.0.0.1"), map[string]int{}, map[string]int{}
			rig.StartAgent(t, "--input", "pcap:"+capture.Path, "--rate", "1", "--sflow", collector.Address()).Result()
			for _, header := range rig.DecodeSFlow(t, collector.Received(t)).Headers {
				if ip := gopacket.NewPacket(header.HeaderData, layers.LayerTypeEthernet, gopacket.Lazy).NetworkLayer(); ip != nil {
					got[ip.NetworkFlow().String()]++
				}
			}
			for _, f := range rig.Ask[query.Summary](t, "analyze", "--exact", "--key", "pair", "--top", "1000", capture.Path).Top {
				want[f.Src+"->"+f.Dst] = int(f.Packets.Value)
			}
			if !maps.Equal(got, want) || len(want) == 0 {
				t.Errorf("%s:\ngot  %v\nwant %v", capture.Name, got, want)
			}
		}
	}
}

func TestSeveralInputsAreTapsOfOneNetwork(t *testing.T) {
	t.Parallel()
	traffic := rig.Packets(200_000)
	traffic.Taps = 2
	captures, c := rig.Generate(t, traffic, 96), rig.StartCollector(t, t.TempDir())
	config := filepath.Join(t.TempDir(), "agent.yaml")
	testbed.Check(os.WriteFile(config, fmt.Appendf(nil, "input:\n  - pcap:%s\n  - pcap:%s\ncollector: %s\n", captures[0], captures[1], c.Bus), 0o600))
	rig.Run(t, rig.Program, "agent", "--config", config, "--check")
	testbed.Check(os.WriteFile(config, []byte(rig.Run(t, rig.Program, "agent", "--config", config, "--dump")), 0o600))
	frames := rig.StartAgent(t, "--config", config).AgentResult().Frames
	if summary := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL); summary.Frames != frames || frames < 250_000 || !rig.Near(summary.Packets.Value, 200_000, 0.02) {
		t.Errorf("%d frames give %+v", frames, summary.Packets)
	}
}
