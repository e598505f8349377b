package reconcile

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// described is some packets of one flow that are alike.
type described struct {
	record.Traits
	Size
	first, last int64 // Unix microseconds
	ipLength    uint16
	// sharesSize says that it is one hit's share of a flow whose size is known.
	sharesSize bool
}

// packetTable also tells when each record's packets were seen.
func (v *View) packetTable() (*record.Table, []described) {
	s, t := v.Surveyed, new(record.Table)
	router := record.NewRouter(&t.Routes)
	list := make([]described, 0, len(s.Samples))
	var known []knownFlow
	for i := range s.Files {
		e, first := &v.Evidence[i], len(list)
		list = s.describeFlow(&s.Files[i], e, router, list)
		if e.sure == 1 && !e.Repeats && !s.Merges && len(list) > first {
			known = append(known, knownFlow{e, first, len(list)})
		}
	}
	mixed := mixedShare(known, list)
	for _, flow := range known {
		s.shareSize(flow.Evidence, list[flow.first:flow.end], mixed)
	}
	all := v.all
	if v.Chosen == "" {
		fit(len(list), func(i int) *Size { return &list[i].Size }, &all)
	}
	t.Records = make([]record.Record, len(list))
	for i := range list {
		t.Records[i] = v.recordOf(list[i].Traits, &list[i].Size)
	}
	t.Spans = []record.Span{v.span(t.Records, v.hitUnit(), v.all.Packets.Value)}
	return t, list
}

// describeFlow appends a flow's hits, each for as many packets as the sample's rate says.
func (s *Survey) describeFlow(d *Dossier, e *Evidence, router *record.Router, list []described) []described {
	if e.Packets.Value <= 0 {
		return list
	}
	weight := 1 / s.PacketScale.Chance
	if e.Repeats { // its hits say nothing of its other packets
		weight = 1
	}
	first := len(list)
	for _, at := range d.Samples {
		if taken := &s.Samples[at]; taken.hit.Count > 0 {
			part := s.describe(taken, router)
			part.Size = s.sizeOfHit(&taken.hit, weight, e.doubt)
			list = append(list, part)
		}
	}
	if e.Repeats {
		list = s.describeRest(d, e, router, list, first)
	}
	return list
}

func (s *Survey) sizeOfHit(hit *Hit, weight float64, ofFlow doubt) Size {
	size := Size{basis: record.Sampled, least: hit.least, most: math.Inf(1)}
	size.Packets = interval.Figure{Value: weight * hit.Count, Variance: weight*(weight-1)*hit.Count*hit.Count + weight*weight*hit.variance}
	size.Bytes = scaled(size.Packets, hit.length)
	size.addShared(hit.doubt.times(weight, weight))
	size.addShared(ofFlow.times(size.Packets.Value, size.Bytes.Value))
	if hit.segments > 0 {
		added := s.unmerged(merging{packets: weight * hit.segments, header: hit.heads / hit.segments})
		growth := 1 + added.Packets.Value/size.Packets.Value
		size.Packets.Variance *= growth * growth
		size.Packets.Value += added.Packets.Value
		size.Bytes.Value += added.Bytes.Value
		size.addShared(doubt{leewayOf(added.Packets), leewayOf(added.Bytes)})
	}
	return size
}

// knownFlow is a flow whose size is known, and where its hits are in a list.
type knownFlow struct {
	*Evidence
	first, end int
}

// mixedShare is the share of flows whose packets are not all alike, by those that have several hits.
func mixedShare(flows []knownFlow, list []described) float64 {
	mixed, all := 1.0, 1.0
	for _, flow := range flows {
		if hits := list[flow.first:flow.end]; len(hits) > 1 {
			all++
			if slices.ContainsFunc(hits, func(d described) bool { return d.Traits != hits[0].Traits }) {
				mixed++
			}
		}
	}
	return mixed / all
}

// shareSize is for a flow whose size is known. Its hits share that, with more for the flows like it that have none.
// What is left to chance is whether it has a hit, and how its packets divide between the kinds that the hits show.
func (s *Survey) shareSize(e *Evidence, parts []described, mixed float64) {
	unseenKind := mixed / 2 // of a hit, for a kind of packet that none shows
	chance, hits := s.PacketScale.Chance, float64(len(parts))
	found := 1 - math.Pow(1-chance, e.Packets.Value)
	factor := e.Packets.Value / found * chance / e.Hits.Count
	alike := map[record.Traits]float64{}
	for i := range parts {
		alike[parts[i].Traits]++
	}
	for i := range parts {
		p, same := &parts[i], alike[parts[i].Traits]
		p.Packets, p.shared = scaled(p.Packets, factor), p.shared.times(factor, factor)
		ofKind := found * (1 - chance) * (1 - (same-unseenKind)/hits)
		ofFlow := same * (1 - found + e.Packets.Variance/(e.Packets.Value*e.Packets.Value))
		length := p.Bytes.Value * factor / p.Packets.Value
		p.Packets.Variance = p.Packets.Value * p.Packets.Value * (ofKind + ofFlow)
		p.Bytes = scaled(p.Packets, length)
		p.sharesSize = true
	}
}

