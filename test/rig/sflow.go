package rig

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/netsampler/goflow2/v2/decoders/sflow"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// Sink keeps the datagrams that reach a socket.
type Sink struct {
	conn      *net.UDPConn
	lock      sync.Mutex
	datagrams [][]byte
}

// NewSink listens on a free port of host.
func NewSink(t testing.TB, host string) *Sink {
	t.Helper()
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(host)})
	if err != nil {
		t.Skipf("no socket on %s: %v", host, err)
	}
	testbed.Check(conn.SetReadBuffer(8 << 20))
	t.Cleanup(func() { _ = conn.Close() })
	s := &Sink{conn: conn}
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

// Address is where to send datagrams.
func (s *Sink) Address() string { return s.conn.LocalAddr().String() }

// Received returns all that was sent before the call.
func (s *Sink) Received(t testing.TB) (datagrams [][]byte) {
	t.Helper()
	empty := func(datagram []byte) bool { return len(datagram) == 0 }
	s.lock.Lock()
	before := len(s.datagrams)
	s.lock.Unlock()
	testbed.Must(s.conn.WriteTo(nil, s.conn.LocalAddr()))
	Eventually(t, "the last datagram", func() bool {
		s.lock.Lock()
		defer s.lock.Unlock()
		datagrams = slices.Clone(s.datagrams)
		return slices.ContainsFunc(datagrams[before:], empty)
	})
	return slices.DeleteFunc(datagrams, empty)
}

// AsCapture wraps datagrams in headers, for tshark.
func AsCapture(t testing.TB, datagrams [][]byte, port layers.UDPPort) string {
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

// SFlowStream is what one source's datagrams hold.
type SFlowStream struct {
	Agent    netip.Addr
	Flows    []sflow.FlowSample
	Headers  []sflow.SampledHeader
	Counters []sflow.IfCounters
}

// DecodeSFlow has goflow2 decode one source's datagrams, and holds them to an agent's duties.
func DecodeSFlow(t *testing.T, datagrams [][]byte) (s SFlowStream) {
	t.Helper()
	for i, datagram := range datagrams {
		var p sflow.Packet
		if err := sflow.DecodeMessageVersion(bytes.NewBuffer(datagram), &p); err != nil || int(p.SequenceNumber) != i+1 || len(datagram) > 1400 {
			t.Fatalf("datagram %d has %d bytes and sequence %d: %v", i+1, len(datagram), p.SequenceNumber, err)
		}
		s.Agent, _ = netip.AddrFromSlice(p.AgentIP)
		for _, sample := range p.Samples {
			switch sample := sample.(type) {
			case sflow.FlowSample:
				header, _ := sample.Records[0].Data.(sflow.SampledHeader)
				header.HeaderData = header.HeaderData[:header.OriginalLength]
				s.Flows, s.Headers = append(s.Flows, sample), append(s.Headers, header)
				if n := uint32(len(s.Flows)); sample.Header.SampleSequenceNumber != n || sample.SamplePool-n*sample.SamplingRate > sample.Drops*sample.SamplingRate ||
					sample.Input == 0 || header.Protocol != 1 || header.Stripped != 4 {
					t.Fatalf("flow sample %d is %+v", n, sample)
				}
			case sflow.CounterSample:
				counters, _ := sample.Records[0].Data.(sflow.IfCounters)
				if s.Counters = append(s.Counters, counters); int(sample.Header.SampleSequenceNumber) != len(s.Counters) {
					t.Fatalf("counter sample %d is %+v", len(s.Counters), sample)
				}
			}
		}
	}
	return s
}

// ReadDatagrams has gopacket take the UDP payloads out of a capture.
func ReadDatagrams(path string) (datagrams [][]byte) {
	for _, frame := range ReadFrames(path) {
		datagrams = append(datagrams, gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Lazy).TransportLayer().LayerPayload())
	}
	return datagrams
}
