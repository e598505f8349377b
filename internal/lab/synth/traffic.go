// Package synth makes seeded synthetic traffic whose truth is known.
package synth

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// MaxTaps is the most observation points that traffic can be spread over.
const MaxTaps = 64

// Options describe the traffic. The shares are fractions of Packets.
type Options struct {
	Seed    uint64
	Packets int
	// Flows bounds the number of ordinary flows; 0 leaves it to grow with Packets.
	Flows int
	// Uniform sends one packet to each of Flows flows in turn, instead of heavy-tailed trains.
	Uniform bool
	// Customers, unless 0, sends short TCP flows to so many hosts instead; see [Customer].
	Customers int
	IPv6      float64 // share of flows
	VLAN      float64 // share of flows that the first tap sees tagged
	// FrameSize is every frame's size on the wire with its FCS, where the headers fit; 0 for a mix.
	FrameSize int
	Taps      int
	// Loss is the share of packets that are lost between the last two taps. Delay is the time from each tap to the next.
	Loss  float64
	Delay time.Duration

	Scan  float64 // one source probes consecutive addresses
	Flood float64 // one source repeats one packet, byte for byte
	Swarm float64 // many sources send one packet each to one victim

	// Episodes gives each attack a stretch of its own, on top of steady traffic.
	Episodes bool

	Start    time.Time
	Duration time.Duration
}

// Defaults returns a minute of ordinary traffic at one tap.
func Defaults() Options {
	return Options{
		Seed: 1, Packets: 1_000_000, IPv6: 0.2, Taps: 1,
		Start: time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC), Duration: time.Minute,
	}
}

// Check names the first option that is out of range.
func (o Options) Check() error {
	shares := []struct {
		name  string
		value float64
	}{{"ipv6", o.IPv6}, {"vlan", o.VLAN}, {"scan", o.Scan}, {"flood", o.Flood}, {"swarm", o.Swarm}, {"loss", o.Loss}}
	for _, share := range shares {
		if !(share.value >= 0 && share.value <= 1) {
			return fmt.Errorf("%s share %v is not between 0 and 1", share.name, share.value)
		}
	}
	switch {
	case o.Packets < 0 || o.Flows < 0 || o.Duration < 0 || o.Delay < 0:
		return errors.New("packets, flows, duration and delay cannot be negative")
	case o.Loss > 0 && o.Taps < 2:
		return errors.New("loss needs two taps or more")
	case o.Uniform && o.Flows == 0:
		return errors.New("uniform traffic needs a number of flows")
	case o.Customers < 0 || o.Customers > MaxCustomers:
		return fmt.Errorf("%d customers is not between 0 and %d", o.Customers, MaxCustomers)
	case o.Taps < 1 || o.Taps > MaxTaps:
		return fmt.Errorf("%d taps is not between 1 and %d", o.Taps, MaxTaps)
	case o.Scan+o.Flood+o.Swarm > 1:
		return errors.New("the scan, flood and swarm shares add up to more than 1")
	case o.Episodes && max(o.Scan, o.Flood, o.Swarm) >= episode:
		return fmt.Errorf("an episode's share must be below %v", episode)
	case o.FrameSize != 0 && (o.FrameSize < 64 || o.FrameSize > MaxFrame):
		return fmt.Errorf("frame size %d is not between 64 and %d", o.FrameSize, MaxFrame)
	}
	return nil
}

// Packet is one packet, before any tap has seen it.
type Packet struct {
	Key    packet.Key
	FlowID uint64 // a well-mixed hash of the flow
	Serial uint64 // makes packets differ; 0 for those of the flood
	Length int    // of the IP packet
	Taps   uint64 // a bit for each tap on its path
	Tagged bool
	Time   int64 // Unix nanoseconds
}

// Flows are drawn train by train from a Zipf-Mandelbrot law, so sizes have a Pareto tail of
// shape 0.8. The constants give the flow counts of the AROMA paper's backbone trace.
const (
	rankOffset = 20
	meanTrain  = 1.85
)

