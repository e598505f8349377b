package dataplane

import (
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// epoch is everything that a Meter starts afresh with each Report.
type epoch struct {
	counters report.Counters
	samples  *report.Report // only its three AROMA samples are filled in
	tally    tallyTable
	options  Options
}

func newEpoch(options Options) *epoch {
	return &epoch{samples: report.New(options.Profile), options: options}
}

// record counts a batch and offers it to the AROMA samples. It uses rows as scratch space.
func (e *epoch) record(burst *packet.Burst, batch *packet.Batch, rows []int) {
	e.counters.AddBatch(batch)
	kind := e.options.Profile.Key
	packets, flows, pairs := e.samples.Packets, e.samples.Flows, e.samples.Pairs

	for _, row := range packets.Newcomers(batch.Identity[:batch.Count], rows) {
		if item, fresh := packets.Offer(batch.Identity[row]); fresh {
			*item = report.Packet{Key: kind.Narrow(batch.Key(row)), Copies: 1, Length: burst.Wire[row]}
		}
	}
	for _, row := range pairs.Newcomers(batch.Pair[:batch.Count], rows) {
		if item, fresh := pairs.Offer(batch.Pair[row]); fresh {
			key := batch.Key(row)
			*item = report.Pair{Src: key.Src, Dst: key.Dst}
		}
	}
	for _, row := range flows.Contenders(batch.Flow[:batch.Count], rows) {
		item, fresh := flows.Offer(batch.Flow[row])
		if fresh {
			*item = report.Flow{Key: kind.Narrow(batch.Key(row))}
		}
		if item != nil {
			item.Packets++
			item.Bytes += uint64(burst.Wire[row])
		}
	}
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
