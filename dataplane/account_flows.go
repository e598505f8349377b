package dataplane

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// fairSample shares room for flows between hosts with max-min fairness, as in Duffield's "Fair sampling across
// network flow measurements". A host keeps the flows whose rank lies below its threshold. When the room runs out,
// the hosts that hold more than a fair share have their thresholds halved.
//
// Thresholds only fall, so a flow that is kept has been kept since its first packet. They depend on a kept flow's
// rank only through its being kept, so one in 2^level is exactly its chance.
type fairSample struct {
	counters []counter
	holdings []holding // by counter
	census   holdingCensus

	// slots is a hash table with linear probing.
	slots      []keptFlow
	used       bitset
	size, room int
	seed       uint64

	// A sweep goes over the slots a few at a time, so that the packet path never pauses.
	sweeping bool
	sweeps   uint32
	cursor   int
	share    uint32
}

// keptFlow fills one cache line.
type keptFlow struct {
	rank, host, mark, packets uint32
	bytes                     uint64
	key                       packet.Key
	wraps                     uint16 // of packets
}

// holding is what a host has in the sample.
type holding struct {
	flows uint32
	swept uint32 // the last sweep that has judged it
}

const (
	// slotsPerFlow keeps the table under half full.
	slotsPerFlow = 3
	// A sweep begins at a quarter above the room, and frees about half of that at the least. It looks at
	// sweepStep flows for each new one, so it ends before as many have come.
	slack, sweepStep = 4, 16
	// maxProbes is reached only by flows that were chosen to collide.
	maxProbes = 256
)

func newFairSample(counters []counter, room int, seed uint64) fairSample {
	s := fairSample{
		counters: counters, holdings: make([]holding, len(counters)), room: room, seed: rng.Mix(seed+1) | 1,
		slots: make([]keptFlow, slotsPerFlow*room), used: newBitset(slotsPerFlow * room),
	}
	hugemem.Reserve(s.holdings)
	hugemem.Reserve(s.slots)
	return s
}

func (s *fairSample) home(rank uint32) int {
	mixed := uint64(rank) * s.seed
	at, _ := bits.Mul64((mixed^mixed>>32)*rng.Golden, uint64(len(s.slots)))
	return int(at)
}

func (s *fairSample) after(slot int) int {
	if slot+1 == len(s.slots) {
		return 0
	}
	return slot + 1
}

// add counts a packet of a flow that its host kept when the burst began.
func (s *fairSample) add(host uint32, home int, batch *packet.Batch, row int, length uint32) {
	rank := rankOf(batch.Flow[row&(packet.MaxBurst-1)])
	slot, probes := home, 0
	for ; s.used.has(slot) && probes < maxProbes; slot = s.after(slot) {
		flow := &s.slots[slot]
		if flow.rank == rank && batch.HasKey(row, &flow.key) {
			flow.bytes += uint64(length)
			flow.packets++
			if flow.packets == 0 {
				flow.wraps++
			}
			return
		}
		probes++
	}
	switch {
	case s.counters[host].keeps(rank) == 0:
	case probes == maxProbes || s.size == 2*s.room:
		s.setLevel(host, report.NoFlows)
		s.sweep()
	default:
		flow := &s.slots[slot]
		batch.ReadKey(row, &flow.key)
		flow.rank, flow.host, flow.mark = rank, host, batch.Mark(row)
		flow.packets, flow.wraps, flow.bytes = 1, 0, uint64(length)
		s.used.add(slot)
		s.resize(host, +1)
		s.sweep()
	}
}

func (s *fairSample) setLevel(host uint32, level uint8) {
	s.counters[host] = s.counters[host]%(1<<levelShift) | counter(min(level, report.NoFlows))<<levelShift
}

func (s *fairSample) resize(host uint32, change int) {
	h := &s.holdings[host]
	s.census.count(h.flows, -1)
	h.flows = uint32(int(h.flows) + change)
	s.census.count(h.flows, +1)
	s.size += change
}

// sweep takes a step of the sweep that is under way, or that is due.
func (s *fairSample) sweep() {
	if !s.sweeping {
		if s.size <= s.room+s.room/slack {
			return
		}
		s.sweeping = true
		s.sweeps++
		s.cursor = 0
		s.share = s.census.fairShare(s.room)
	}
	for range sweepStep {
		s.cursor = s.used.next(s.cursor)
		if s.cursor < 0 {
			s.sweeping = false
			return
		}
		if s.judge(&s.slots[s.cursor]) {
			s.cursor++
		} else {
			s.remove(s.cursor)
		}
	}
}

// judge reports whether a flow stays.
func (s *fairSample) judge(flow *keptFlow) bool {
	h := &s.holdings[flow.host]
	if h.swept != s.sweeps && h.flows > s.share {
		s.setLevel(flow.host, s.counters[flow.host].level()+1)
	}
	h.swept = s.sweeps
	return s.counters[flow.host].keeps(flow.rank) != 0
}

// remove closes the hole with any later flow that would otherwise not be found.
func (s *fairSample) remove(hole int) {
	s.resize(s.slots[hole].host, -1)
	for slot := s.after(hole); s.used.has(slot); slot = s.after(slot) {
		if s.distance(s.home(s.slots[slot].rank), slot) >= s.distance(hole, slot) {
			s.slots[hole] = s.slots[slot]
			hole = slot
		}
	}
	s.used.remove(hole)
}

func (s *fairSample) distance(from, to int) int {
	if to < from {
		return to - from + len(s.slots)
	}
	return to - from
}

// drain lists the flows that their hosts still keep, and empties the sample.
func (s *fairSample) drain() []report.KeptFlow {
	flows := make([]report.KeptFlow, 0, s.size)
	for slot := s.used.next(0); slot >= 0; slot = s.used.next(slot + 1) {
		flow := &s.slots[slot]
		s.holdings[flow.host].flows = 0
		if s.counters[flow.host].keeps(flow.rank) != 0 {
			count := report.Count{Packets: uint64(flow.wraps)<<32 | uint64(flow.packets), Bytes: flow.bytes}
			flows = append(flows, report.KeptFlow{Key: flow.key, Count: count, Mark: flow.mark, Level: uint8(bits.LeadingZeros32(flow.rank))})
		}
	}
	clear(s.used)
	s.census = holdingCensus{}
	s.size = 0
	s.sweeping = false
	return flows
}

// holdingCensus counts hosts by how many flows they hold, in classes that are at most an eighth wide.
type holdingCensus [256]struct{ hosts, flows int }

const classBits = 3

func classOf(flows uint32) uint8 {
	shift := max(0, bits.Len32(flows)-classBits-1)
	return uint8(shift<<classBits + int(flows>>shift))
}

// mostIn is the most flows that a host of a class holds.
func mostIn(class int) int {
	shift := max(0, class>>classBits-1)
	return (class-shift<<classBits+1)<<shift - 1
}

func (c *holdingCensus) count(flows uint32, hosts int) {
	class := &c[classOf(flows)]
	class.hosts += hosts
	class.flows += hosts * int(flows)
}

// fairShare is about the most flows that each host may hold, so that all fit. Hosts with fewer leave their room to others.
func (c *holdingCensus) fairShare(room int) (share uint32) {
	larger := 0
	for class := 1; class < len(c); class++ {
		larger += c[class].hosts
	}
	for class := 1; class < len(c) && larger > 0; class++ {
		larger -= c[class].hosts
		room -= c[class].flows
		if larger*mostIn(class) > room {
			break
		}
		share = uint32(mostIn(class))
	}
	return share
}
