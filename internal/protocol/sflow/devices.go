package sflow

import (
	"log/slog"
	"math"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxSources bounds the samplers, and the interfaces with counters, over all devices.
const maxSources = 1 << 18

// Devices is the intake.Protocol of sFlow.
type Devices struct {
	// Headers, unless nil, sees each sampled header as it arrives.
	Headers func(Header)

	decoder   *Decoder
	stats     *intake.Stats
	strangers intake.Strangers
	ingresses intake.Ingresses

	streams map[streamName]*stream
	sources int
	waiting []sample
	ledger  intake.Ledger // has all but the samples
}

type streamName struct {
	agent    netip.Addr
	subAgent uint32
}

// stream is a sub-agent.
type stream struct {
	intake.Sequence
	agent    netip.Addr
	seen     time.Time
	uptime   uint32
	fullest  int // the most samples that a datagram has had
	sources  map[[2]uint32]*source
	readings map[uint32]reading
}

type reading struct {
	Reading
	uptime  uint32
	arrived time.Time
}

type sample struct {
	Flow
	stream  *stream
	source  *source // nil if there was no room for it
	arrived int64

	redundant, undirected bool
}

// NewDevices knows of none yet. See NewDecoder for decap.
func NewDevices(decap bool, stats *intake.Stats, log *slog.Logger) *Devices {
	return &Devices{decoder: NewDecoder(decap), stats: stats, strangers: intake.Strangers{Log: log}, streams: map[streamName]*stream{}}
}

// Take implements intake.Protocol.
func (d *Devices) Take(data []byte, from netip.AddrPort, now time.Time) (waiting int) {
	datagram, err := d.decoder.Decode(data)
	if err != nil {
		d.stats.BadDatagrams.Add(1)
		d.strangers.Add(from.Addr(), data, now)
		return len(d.waiting)
	}
	if !datagram.Agent.IsValid() || datagram.Agent.IsUnspecified() { // the source is all that names it
		datagram.Agent = from.Addr()
	}
	name := streamName{datagram.Agent, datagram.SubAgent}
	s := d.streams[name]
	if s == nil && len(d.streams) < intake.MaxStreams {
		s = &stream{agent: datagram.Agent, sources: map[[2]uint32]*source{}, readings: map[uint32]reading{}}
		d.streams[name] = s
	}
	switch samples := uint64(len(datagram.Flows)); {
	case s != nil && s.IsRepeat(datagram.Sequence, data, now):
		d.stats.Repeats.Add(1)
	case s == nil || len(d.waiting) >= intake.MaxWaiting: // the gap that this leaves is made up for
		d.stats.Samples.Add(samples)
		d.stats.DroppedSamples.Add(samples)
	default:
		d.stats.Samples.Add(samples)
		d.stats.BadSamples.Add(uint64(datagram.BadSamples))
		d.add(s, datagram, now)
		d.showHeaders(datagram, now)
	}
	return len(d.waiting)
}

func (d *Devices) add(s *stream, datagram *Datagram, now time.Time) {
	const rebooted = -10_000 // milliseconds
	if int32(datagram.Uptime-s.uptime) < rebooted {
		s.Forget()
	}
	arrival := s.Place(datagram.Sequence, 1, now)
	if arrival == intake.Restart {
		for _, source := range s.sources {
			source.known = false
		}
	}
	s.seen, s.uptime, s.fullest = now, datagram.Uptime, max(s.fullest, len(datagram.Flows))
	page := d.ledger.At(s.agent, now.UnixNano())
	page.Findings.Unreadable += uint64(datagram.BadSamples)
	page.Findings.CounterSamples += uint64(datagram.Counters)

	for i := range datagram.Flows {
		f := &datagram.Flows[i]
		id := [2]uint32{f.SourceClass, f.SourceIndex}
		if s.sources[id] == nil && d.sources < maxSources {
			s.sources[id], d.sources = new(source), d.sources+1
		}
		taken := sample{Flow: *f, stream: s, source: s.sources[id], arrived: now.UnixNano()}
		if taken.source != nil {
			taken.source.add(f, arrival)
		}
		if f.sampledAt(f.Input) {
			d.ingresses.Note(s.agent, f.SourceIndex, now)
		}
		d.waiting = append(d.waiting, taken)
	}
	for _, r := range datagram.Readings {
		last, known := s.readings[r.Index]
		if arrival == intake.Late && known || !known && d.sources == maxSources {
			continue
		}
		next := reading{r, datagram.Uptime, now}
		if s.readings[r.Index] = next; !known {
			d.sources++
		} else if carried, ok := next.since(last); ok {
			report.AddInterface(&page.Interfaces, carried)
		}
	}
}

func (f *Flow) sampledAt(i Interface) bool {
	return f.SourceClass == 0 && f.SourceIndex != 0 && i == Interface{Value: f.SourceIndex}
}

// tap is the interface that took the sample, or else the one that it came in on.
func (f *Flow) tap() uint32 {
	const device = 0x3FFFFFFF
	switch {
	case f.sampledAt(f.Output):
		return f.SourceIndex
	case f.Input.Format != 0 || f.Input.Value == device:
		return 0
	}
	return f.Input.Value
}

// since reports false across a reset.
func (r reading) since(last reading) (carried report.Interface, ok bool) {
	millis := int64(int32(r.uptime - last.uptime))
	if millis == 0 { // the device has no clock
		millis = r.arrived.Sub(last.arrived).Milliseconds()
	}
	difference := func(now, before report.Carried) report.Carried {
		wrapped := func(now, before uint64) uint64 { return uint64(uint32(now - before)) }
		return report.Carried{
			Bytes: now.Bytes - before.Bytes, Packets: wrapped(now.Packets, before.Packets), Lacks: now.Lacks | before.Lacks,
			Discards: wrapped(now.Discards, before.Discards), Errors: wrapped(now.Errors, before.Errors),
		}
	}
	carried = report.Interface{Index: r.Index, Speed: r.Speed, Millis: uint64(millis), In: difference(r.In, last.In), Out: difference(r.Out, last.Out)}
	return carried, millis > 0 && int32(r.Sequence-last.Sequence) >= 0 && r.In.Bytes >= last.In.Bytes && r.Out.Bytes >= last.Out.Bytes
}

// Settled implements intake.Protocol.
func (d *Devices) Settled() (latest time.Time) {
	for _, s := range d.streams {
		if settled := s.Settled(); settled.After(latest) {
			latest = settled
		}
	}
	return latest
}

// Cut implements intake.Protocol.
func (d *Devices) Cut(now time.Time) (enter func(*intake.Ledger)) {
	scales := map[*source]float64{nil: 1}
	for name, s := range d.streams {
		if d.settle(s, scales); now.Sub(s.seen) > intake.ForgetIn {
			d.sources -= len(s.sources) + len(s.readings)
			delete(d.streams, name)
		}
	}
	for i := range d.waiting {
		if w := &d.waiting[i]; w.sampledAt(w.Output) && w.Input != w.Output && w.Input.Format == 0 && d.ingresses.Samples(w.stream.agent, w.Input.Value, now) {
			w.redundant, w.undirected = w.Input.Value != 0, w.Input.Value == 0
		}
	}
	d.ingresses.Expire(now)
	waiting, ledger, enterStrangers := d.waiting, d.ledger, d.strangers.Cut(now)
	d.waiting, d.ledger = nil, intake.Ledger{}
	return func(into *intake.Ledger) {
		*into = ledger
		enterStrangers(into)
		for i := range waiting {
			waiting[i].enter(into, scales[waiting[i].source])
		}
	}
}

func (d *Devices) settle(s *stream, scales map[*source]float64) {
	lost, skipped := s.WriteOff(), 0.0
	d.stats.Gaps.Add(lost)
	for _, source := range s.sources {
		skipped += max(0, source.skipped)
	}
	// Some devices number all their samplers as one, so that each seems to skip.
	const fuller = 2
	belief := min(1, fuller*float64(lost)*float64(s.fullest)/max(skipped, 1))
	for _, source := range s.sources {
		if source.samples > 0 {
			var suspected float64
			scales[source], suspected = source.settle(belief)
			d.ledger.At(s.agent, s.seen.UnixNano()).Findings.Suspected += uint64(suspected)
		}
	}
	if lost > 0 && skipped == 0 && s.fullest > 0 && !s.numbersSamples() {
		d.ledger.At(s.agent, s.seen.UnixNano()).Findings.Gaps += lost
	}
}

// numbersSamples is false for a device that gives every sample the same number.
func (s *stream) numbersSamples() bool {
	for _, source := range s.sources {
		if source.first != source.last {
			return true
		}
	}
	return false
}

func (s *sample) enter(ledger *intake.Ledger, scale float64) {
	if s.redundant {
		return
	}
	page, length := ledger.At(s.stream.agent, s.arrived), min(s.Length, 1<<20)
	packets := uint64(math.Round(min(float64(s.Rate)*scale, math.MaxUint32)))
	page.Add(&intake.Traffic{
		Key: s.Key, IsIP: s.IsIP, EtherType: s.EtherType, Packets: packets, Bytes: packets * uint64(length), Rate: packets, Shortest: length, Longest: length,
		Input: s.tap(), Hop: report.Hop{VLAN: s.Details.VLAN, DSCP: s.Details.DSCP, Described: s.Details.Mark != 0 || s.Details.IPLength != 0},
		Flags: s.Details.TCPFlags, HasFlags: s.Details.IPLength != 0 && (s.Details.Traits&packet.Cut == 0 || s.Details.TCPFlags != 0),
		Fragment: s.Details.Traits&packet.Fragment != 0, IPLength: s.Details.IPLength, At: s.arrived,
	})
	page.Findings.MadeUp += packets - min(packets, uint64(s.Rate))
	if s.Lengthened {
		page.Findings.Lengthened++
	}
	if s.undirected {
		page.Findings.Undirected++
	}
}
