package intake

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Ledger has a Page for each device and epoch. The zero value is empty.
type Ledger struct {
	pages map[pageName]*Page
}

type pageName struct {
	device netip.Addr
	start  int64
}

// Page is what one device has sent about one epoch.
type Page struct {
	report.Tap // has all but the IP packets
	pageName
	rate   uint64
	sheets []*sheet // at least one
	router report.Router
	routes map[inlet]uint32
}

// sheet has the exact counts of as many of a page's records as one Report can hold.
type sheet struct {
	counters report.Counters
	flows    map[packet.Key]report.Tallied
	records  int
	samples  uint64
}

const sheetRecords = min(report.MaxRecords, report.MaxTallied)

func (p *Page) addSheet() {
	p.sheets = append(p.sheets, &sheet{flows: map[packet.Key]report.Tallied{}})
}

// inlet is a hop, before its tap has a number.
type inlet struct {
	input uint32
	report.Hop
}

// At returns a device's page for a time in Unix nanoseconds.
func (l *Ledger) At(device netip.Addr, when int64) *Page {
	name := pageName{device, when - when%int64(Profile.Epoch)}
	page := l.pages[name]
	if page == nil {
		page = &Page{pageName: name, rate: 1, routes: map[inlet]uint32{}, router: report.Router{Digest: new(report.Digest)}}
		page.addSheet()
		if l.pages == nil {
			l.pages = map[pageName]*Page{}
		}
		l.pages[name] = page
	}
	return page
}

// Pages are in the order of their times.
func (l *Ledger) Pages() []*Page {
	return slices.SortedFunc(maps.Values(l.pages), func(a, b *Page) int { return cmp.Or(cmp.Compare(a.start, b.start), a.device.Compare(b.device)) })
}

// Traffic is what a sample or a flow record stands for.
type Traffic struct {
	Key            packet.Key
	IsIP           bool
	EtherType      uint16 // of what is not IP; 0 if unknown
	Packets, Bytes uint64 // scaled
	Rate           uint64 // the packets that each sampled one stands for
	// Shortest and Longest bound the lengths of its frames.
	Shortest, Longest uint32
	IPLength          uint32 // of each packet; 0 if unknown

	Input    uint32     // the interface at which it was seen; 0 if unknown
	Hop      report.Hop // but for its tap
	Flags    uint8
	HasFlags bool
	Fragment bool
	// At is its time in Unix nanoseconds, or 0 if it is spread over the epoch.
	At int64
}

// Add counts traffic.
func (p *Page) Add(t *Traffic) {
	if t.Packets == 0 {
		return
	}
	p.rate = max(p.rate, t.Rate)
	if !t.IsIP {
		p.sheets[0].samples++
		if p.Counters.Add(report.Counters{Frames: t.Packets, Bytes: t.Bytes, NonIP: t.Packets}); t.EtherType != 0 {
			p.Foreign.Add(t.EtherType, t.Packets)
		}
		return
	}
	if p.sheets[len(p.sheets)-1].records == sheetRecords {
		p.addSheet()
	}
	p.sheets[len(p.sheets)-1].add(t)
	p.record(t)
}

func (s *sheet) add(t *Traffic) {
	s.records++
	s.samples++
	s.counters.Add(report.Counters{Frames: t.Packets, Bytes: t.Bytes, IPBytes: t.Bytes})
	flow, known := s.flows[t.Key]
	if !known {
		flow = report.Tallied{Key: t.Key, Shortest: t.Shortest}
	}
	flow.Packets, flow.Bytes = flow.Packets+t.Packets, flow.Bytes+t.Bytes
	flow.Shortest, flow.Longest = min(flow.Shortest, t.Shortest), max(flow.Longest, t.Longest)
	s.flows[t.Key] = flow
}

func (p *Page) record(t *Traffic) {
	route, known := p.routes[inlet{t.Input, t.Hop}]
	if !known {
		hop, name := t.Hop, p.device.String()
		if t.Input != 0 {
			name = fmt.Sprint(name, " ", t.Input)
		}
		hop.Tap = p.router.Tap(name)
		route = p.router.Route(hop)
		p.routes[inlet{t.Input, t.Hop}] = route
	}
	record := report.Record{
		Key: t.Key, Flags: t.Flags, HasFlags: t.HasFlags, Fragment: t.Fragment, Route: route, Last: uint32(Profile.Epoch/time.Second - 1),
		Packets: float32(t.Packets), Bytes: float32(t.Bytes), Variance: min(1, float32(t.Rate-1)/float32(t.Packets)),
	}
	record.IPLength = uint16(min(t.IPLength, math.MaxUint16))
	if t.At != 0 {
		record.First = uint32((t.At - p.start) / int64(time.Second))
		record.Last = record.First
	}
	if t.Shortest == t.Longest {
		record.Length = t.Shortest
	}
	p.router.Digest.Records = append(p.router.Digest.Records, record)
}

// Digest has all of the page's records, which may be too many to encode.
func (p *Page) Digest() *report.Digest {
	d := *p.router.Digest
	d.Start = time.Unix(0, p.start).UTC()
	d.End, d.Unit = d.Start.Add(Profile.Epoch), float64(p.rate-1)
	return &d
}

// Reports add up to the page, and each is small enough to be encoded whole. They name their tap by the
// device's address and the protocol.
func (p *Page) Reports(protocol string) (reports []*report.Report) {
	rest, tap := p.router.Digest.Records, p.Tap
	for _, s := range p.sheets {
		r := report.New(Profile)
		r.ID, r.Digest = rand.Uint64(), p.Digest()
		r.Start, r.End = r.Digest.Start, r.Digest.End
		r.Digest.Records, rest = rest[:s.records:s.records], rest[s.records:]

		tap.Agent, tap.Input = p.device.String(), protocol
		tap.Add(s.counters)
		tap.Tally = report.Tally{Sampler: "random", Rate: int(min(p.rate, math.MaxUint32)), Flows: slices.Collect(maps.Values(s.flows))}
		tap.Tally.Sort()
		// The epoch may be far from over.
		tap.Since, tap.Until = r.Start.UnixMicro(), max(r.Start.Add(time.Second).UnixMicro(), min(r.End.UnixMicro(), time.Now().UnixMicro()))
		r.Taps = []report.Tap{tap}
		reports = append(reports, r)
		tap = report.Tap{} // findings and counter samples go with the first only
	}
	return reports
}
