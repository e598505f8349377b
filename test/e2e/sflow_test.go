package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/netsampler/goflow2/v2/decoders/sflow"

	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// sink keeps the datagrams that reach a socket.
type sink struct {
	conn      *net.UDPConn
	lock      sync.Mutex
	datagrams [][]byte
}

func newSink(t testing.TB, host string) *sink {
	t.Helper()
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(host)})
	if err != nil {
		t.Skipf("no socket on %s: %v", host, err)
	}
	testbed.Check(conn.SetReadBuffer(8 << 20))
	t.Cleanup(func() { _ = conn.Close() })
	s := &sink{conn: conn}
	go func() {
		for buffer := make([]byte, 65536); ; {
			n, err := conn.Read(buffer)
			if err != nil {
				return
			}
			s.lock.Lock()
			s.datagrams = append(s.datagrams, bytes.Clone(buffer[:n]))
			s.lock.Unlock()
		}
	}()
	return s
}

func (s *sink) address() string { return s.conn.LocalAddr().String() }

// received returns all that was sent before the call.
func (s *sink) received(t testing.TB) (datagrams [][]byte) {
	t.Helper()
	empty := func(datagram []byte) bool { return len(datagram) == 0 }
	s.lock.Lock()
	before := len(s.datagrams)
	s.lock.Unlock()
	testbed.Must(s.conn.WriteTo(nil, s.conn.LocalAddr()))
	eventually(t, "the last datagram", func() bool {
		s.lock.Lock()
		defer s.lock.Unlock()
		datagrams = slices.Clone(s.datagrams)
		return slices.ContainsFunc(datagrams[before:], empty)
	})
	return slices.DeleteFunc(datagrams, empty)
}

func readFrames(path string) (frames [][]byte) {
	file := testbed.Must(os.Open(path))
	defer file.Close()
	reader := testbed.Must(pcapgo.NewReader(file))
	for frame, _, err := reader.ReadPacketData(); err == nil; frame, _, err = reader.ReadPacketData() {
		frames = append(frames, frame)
	}
	return frames
}

// asCapture wraps datagrams in headers, for tshark.
func asCapture(t testing.TB, datagrams [][]byte, port layers.UDPPort) string {
	t.Helper()
	var out bytes.Buffer
	writer := pcapgo.NewWriter(&out)
	testbed.Check(writer.WriteFileHeader(65535, layers.LinkTypeRaw))
	for _, datagram := range datagrams {
		buffer, local := gopacket.NewSerializeBuffer(), net.IP{127, 0, 0, 1}
		testbed.Check(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true},
			&layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: local, DstIP: local},
			&layers.UDP{SrcPort: 40000, DstPort: port}, gopacket.Payload(datagram)))
		testbed.Check(writer.WritePacket(gopacket.CaptureInfo{CaptureLength: len(buffer.Bytes()), Length: len(buffer.Bytes())}, buffer.Bytes()))
	}
	path := filepath.Join(t.TempDir(), "datagrams.pcap")
	testbed.Check(os.WriteFile(path, out.Bytes(), 0o600))
	return path
}

type sflowStream struct {
	agent    netip.Addr
	flows    []sflow.FlowSample
	headers  []sflow.SampledHeader
	counters []sflow.IfCounters
}

// decodeSFlow has goflow2 decode one source's datagrams, and holds them to an agent's duties.
func decodeSFlow(t *testing.T, datagrams [][]byte) (s sflowStream) {
	t.Helper()
	for i, datagram := range datagrams {
		var p sflow.Packet
		if err := sflow.DecodeMessageVersion(bytes.NewBuffer(datagram), &p); err != nil || int(p.SequenceNumber) != i+1 || len(datagram) > 1400 {
			t.Fatalf("datagram %d has %d bytes and sequence %d: %v", i+1, len(datagram), p.SequenceNumber, err)
		}
		s.agent, _ = netip.AddrFromSlice(p.AgentIP)
		for _, sample := range p.Samples {
			switch sample := sample.(type) {
			case sflow.FlowSample:
				header, _ := sample.Records[0].Data.(sflow.SampledHeader)
				header.HeaderData = header.HeaderData[:header.OriginalLength]
				s.flows, s.headers = append(s.flows, sample), append(s.headers, header)
				if n := uint32(len(s.flows)); sample.Header.SampleSequenceNumber != n || sample.SamplePool != (n+sample.Drops)*sample.SamplingRate ||
					sample.Input == 0 || header.Protocol != 1 || header.Stripped != 4 {
					t.Fatalf("flow sample %d is %+v", n, sample)
				}
			case sflow.CounterSample:
				counters, _ := sample.Records[0].Data.(sflow.IfCounters)
				if s.counters = append(s.counters, counters); int(sample.Header.SampleSequenceNumber) != len(s.counters) {
					t.Fatalf("counter sample %d is %+v", len(s.counters), sample)
				}
			}
		}
	}
	return s
}

