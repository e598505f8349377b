package synth

import (
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// MaxCustomers is the most customers that traffic can go to.
const MaxCustomers = 1 << 16

// meanCustomerFlow is the mean of the geometric number of packets in a customer's flow.
const meanCustomerFlow = 10

// Customer is the address of the nth customer, from 1. It gets a share of the flows in proportion to 1/n.
func Customer(n int) netip.Addr { return ipv4(10<<24 + uint32(n)).IP() }

// customers is the state of their traffic.
type customers struct {
	shares  []float64 // summed up to each
	lengths rng.Geometric
	opened  uint64
	open    []openFlow // as many as there are customers
}

type openFlow struct {
	flow
	left int
}

func newCustomers(count int) *customers {
	c, sum := &customers{lengths: rng.NewGeometric(1.0 / meanCustomerFlow), open: make([]openFlow, count)}, 0.0
	for n := range count {
		sum += 1 / float64(n+1)
		c.shares = append(c.shares, sum)
	}
	return c
}

// toCustomer takes the next packet from any of the open flows.
func (g *generator) toCustomer() flow {
	c := g.customers
	slot := &c.open[g.source.Below(uint64(len(c.open)))]
	if slot.left == 0 {
		c.opened++
		f, attributes := g.newFlow(ordinaryKind, c.opened)
		n, _ := slices.BinarySearch(c.shares, attributes.Float()*c.shares[len(c.shares)-1])
		f.key = packet.Key{
			Src: ipv4(100<<24 | 64<<16 | uint32(attributes.Below(1<<22))), Dst: Customer(n + 1).As16(),
			SrcPort: uint16(1024 + attributes.Below(64512)), DstPort: 443, Proto: protoTCP,
		}
		f.length = packetLengths[attributes.Below(uint64(len(packetLengths)))]
		slot.flow, slot.left = f, 1+c.lengths.Gap(&attributes)
	}
	slot.left--
	return slot.flow
}
