package collector

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
)

const (
	tcp, udp = 6, 17
	// Packets to this port are SYNs. All other TCP packets are ACKs.
	scannedPort = 23
	customers   = 512
)

// network is random traffic of many more flows than a sample has slots, which some taps see.
type network struct {
	seed uint64
	taps int
	// repeats adds a flood of one packet, and offloads a download that the last tap sees in merged segments.
	repeats, offloads bool
}

// runNetwork starts the agents tap0, tap1 and so on.
func (h *harness) runNetwork(n network) {
	for tap := range n.taps {
		a := h.runAgent(fmt.Sprint("tap", tap))
		a.tap, a.traffic = tap, func(start time.Time) []synth.Packet { return n.seenAt(tap, start) }
	}
}

func customer(rank int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 1, byte(rank % 4), byte(1 + rank/4)})
}

func (n network) seenAt(tap int, start time.Time) (packets []synth.Packet) {
	const shortFlows, longFlows = 2500, 8
	r := rand.New(rand.NewPCG(n.seed, uint64(start.Unix())))
	moment := func() int64 { return start.UnixNano() + r.Int64N(int64(epoch-time.Millisecond)) }
	send := func(p synth.Packet) {
		p.Time += int64(tap) * int64(50*time.Microsecond)
		if p.Taps>>tap&1 != 0 {
			packets = append(packets, p)
		}
	}
	everyTap := uint64(1)<<n.taps - 1
	for i := range shortFlows + longFlows {
		rank := int(math.Pow(customers, r.Float64())) - 1
		key := packet.Key{
			Src: netip.AddrFrom4([4]byte{198, 51, byte(r.IntN(2)), byte(r.IntN(200))}).As16(), Dst: customer(rank).As16(),
			Proto: tcp, SrcPort: uint16(1024 + r.IntN(60_000)), DstPort: []uint16{443, 443, 80, 53, scannedPort}[r.IntN(5)],
		}
		count := 1 + r.IntN(4)
		if i < longFlows {
			key = flow{fmt.Sprint("198.51.0.", i), customer(i).String(), 0}.key()
			count = 600 / (i + 1)
		}
		if key.DstPort == 53 {
			key.Proto = udp
		}
		p := synth.Packet{Key: key, Taps: 1 + uint64(key.SrcPort+uint16(key.Src[15]))%everyTap, Tagged: key.Dst[15]%3 == 0}
		for range count {
			p.Serial, p.Length, p.Time = r.Uint64(), []int{52, 300, 1500}[r.IntN(3)], moment()
			send(p)
		}
	}
	for i := 0; n.repeats && i < 3000; i++ {
		send(synth.Packet{Key: flow{"203.0.113.9", customer(5).String(), 0}.key(), Length: 100, Taps: everyTap, Time: moment()})
	}
	for i := 0; n.offloads && i < 200; i++ {
		const headers, payload, merged = 40, 1460, 10
		p := synth.Packet{Key: flow{"203.0.113.80", customer(2).String(), 0}.key(), Serial: r.Uint64() >> 1, Taps: everyTap, Time: moment()}
		p.Key.Proto, p.Length = tcp, headers+merged*payload
		if tap == n.taps-1 {
			send(p)
			continue
		}
		p.Length = headers + payload
		for range merged {
			send(p)
			p.Serial += payload
		}
	}
	return packets
}

// setSYN is for a frame of IPv4. Nothing checks TCP's checksum.
func setSYN(frame []byte) {
	const ethernet, tag, flagsInPacket, syn = 14, 4, 33, 2
	at := ethernet + flagsInPacket
	if frame[12] == 0x81 {
		at += tag
	}
	frame[at] = syn
}
