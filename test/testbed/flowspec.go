package testbed

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Components is what a router's FlowSpec looks at in a frame. Ports and flags are -1 where it has none.
type Components struct {
	Source, Destination                []byte
	Protocol, Length                   int
	SourcePort, DestinationPort, Flags int
	IsFirstFragment, IsLaterFragment   bool
}

// ComponentsOf decodes an Ethernet frame with gopacket.
func ComponentsOf(frame []byte) Components {
	c := Components{SourcePort: -1, DestinationPort: -1, Flags: -1}
	p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	var body []byte
	switch ip := p.NetworkLayer().(type) {
	case *layers.IPv4:
		c.Source, c.Destination = ip.SrcIP, ip.DstIP
		c.Protocol = int(ip.Protocol)
		c.Length = int(ip.Length)
		c.IsLaterFragment = ip.FragOffset != 0
		c.IsFirstFragment = !c.IsLaterFragment && ip.Flags&layers.IPv4MoreFragments != 0
		body = ip.Payload
	case *layers.IPv6:
		c.Source, c.Destination = ip.SrcIP, ip.DstIP
		c.Protocol = int(ip.NextHeader)
		c.Length = 40 + int(ip.Length)
		body = ip.Payload
		if ip.NextHeader == layers.IPProtocolIPv6Fragment {
			fragment, _ := p.Layer(layers.LayerTypeIPv6Fragment).(*layers.IPv6Fragment)
			c.Protocol = int(fragment.NextHeader)
			c.IsLaterFragment = fragment.FragmentOffset != 0
			c.IsFirstFragment = !c.IsLaterFragment && fragment.MoreFragments
			body = fragment.Payload
		}
	}
	if (c.Protocol == 6 || c.Protocol == 17) && !c.IsLaterFragment {
		c.SourcePort = int(body[0])<<8 | int(body[1])
		c.DestinationPort = int(body[2])<<8 | int(body[3])
	}
	if c.Protocol == 6 && !c.IsLaterFragment {
		c.Flags = int(body[13])
	}
	return c
}

// Tcpdump gives the times, in Unix microseconds, of the frames of a capture that the real program picks.
func Tcpdump(t testing.TB, capture []byte, filter string) (times []int64) {
	t.Helper()
	Need(t, "tcpdump")
	var complaint strings.Builder
	command := exec.CommandContext(t.Context(), "tcpdump", "-r", "-", "-w", "-", filter)
	command.Stdin = bytes.NewReader(capture)
	command.Stderr = &complaint
	picked, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %s", filter, complaint.String())
	}
	reader := Must(pcapgo.NewReader(bytes.NewReader(picked)))
	for {
		_, info, err := reader.ZeroCopyReadPacketData()
		if err != nil {
			return times
		}
		times = append(times, info.Timestamp.UnixMicro())
	}
}