func TestDPDKToSFlow(t *testing.T) {
	t.Parallel()
	needDPDK(t)
	testbed.Need(t, "tshark")
	capture := testbed.Captures(t, "traffic/snabb")[0]
	first, second := newSink(t, "127.0.0.1"), newSink(t, "127.0.0.1")
	p := startAgent(t, "--input", "dpdk:0", "--eal", virtualEAL("net_pcap0,rx_pcap="+capture.Path),
		"--rate", "1", "--duration", "1s", "--sflow", first.address(), "--sflow", second.address())
	if result := p.agentResult(); int(result.Frames) != capture.Frames || result.Samples != result.Frames || result.Dropped != 0 {
		t.Errorf("the agent says %+v", result)
	}
	p.await("vector=" + testbed.Must(simd.Choose("auto")).String())

	datagrams, frames := first.received(t), readFrames(capture.Path)
	if !slices.EqualFunc(datagrams, second.received(t), bytes.Equal) {
		t.Error("the two destinations got different datagrams")
	}
	stream := decodeSFlow(t, datagrams)
	if !slices.EqualFunc(stream.headers, frames, func(h sflow.SampledHeader, frame []byte) bool {
		return int(h.FrameLength) == len(frame)+4 && bytes.Equal(h.HeaderData, frame[:min(len(frame), 128)])
	}) {
		t.Errorf("goflow2's %d samples are not the capture's %d frames", len(stream.headers), len(frames))
	}
	if last := stream.counters[len(stream.counters)-1]; int(last.IfInUcastPkts) != capture.Frames || int(last.IfInOctets) != capture.Bytes || last.IfPromiscuousMode != 1 {
		t.Errorf("the last counters are %+v", last)
	}

	// Without looking into the sampled frames, whatever tshark dislikes is ours.
	path := asCapture(t, datagrams, 6343)
	tshark := []string{"tshark", "-n", "-r", path, "-o", "sflow.enable_dissection:FALSE"}
	if complaints := run(t, append(tshark, "-Y", "_ws.expert || _ws.malformed || !sflow")...); complaints != "" {
		t.Errorf("tshark complains:\n%s", complaints)
	}
	lengths := strings.FieldsFunc(run(t, append(tshark, "-T", "fields", "-e", "sflow_245.header.frame_length")...), func(c rune) bool { return c == ',' || c == '\n' })
	if !slices.EqualFunc(lengths, frames, func(length string, frame []byte) bool { return length == fmt.Sprint(len(frame)+4) }) {
		t.Errorf("tshark's %d samples are not the capture's %d frames", len(lengths), len(frames))
	}
}

func TestSFlowFromAnIPv6Agent(t *testing.T) {
	t.Parallel()
	file := generate(t, packets(50_000), 128)[0]
	for host, flags := range map[string][]string{"::1": nil, "127.0.0.1": {"--agent-address", "::1"}} {
		collector := newSink(t, host)
		result := startAgent(t, append(flags, "--input", "pcap:"+file, "--rate", "10", "--header-bytes", "61", "--sflow", collector.address())...).agentResult()
		stream := decodeSFlow(t, collector.received(t))
		if stream.agent != netip.IPv6Loopback() || len(stream.flows) != int(result.Samples) || stream.flows[0].SamplingRate != 10 || len(stream.headers[0].HeaderData) != 61 {
			t.Errorf("agent %v sent %d of %d samples, the first %+v", stream.agent, len(stream.flows), result.Samples, stream.flows[0])
		}
	}
}
