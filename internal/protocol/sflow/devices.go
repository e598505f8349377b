package sflow

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/sampler"
)

const (
	maxStreams = 4096    // sub-agents, over all devices
	maxFlows   = 1 << 19 // between two flushes, over all devices
	forgetIn   = 10 * time.Minute
	// A longer jump in a sequence is a restart, and no loss.
	longestGap = 10_000
)

type streamName struct {
	agent    netip.Addr
	subAgent uint32
}

type stream struct {
	sequence uint32
	seen     time.Time
}

type deviceEpoch struct {
	agent netip.Addr
	start int64
}

// gathering is one device's samples of one epoch.
type gathering struct {
	deviceEpoch
	counters report.Counters
	rate     uint32
	samples  uint64
	flows    map[packet.Key]report.Tallied
}

type devices struct {
	streams    map[streamName]stream
	gatherings map[deviceEpoch]*gathering
	flows      int
}

func newDevices() *devices {
	return &devices{streams: map[streamName]stream{}, gatherings: map[deviceEpoch]*gathering{}}
}

// add returns how many datagrams were lost before this one, and how many of its samples found no room.
func (d *devices) add(datagram *Datagram, now time.Time) (lost, refused uint64) {
	name := streamName{datagram.Agent, datagram.SubAgent}
	last, known := d.streams[name]
	if !known && len(d.streams) == maxStreams || d.flows >= maxFlows {
		return 0, uint64(len(datagram.Flows))
	}
	const reordered = 50
	switch step := datagram.Sequence - last.sequence; {
	case known && step >= 1 && step <= longestGap:
		lost, last.sequence = uint64(step-1), datagram.Sequence
	case !known || -step > reordered || datagram.Sequence <= 1:
		last.sequence = datagram.Sequence
	}
	d.streams[name] = stream{last.sequence, now}

	at := deviceEpoch{datagram.Agent, Profile.EpochStart(now).UnixNano()}
	g := d.gatherings[at]
	if g == nil {
		g = &gathering{deviceEpoch: at, rate: 1, flows: map[packet.Key]report.Tallied{}}
		d.gatherings[at] = g
	}
	d.flows -= len(g.flows)
	for i := range datagram.Flows {
		g.add(&datagram.Flows[i])
	}
	d.flows += len(g.flows)
	return lost, 0
}

func (g *gathering) add(f *Flow) {
	packets := uint64(f.Rate)
	bytes := packets * uint64(min(f.Length, 1<<20))
	g.samples, g.rate = g.samples+1, max(g.rate, f.Rate)
	if !f.IsIP {
		g.counters.Add(report.Counters{Frames: packets, Bytes: bytes, NonIP: packets})
		return
	}
	g.counters.Add(report.Counters{Frames: packets, Bytes: bytes, IPBytes: bytes})
	flow, known := g.flows[f.Key]
	if !known {
		flow = report.Tallied{Key: f.Key, Shortest: f.Length}
	}
	flow.Packets, flow.Bytes = flow.Packets+packets, flow.Bytes+bytes
	flow.Shortest, flow.Longest = min(flow.Shortest, f.Length), max(flow.Longest, f.Length)
	g.flows[f.Key] = flow
}

func (d *devices) drain(now time.Time) []*gathering {
	maps.DeleteFunc(d.streams, func(_ streamName, s stream) bool { return now.Sub(s.seen) > forgetIn })
	gathered := slices.Collect(maps.Values(d.gatherings))
	d.gatherings, d.flows = map[deviceEpoch]*gathering{}, 0
	return gathered
}

func (g *gathering) report() *report.Report {
	tally := report.Tally{Sampler: "random", Rate: int(min(g.rate, sampler.MaxRate)), Flows: slices.Collect(maps.Values(g.flows))}
	tally.Sort()
	r := report.New(Profile)
	r.Start, r.ID = time.Unix(0, g.start).UTC(), rand.Uint64()
	r.End = r.Start.Add(Profile.Epoch)
	r.Taps = []report.Tap{{Agent: g.agent.String(), Input: "sflow", Counters: g.counters, Tally: tally.Trimmed(report.MaxTallied)}}
	return r
}
