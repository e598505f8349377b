package synth

import (
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// The hosts of the attacks, from the ranges reserved for documentation.
var (
	Scanner = netip.MustParseAddr("203.0.113.66")
	Flooder = netip.MustParseAddr("198.51.100.7")
	Victim  = netip.MustParseAddr("192.0.2.80")
)

// FloodKey is the flow of byte-identical packets.
var FloodKey = packet.Key{Src: Flooder.As16(), Dst: netip.MustParseAddr("192.0.2.53").As16(), SrcPort: 123, DstPort: 53, Proto: protoUDP}

const (
	protoTCP = 6
	protoUDP = 17
)

var packetLengths = [...]int{52, 52, 52, 120, 576, 1280, 1500, 1500}

type flow struct {
	key             packet.Key
	id              uint64
	length          int
	path, otherPath uint64 // a flow with two paths sprays its packets over both
	tagged          bool
	identical       bool
}

// The kinds of flow draw their attributes from separate streams.
const (
	ordinaryKind = iota
	probeKind
	floodKind
	swarmKind
)

// newFlow draws what every flow has. Attributes follow from the number alone, so the generator
// keeps no state for a flow.
func (g *generator) newFlow(kind, number uint64) (flow, rng.Source) {
	id := rng.Mix(rng.Mix(g.Seed*4+kind) + number)
	attributes := rng.Source(id)
	f := flow{id: id, tagged: attributes.Float() <= g.VLAN, path: 1}
	if g.Taps > 1 {
		first, hops := attributes.Below(uint64(g.Taps)), 1+attributes.Below(uint64(min(g.Taps, 3)))
		f.path = g.path(first, hops)
		if attributes.Below(10) == 0 && kind == ordinaryKind {
			f.otherPath = g.path(first+hops, 1)
		}
	}
	return f, attributes
}

func (g *generator) path(first, hops uint64) (taps uint64) {
	for hop := range hops {
		taps |= 1 << ((first + hop) % uint64(g.Taps))
	}
	return taps
}

func (g *generator) ordinary(rank uint64) flow {
	f, attributes := g.newFlow(ordinaryKind, rank)
	ipv6 := attributes.Float() <= g.IPv6
	f.key = packet.Key{
		Src:     g.host(&attributes, 10, ipv6),
		Dst:     g.host(&attributes, 100, ipv6),
		SrcPort: uint16(1024 + attributes.Below(64512)),
		DstPort: [...]uint16{443, 443, 443, 443, 80, 53, 22, 8080}[attributes.Below(8)],
		Proto:   protoTCP,
	}
	if f.key.DstPort == 53 || attributes.Below(8) == 0 {
		f.key.Proto = protoUDP
	}
	f.length = packetLengths[attributes.Below(uint64(len(packetLengths)))]
	return f
}

// host draws an address whose every level is skewed, so that some prefixes are heavy.
func (g *generator) host(attributes *rng.Source, network byte, ipv6 bool) packet.Addr {
	// A fifth of all ends are popular hosts, by Zipf's law.
	const popularShare, popularHosts = 0.2, 2000
	if u := attributes.Float(); u <= popularShare {
		popular := rng.Source(rng.Mix(g.Seed<<20 + uint64(network)<<12 + uint64(math.Pow(popularHosts, u/popularShare))))
		attributes = &popular
	}
	level := func(width float64, parent uint64) byte {
		u := attributes.Float()
		return byte(uint64(width*u*u*u*0.999) + rng.Mix(g.Seed+parent)%uint64(257-width))
	}
	site := level(32, uint64(network)) % 64
	subnet := level(128, uint64(site)<<8)
	host := level(250, uint64(site)<<16|uint64(subnet)<<8)
	if ipv6 {
		return packet.Addr{0x20, 0x01, 0x0d, 0xb8, network, site, 0, subnet, 15: host}
	}
	return netip.AddrFrom4([4]byte{network, 64 + site, subnet, host}).As16()
}

func ipv4(number uint32) packet.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], number)
	return netip.AddrFrom4(b).As16()
}

func (g *generator) probe(n uint32) flow {
	f, _ := g.newFlow(probeKind, uint64(n))
	f.key = packet.Key{Src: Scanner.As16(), Dst: ipv4(172<<24 | 16<<16 + n), SrcPort: 54321, DstPort: 23, Proto: protoTCP}
	return f
}

func (g *generator) flood() flow {
	f, _ := g.newFlow(floodKind, 0)
	f.key, f.length, f.identical = FloodKey, 468, true
	return f
}

func (g *generator) swarm(n uint32) flow {
	f, attributes := g.newFlow(swarmKind, uint64(n))
	const oddStride = 2654435761 // visits each address of 240.0.0.0/8 once
	f.key = packet.Key{
		Src: ipv4(240<<24 | n*oddStride&0xFFFFFF), Dst: Victim.As16(),
		SrcPort: uint16(1024 + attributes.Below(64512)), DstPort: 80, Proto: protoTCP,
	}
	return f
}
