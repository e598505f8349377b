package inputs_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func inERSPAN(frame []byte) []byte {
	buffer := gopacket.NewSerializeBuffer()
	testbed.Check(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true},
		&layers.Ethernet{SrcMAC: frame[6:12], DstMAC: frame[:6], EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{Version: 4, TTL: 9, Protocol: layers.IPProtocolGRE, SrcIP: []byte{192, 0, 2, 1}, DstIP: []byte{192, 0, 2, 2}},
		&layers.GRE{SeqPresent: true, Protocol: layers.EthernetTypeERSPAN}, &layers.ERSPANII{Version: 1}, gopacket.Payload(frame)))
	return buffer.Bytes()
}

func TestACIsTimestampsAreSkippedAsTsharkDoes(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "tshark")
	_, frames := mixed(t, 200)
	path := filepath.Join(t.TempDir(), "aci.pcap")
	file := testbed.Must(os.Create(path))
	writer := pcapgo.NewWriter(file)
	testbed.Check(writer.WriteFileHeader(65535, layers.LinkTypeEthernet))
	for i, frame := range frames {
		frame = slices.Concat(frame[:12], []byte{0x89, 0x88, 1, 2, 3, 4, 5, byte(i)}, frame[12:])
		if i%2 == 0 {
			frame = inERSPAN(frame)
		}
		testbed.Check(writer.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0), CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	testbed.Check(file.Close())

	theirs := map[string]int{}
	for line := range strings.Lines(rig.Run(t, "tshark", "-n", "-r", path, "-T", "fields", "-E", "occurrence=l", "-e", "ip.src", "-e", "ipv6.src")) {
		sources := strings.Fields(line) // of IPv6 in ERSPAN, the tunnel's comes first
		if len(sources) == 0 {
			t.Fatal("tshark finds no IP behind the tag")
		}
		theirs[sources[len(sources)-1]]++
	}
	ours := map[string]int{}
	for _, flow := range rig.Ask[query.Top](t, "analyze", path, "--exact", "--decap", "--query", "top", "--group", "src", "--top", "200").Top {
		ours[flow.Src] = int(flow.Packets.Value)
	}
	if len(ours) < 10 || fmt.Sprint(ours) != fmt.Sprint(theirs) {
		t.Errorf("the packets by source are\n%v, and for tshark\n%v", ours, theirs)
	}
}
