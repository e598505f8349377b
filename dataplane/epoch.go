package dataplane

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// epoch is everything that a Meter starts afresh with each Report.
type epoch struct {
	counters report.Counters
	samples  *report.Report // only its three AROMA samples are filled in
	tally    tallyTable
	optional *optional // nil if none is on
	options  Options

	packetSieve, pairSieve, flowSieve *aroma.Sieve
	passed                            [packet.MaxBurst / aroma.Group]passes
}

func newEpoch(options Options) *epoch {
	samples := report.New(options.Profile)
	e := &epoch{
		samples: samples, options: options, optional: newOptional(options.Sketches),
		packetSieve: samples.Packets.Sieve(aroma.SieveOptions{Vector: options.Vector}),
		pairSieve:   samples.Pairs.Sieve(aroma.SieveOptions{Vector: options.Vector}),
		flowSieve:   samples.Flows.Sieve(aroma.SieveOptions{Vector: options.Vector, Holders: true}),
	}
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
func (e *epoch) offer(burst *packet.Burst, batch *packet.Batch) {
	kind := e.options.Profile.Key
	packets, flows, pairs := e.samples.Packets, e.samples.Flows, e.samples.Pairs
	for first := 0; first < batch.Count; first += aroma.Group {
		passed := &e.passed[first/aroma.Group]
		for rest := passed.packets; rest != 0; rest &= rest - 1 {
			row := rowOf(first, rest)
			if item, fresh := packets.Offer(batch.Identity[row]); fresh {
				readKey(batch, row, kind, &item.Key)
				item.Copies, item.Length = 1, burst.Wire[row]
			}
		}
		for rest := passed.pairs; rest != 0; rest &= rest - 1 {
			row := rowOf(first, rest)
			if item, fresh := pairs.Offer(batch.Pair[row]); fresh {
				batch.ReadAddresses(row, &item.Src, &item.Dst)
			}
		}
		for rest := passed.flows; rest != 0; rest &= rest - 1 {
			row := rowOf(first, rest)
			item, fresh := flows.Offer(batch.Flow[row])
			if fresh {
				readKey(batch, row, kind, &item.Key)
				item.Packets, item.Bytes = 0, 0
			}
			if item != nil {
				item.Packets++
				item.Bytes += uint64(burst.Wire[row])
			}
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
func (e *epoch) drain() *report.Report {
	r := e.samples.Clone()
	for _, flow := range r.Flows.All() {
		flow.Sightings = flow.Packets
	}
	r.Taps = []report.Tap{{
		Agent: e.options.Agent, Input: e.options.Input, Counters: e.counters,
		Tally: e.tally.drain(e.options.Sampler, e.options.Rate),
	}}
	e.counters = report.Counters{}
	e.samples.Packets.Reset()
	e.samples.Flows.Reset()
	e.samples.Pairs.Reset()
	return r
}
