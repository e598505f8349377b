package dataplane

import (
	"math/bits"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// epoch is everything that a Meter starts afresh with each Report.
type epoch struct {
	counters    report.Counters
	foreign     report.Foreign
	first, last int64 // the times of a recording's frames
	packets     *aroma.Sample[sighted]
	flows       *aroma.Sample[report.Flow] // with the first packet's mark in place of Sightings
	pairs       *aroma.Sample[report.Pair]
	repeats     int // how many more repeated packets will be counted one by one
	muted       int // packets that are no longer counted one by one
	tally       tallyTable
	optional    *optional // nil if none is on
	accounts    *accounts // nil if nothing is accounted
	options     Options

	packetSieve, pairSieve, flowSieve *aroma.Sieve
	passed                            [packet.MaxBurst / aroma.Group]passes
}

func newEpoch(options Options) *epoch {
	slots := options.Profile.Slots
	e := &epoch{
		options: options, optional: newOptional(options.Sketches), accounts: newAccounts(options),
		packets: aroma.New[sighted](slots), flows: aroma.New[report.Flow](slots), pairs: aroma.New[report.Pair](slots),
	}
	e.repeats = repeatsPerSlot * slots
	e.packetSieve = e.packets.Sieve(aroma.SieveOptions{Vector: options.Vector, Holders: true})
	e.pairSieve = e.pairs.Sieve(aroma.SieveOptions{Vector: options.Vector})
	e.flowSieve = e.flows.Sieve(aroma.SieveOptions{Vector: options.Vector, Holders: true})
	e.tally.evicted = newReservoir(options)
	hugemem.Promote(e.tally.flows[:])
	return e
}

// warmSteps is how many bursts an epoch is warmed over, before the packet path moves to it.
const warmSteps = 32

func (e *epoch) warm(step int) {
	e.packetSieve.Warm(step, warmSteps)
	e.pairSieve.Warm(step, warmSteps)
	e.flowSieve.Warm(step, warmSteps)
}

// passes are the rows of a group that each sample's sieve let through.
type passes struct {
	packets, pairs, flows uint64
}

// sift counts a batch, and finds what is worth offering to the AROMA samples.
func (e *epoch) sift(batch *packet.Batch) {
	e.counters.AddBatch(batch)
	for first := 0; first < batch.Count; first += aroma.Group {
		present := uint64(1)<<min(aroma.Group, batch.Count-first) - 1
		e.passed[first/aroma.Group] = passes{
			packets: present & e.packetSieve.Sift((*[aroma.Group]uint64)(batch.Identity[first:])),
			pairs:   present & e.pairSieve.Sift((*[aroma.Group]uint64)(batch.Pair[first:])),
			flows:   present & e.flowSieve.Sift((*[aroma.Group]uint64)(batch.Flow[first:])),
		}
	}
}

// offer follows sift, once the items have had time to reach the cache.
func (e *epoch) offer(m *Meter, burst *packet.Burst, batch *packet.Batch) {
	kind := e.options.Profile.Key
	flows, pairs := e.flows, e.pairs
	var floods [packet.MaxBurst / aroma.Group]uint64
	for first := 0; first < batch.Count; first += aroma.Group {
		passed := &e.passed[first/aroma.Group]
		if passed.packets != 0 {
			floods[first/aroma.Group] = e.offerPackets(m, burst, batch, first, passed.packets)
		}
		for rest := passed.pairs; rest != 0; rest &= rest - 1 {
			row := rowOf(first, rest)
			if item, fresh := pairs.Offer(batch.Pair[row]); fresh {
				batch.ReadAddresses(row, &item.Src, &item.Dst)
			}
		}
		for rest := countHolders(flows, (*[aroma.Group]uint64)(batch.Flow[first:]), (*[aroma.Group]uint32)(burst.Wire[first:]), passed.flows); rest != 0; rest &= rest - 1 {
			row := rowOf(first, rest)
			item, fresh := flows.Offer(batch.Flow[row])
			if fresh {
				readKey(batch, row, kind, &item.Key)
				item.Packets, item.Bytes, item.Sightings = 0, 0, uint64(batch.Mark(row))
			}
			if item != nil {
				item.Packets++
				item.Bytes += uint64(burst.Wire[row])
			}
		}
	}
	for group, rows := range floods {
		for ; rows != 0; rows &= rows - 1 {
			e.mute(batch.Identity[rowOf(group*aroma.Group, rows)])
		}
	}
}

// countHolders returns the rows whose flows hold no slot yet. Where flows are few, it takes nearly every packet.
//
//go:noinline
func countHolders(flows *aroma.Sample[report.Flow], hashes *[aroma.Group]uint64, wire *[aroma.Group]uint32, rows uint64) (others uint64) {
	sample := *flows // in registers
	for ; rows != 0; rows &= rows - 1 {
		row := bits.TrailingZeros64(rows) & (aroma.Group - 1)
		if item := sample.Find(hashes[row]); item != nil {
			item.Packets++
			item.Bytes += uint64(wire[row])
		} else {
			others |= rows & -rows
		}
	}
	return others
}

// offerPackets returns the rows with which a packet has been counted often enough.
func (e *epoch) offerPackets(m *Meter, burst *packet.Burst, batch *packet.Batch, first int, rows uint64) (floods uint64) {
	for ; rows != 0; rows &= rows - 1 {
		row := rowOf(first, rows)
		item, fresh := e.packets.Offer(batch.Identity[row])
		switch {
		case item == nil:
		case fresh:
			readKey(batch, row, e.options.Profile.Key, &item.key)
			item.probed, item.mirrored, item.echoes, item.run, item.runs, item.muted = 1, 0, 0, 0, 0, false
			item.length, item.frames, item.first = burst.Wire[row], 1, m.clock.at(burst, row)
			item.look, item.last = m.parser.Describe(burst, batch, row, &item.details), item.first
		case item.probed < maxProbed:
			var details packet.Details
			look := m.parser.Describe(burst, batch, row, &details)
			item.probe(look, details.TTL, m.clock.at(burst, row))
			item.length, item.frames = min(item.length, burst.Wire[row]), item.frames+1
		default:
			e.repeats--
			if item.frames, item.last = item.frames+1, m.clock.at(burst, row); item.frames == report.MaxCounted || e.repeats <= 0 {
				floods |= rows & -rows
			}
		}
	}
	return floods
}

// repeatsPerSlot bounds the time that an epoch spends on counting, where all of its traffic repeats.
const repeatsPerSlot = 2

// oneRank is the step between two ranks in a hash.
const oneRank = 1 << 32

// mute keeps a flood of one packet from costing a visit to its slot for every frame.
func (e *epoch) mute(identity uint64) {
	if identity >= oneRank && e.packets.Find(identity) != nil {
		item, _ := e.packets.Offer(identity - oneRank)
		item.muted = true
		e.muted++
	}
}

// countMuted goes on counting the floods from the sampler's picks.
func (e *epoch) countMuted(m *Meter, burst *packet.Burst, batch *packet.Batch, picked []int) {
	for _, row := range picked {
		if item := e.packets.Find(batch.Identity[row] - oneRank); item != nil && item.muted {
			item.frames, item.last = item.frames+uint64(e.options.Rate), m.clock.at(burst, row)
		}
	}
}

// readKey writes in place, because copying a key that was just put together stalls on its stores.
func readKey(batch *packet.Batch, row int, kind packet.KeyKind, key *packet.Key) {
	if batch.ReadKey(row, key); kind != packet.FiveTuple {
		*key = kind.Narrow(*key)
	}
}

// rowOf is the row of a group's lowest bit. The mask spares the loops their bounds checks.
func rowOf(first int, group uint64) int {
	return (first + bits.TrailingZeros64(group)) & (packet.MaxBurst - 1)
}

// drain copies the epoch into a Report and empties it. Its memory is used again, so that the
// packet path never meets a fresh page.
func (e *epoch) drain(start time.Time, survey *surveyor) *report.Report {
	r := report.New(e.options.Profile)
	r.Start, r.End = start, start.Add(e.options.Profile.Epoch)
	r.Taps = []report.Tap{{
		Agent: e.options.Agent, Input: e.options.Input, Counters: e.counters, Foreign: e.foreign, First: e.first / 1e3, Last: e.last / 1e3,
		Tally: e.tally.drain(e.options.Sampler, e.options.Rate),
	}}
	tap, id := &r.Taps[0], r.Taps[0].ID()

	var census census
	survey.learnMTU(e.packets)
	believeCut := cutEchoes(e.packets)
	for hash, item := range e.packets.All() {
		if item.muted {
			hash += oneRank
		}
		seen := item.sighting(id, start)
		if seen.Traits&packet.Cut != 0 && !believeCut && seen.Echoes > 0 {
			seen.Echoes, seen.Irregular = 0, true
		}
		if seen.Mark%report.KeptMarks != 0 && seen.Traits&packet.Tunnel == 0 {
			seen.Mark = 0
		}
		survey.segment(&seen)
		census.add(&seen)
		into, _ := r.Packets.Offer(hash)
		*into = report.Packet{Key: item.key, Copies: 1, Length: item.length}
		r.SetPacketSightings(hash, seen)
	}
	tap.Findings, tap.MTU = census.findings(tap.Packets()), survey.segmentMTU
	survey.recallMirror(&tap.Findings)

	r.Flows, r.Pairs = e.flows.Clone(), e.pairs.Clone()
	for hash, flow := range r.Flows.All() {
		r.SetFlowSightings(hash, report.FlowSighting{Tap: id, Packets: flow.Packets, Bytes: flow.Bytes, Mark: uint32(flow.Sightings)})
		flow.Sightings = flow.Packets
	}
	e.counters, e.first, e.last, e.muted = report.Counters{}, 0, 0, 0
	e.foreign, e.repeats = report.Foreign{}, repeatsPerSlot*e.packets.Slots()
	e.packets.Reset()
	e.flows.Reset()
	e.pairs.Reset()
	return r
}

// span widens the times of a recording's frames by those of a burst.
func (e *epoch) span(burst *packet.Burst) {
	if first := burst.Times[0]; e.first == 0 || first < e.first {
		e.first = first
	}
	e.last = max(e.last, burst.Times[burst.Count-1])
}