// Traffic yields the packets in time order. The Packet is reused from one to the next.
func (o Options) Traffic() iter.Seq[*Packet] {
	return func(yield func(*Packet) bool) {
		g := generator{Options: o, scan: o.Scan, flooding: o.Flood, swarming: o.Swarm, source: rng.Source(rng.Mix(o.Seed)), trains: rng.NewGeometric(1 / meanTrain)}
		if o.Customers > 0 {
			g.customers = newCustomers(o.Customers)
		}
		start, spacing := o.Start.UnixNano(), float64(o.Duration)/float64(max(o.Packets, 1))
		if o.Episodes {
			spacing /= 1 - o.Scan - o.Flood - o.Swarm
		}
		for i := range o.Packets {
			ticks := i
			if o.Episodes {
				g.schedule(float64(i) / float64(o.Packets))
				ticks = g.steady
			}
			p := g.next(uint64(i) + 1)
			p.Time = start + min(int64(float64(ticks)*spacing), max(0, int64(o.Duration)-1))
			if !yield(p) {
				return
			}
		}
	}
}

type generator struct {
	Options
	source rng.Source
	trains rng.Geometric

	scan, flooding, swarming float64 // the shares just now
	steady                   int     // ordinary packets so far

	customers *customers // nil without them
	train     flow
	trainLeft int
	turn      uint64 // the next flow of uniform traffic
	probes    uint32
	spoofed   uint32
	packet    Packet
}

// episode is the part of the packets during which each attack goes on.
const episode = 0.2

func (g *generator) schedule(progress float64) {
	during := func(start, share float64) float64 {
		if progress < start || progress >= start+episode {
			return 0
		}
		return share / episode
	}
	g.scan, g.flooding, g.swarming = during(0.15, g.Scan), during(0.5, g.Flood), during(0.75, g.Swarm)
}

func (g *generator) next(serial uint64) *Packet {
	f := g.nextFlow()
	g.packet = Packet{Key: f.key, FlowID: f.id, Serial: serial, Length: f.length, Taps: f.path, Tagged: f.tagged}
	if f.identical {
		g.packet.Serial = 0
	}
	if f.otherPath != 0 && g.source.Below(2) == 0 {
		g.packet.Taps = f.otherPath
	}
	if g.Loss > 0 && g.packet.Taps>>(g.Taps-2) == 3 {
		if fate := rng.Source(rng.Mix(g.Seed) ^ serial); fate.Float() <= g.Loss { // no other packet changes with it
			g.packet.Taps &^= 1 << (g.Taps - 1)
		}
	}
	if g.FrameSize != 0 {
		g.packet.Length = g.FrameSize - ethernetLength - fcsLength
	}
	g.packet.Length = max(g.packet.Length, shortestPacket(f.key))
	return &g.packet
}

func (g *generator) nextFlow() flow {
	switch kind := g.source.Float(); {
	case kind <= g.scan:
		g.probes++
		return g.probe(g.probes)
	case kind <= g.scan+g.flooding:
		return g.flood()
	case kind <= g.scan+g.flooding+g.swarming:
		g.spoofed++
		return g.swarm(g.spoofed)
	}
	if g.steady++; g.Uniform {
		g.turn++
		return g.ordinary(g.turn % uint64(g.Flows))
	}
	if g.customers != nil {
		return g.toCustomer()
	}
	if g.trainLeft == 0 {
		u := g.source.Float()
		rank := uint64(math.Min(rankOffset/(u*u*u*u)-rankOffset, 1<<62))
		if rank == 1<<62 {
			rank += g.source.Below(1 << 62)
		}
		if g.Flows != 0 {
			rank %= uint64(g.Flows)
		}
		g.train, g.trainLeft = g.ordinary(rank), 1+g.trains.Gap(&g.source)
	}
	g.trainLeft--
	return g.train
}