func leewayOf(f interval.Figure) interval.Leeway {
	return interval.Leeway{Below: f.Below, Above: f.Above}
}

// describeRest is for a flow that repeats packets. If its hits, from first on, are all of it as far as chance can tell,
// they share its size. Otherwise only the size and the taps of the rest are known.
func (s *Survey) describeRest(d *Dossier, e *Evidence, router *record.Router, list []described, first int) []described {
	const nearlyAll = 0.95
	if e.Hits.Count >= nearlyAll*e.Packets.Value-interval.Z95*math.Sqrt(e.Packets.Variance) && e.Hits.Count > e.Packets.Value/2 {
		for i := first; i < len(list); i++ {
			list[i].Size = e.part(list[i].Packets.Value/e.Hits.Count, list[i].Bytes.Value/e.Hits.bytes)
		}
		return list
	}
	rest := described{Traits: record.Traits{Key: e.Key}, first: s.From.UnixMicro(), last: math.MaxInt64}
	rest.Size = e.part(1-e.Hits.Count/e.Packets.Value, max(1-e.Hits.bytes/e.Bytes.Value, 1e-3))
	rest.Packets.Variance, rest.Bytes.Variance = e.Packets.Variance, e.Bytes.Variance
	var hops []report.Hop
	for _, w := range d.Witnesses[:min(len(d.Witnesses), MaxPaired)] {
		hops = append(hops, report.Hop{Tap: router.Tap(s.Points[w.Point].Label)})
		if w.tally.picks > 1 && w.tally.shortest == w.tally.longest {
			rest.Length = uint32(w.tally.shortest)
		}
	}
	rest.Route = router.Route(hops...)
	return append(list, rest)
}

// part is such shares of a size's packets and bytes, with as much of their errors.
func (s *Size) part(packets, bytes float64) Size {
	p := Size{Packets: scaled(s.Packets, packets), Bytes: scaled(s.Bytes, bytes), basis: s.basis, most: math.Inf(1), shared: s.shared.times(packets, bytes)}
	p.Packets.Variance, p.Bytes.Variance = s.Packets.Variance*packets, s.Bytes.Variance*bytes
	return p
}

// TraitsOf is what a filter can ask of a sample.
func (s *Survey) TraitsOf(taken *sample, router *record.Router) record.Traits {
	return s.describe(taken, router).Traits
}

func (s *Survey) describe(taken *sample, router *record.Router) described {
	part := described{first: s.From.UnixMicro(), last: math.MaxInt64}
	part.Key, part.Length = s.Evidence[taken.Flow].Key, uint32(cmp.Or(taken.hit.length, taken.Length))
	hops := make([]report.Hop, 0, MaxPaired)
	for i := range taken.Seen {
		seen := &taken.Seen[i]
		hops = append(hops, report.Hop{Tap: router.Tap(estimate.TapName(s.Taps, seen.tap)), VLAN: seen.VLAN, DSCP: seen.DSCP, Described: seen.Described})
		if i == 0 {
			part.first, part.last = seen.First, seen.Last
		}
		if seen.Described && !part.HasFlags {
			part.Flags, part.HasFlags, part.Fragment = seen.TCPFlags, true, seen.fragmented()
		}
		if seen.Described && seen.Segments == 0 && part.ipLength == 0 {
			part.ipLength = uint16(min(seen.IPLength, math.MaxUint16))
		}
	}
	slices.SortFunc(hops, func(a, b report.Hop) int { return cmp.Compare(a.Tap, b.Tap) })
	part.Route = router.Route(hops...)
	return part
}

// Digest is the Packets table with each record's seconds, as detection takes it.
func (v *View) Digest() *report.Digest {
	if v.parts != nil {
		return v.joinedDigest()
	}
	d := &report.Digest{Start: v.From, End: v.To, Key: v.Key, Unit: v.hitUnit(), Notes: v.notes}
	if v.Surveyed == nil {
		return d
	}
	secondOf := func(micros int64) uint32 {
		return uint32(max(0, min((micros-v.From.UnixMicro())/1e6, int64((v.To.Sub(v.From)-1)/time.Second))))
	}
	table, list := v.packetTable()
	d.Taps, d.Routes = table.Taps, table.Hops
	for i, r := range table.Records {
		p := r.Packets
		if list[i].sharesSize { // the flow's size is known, but how it divides between the seconds rests on its hits
			p.Variance = max(p.Variance, float32(p.Value*(p.Value-1)))
		}
		d.Records = append(d.Records, report.Record{
			Key: r.Key, Flags: r.Flags, HasFlags: r.HasFlags, Fragment: r.Fragment, Length: r.Length, IPLength: list[i].ipLength, Route: r.Route,
			First: secondOf(list[i].first), Last: secondOf(list[i].last), Packets: float32(p.Value), Bytes: float32(r.Bytes.Value),
			Variance: min(1, p.Variance/float32(p.Value*p.Value)), Below: p.Below / float32(p.Value), Above: p.Above / float32(p.Value),
		})
	}
	return d
}
