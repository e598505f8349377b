package exports_test

import (
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// flowV5 is a record of NetFlow version 5.
type flowV5 struct {
	Src, Dst, NextHop           [4]byte
	Input, Output               uint16
	Packets, Bytes, First, Last uint32
	SrcPort, DstPort            uint16
	_, Flags, Proto, TOS        uint8
	_                           [8]byte
}

const uptimeMillis = 3_600_000

// exportV5 waits for the collector every few datagrams, so that its socket drops none.
func exportV5(t *testing.T, c rig.Collector, now time.Time, flows []flowV5) {
	const version, perDatagram, burst, unsampled = 5, 30, 50, 1
	conn := testbed.Must(new(net.Dialer).DialContext(t.Context(), "udp", c.NetFlowAddress()))
	defer conn.Close()
	sent := 0
	for some := range slices.Chunk(flows, perDatagram*burst) {
		for records := range slices.Chunk(some, perDatagram) {
			header := []uint32{version<<16 | uint32(len(records)), uptimeMillis, uint32(now.Unix()), 0, uint32(sent), unsampled}
			datagram := testbed.Must(binary.Append(nil, binary.BigEndian, header))
			testbed.Must(conn.Write(testbed.Must(binary.Append(datagram, binary.BigEndian, records))))
			sent += len(records)
		}
		rig.Eventually(t, "the records to arrive", func() bool { return c.Metric("netflow_records_total") == float64(sent) })
	}
}

func TestUnsampledNetFlowIsExactHoweverManyItsFlows(t *testing.T) {
	t.Parallel()
	const hosts, flowsEach, packetsEach = 15_000, 4, 10
	const ended = uptimeMillis - 5000
	var flows []flowV5
	var packets, bytes float64
	bytesOf := map[string]float64{}
	for i := range hosts * flowsEach {
		host := i % hosts
		f := flowV5{
			Src: [4]byte{198, 51, 100, 1}, Dst: [4]byte{10, 0, byte(host >> 8), byte(host)}, Proto: 17, SrcPort: uint16(i), DstPort: 5000,
			Packets: packetsEach, Bytes: uint32(1000 + i%997), First: ended, Last: ended,
		}
		if host%1000 == 999 { // more digits than a float32 has
			f.Packets, f.Bytes = 1_000_003, 1_400_000_001+uint32(i)
		}
		flows = append(flows, f)
		packets, bytes = packets+float64(f.Packets), bytes+float64(f.Bytes)
		bytesOf[net.IP(f.Dst[:]).String()] += float64(f.Bytes)
	}
	c := rig.StartCollector(t, t.TempDir(), "--netflow-listen", "127.0.0.1:0")
	exportV5(t, c, time.Now(), flows)

	all := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
	if all.Packets != interval.Exactly(packets) || all.DeduplicatedBytes != interval.Exactly(bytes) || all.Flows != interval.Exactly(hosts*flowsEach) {
		t.Errorf("there are %+v packets, %+v bytes and %+v flows, want %v, %v and %d: %q", all.Packets, all.DeduplicatedBytes, all.Flows, packets, bytes, len(flows), all.Notes)
	}
	top := rig.Ask[query.Top](t, "query", "top", "--group", "dst", "--top", fmt.Sprint(2*hosts), "--url", c.URL)
	if len(top.Top) != hosts || *top.Unseen != 0 {
		t.Errorf("%d hosts are listed, and %v packets may be unseen", len(top.Top), *top.Unseen)
	}
	for _, row := range top.Top {
		if row.Bytes != interval.Exactly(bytesOf[row.Dst]) || row.Packets.Low != row.Packets.High {
			t.Fatalf("%s has %+v packets and %+v bytes, want exactly %v bytes", row.Dst, row.Packets, row.Bytes, bytesOf[row.Dst])
		}
	}
	one := rig.Ask[query.Summary](t, "query", "summary", "--dst", "10.0.0.7", "--url", c.URL)
	if one.Packets != interval.Exactly(flowsEach*packetsEach) {
		t.Errorf("a small host has %+v packets", one.Packets)
	}
}
