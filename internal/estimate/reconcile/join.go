package reconcile

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// part is the view of one hashing, within a view of several.
type part struct {
	*View
	portions []portion // as Evidence
}

// join makes one view of those of different hashings. Its totals, tables and notes are of them all.
// It has no Survey, and its samples and Evidence are the busiest one's, so whoever counts in them must go through [View.Parts].
func join(views []*View) *View {
	if len(views) == 1 {
		return views[0]
	}
	slices.SortStableFunc(views, func(a, b *View) int { return cmp.Compare(b.all.Packets.Value, a.all.Packets.Value) })
	first := views[0]
	if !slices.ContainsFunc(views[1:], first.lacks) {
		return first
	}
	v := &View{
		Chosen: first.Chosen, From: first.From, Key: first.Key, Epoch: first.Epoch, Evidence: first.Evidence, Index: first.Index,
		PacketScale: first.PacketScale, FlowScale: first.FlowScale, PairScale: first.PairScale, PairSample: first.PairSample, hasher: first.hasher,
	}
	for _, own := range views {
		v.addPart(own, portions(own, views))
	}
	slices.SortStableFunc(v.Taps, func(a, b report.Tap) int { return cmp.Or(cmp.Compare(a.Agent, b.Agent), cmp.Compare(a.Input, b.Input)) })
	v.PointCount = max(v.PointCount, len(agentsOf(views...)))
	for _, own := range views { // the network has at least what one part saw
		raiseLow(&v.all.Packets, own.Overall().Packets)
		raiseLow(&v.all.Bytes, own.Overall().Bytes)
	}
	v.noteOverlap()
	return v
}

// lacks reports whether another view adds any traffic or time.
func (v *View) lacks(other *View) bool {
	return other.Summed != report.Counters{} || other.From.Before(v.From) || other.To.After(v.To)
}

func (v *View) addPart(own *View, portions []portion) {
	ofPackets := portionOfAll(portions, func(i int) *interval.Figure { return &own.Evidence[i].Packets })
	ofBytes := portionOfAll(portions, func(i int) *interval.Figure { return &own.Evidence[i].Bytes })
	v.parts = append(v.parts, part{own, portions})
	v.all.Packets.Add(ofPackets.apply(own.Overall().Packets))
	v.all.Bytes.Add(ofBytes.apply(own.Overall().Bytes))

	if own.From.Before(v.From) {
		v.From = own.From
	}
	if own.To.After(v.To) {
		v.To = own.To
	}
	v.Taps = append(v.Taps, own.Taps...)
	v.skews = append(v.skews, own.skews...)
	v.Summed.Add(own.Summed)
	v.PointCount = max(v.PointCount, own.PointCount)
	v.Rate = max(v.Rate, own.Rate)
	v.unit = max(v.unit, own.unit)
	v.uncounted += own.uncounted
	for _, note := range own.notes {
		if !slices.Contains(v.notes, note) {
			v.notes = append(v.notes, note)
		}
	}
}

func raiseLow(f *interval.Figure, part interval.Figure) {
	if f.Value < part.Value {
		f.Above -= part.Value - f.Value
		f.Value = part.Value
	}
	f.Below = min(f.Below, f.Value-part.Value+part.Below)
}

// agentsOf quotes the names of those that saw packets.
func agentsOf(views ...*View) (names []string) {
	for _, v := range views {
		for i := range v.Taps {
			if v.Taps[i].Packets() > 0 {
				names = append(names, strconv.Quote(v.Taps[i].Agent))
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (v *View) noteOverlap() {
	for i, a := range v.parts {
		for _, b := range v.parts[i+1:] {
			if sharedTime(a.View, b.View) == 0 {
				continue
			}
			names := []string{estimate.ListNames(agentsOf(a.View)), estimate.ListNames(agentsOf(b.View))}
			slices.Sort(names)
			v.Note(fmt.Sprintf("--seed or --hash at %s differs from that at %s, so their packets cannot be matched: a flow that passed both "+
				"counts once, and the interval reaches their sum; give all agents the same, or ask for one agent", names[0], names[1]))
			break
		}
	}
}

// Parts are the views of each hashing, the busiest first. A view of one hashing is its own only part.
func (v *View) Parts() []*View {
	if v.parts == nil {
		return []*View{v}
	}
	var views []*View
	for _, p := range v.parts {
		views = append(views, p.View)
	}
	return views
}

// PartWith is the one that has most samples of a flow.
func (v *View) PartWith(key packet.Key) *View {
	samples := func(part *View) float64 { return cmp.Or(part.evidenceOf(key), &Evidence{}).Hits.Samples }
	return slices.MaxFunc(v.Parts(), func(a, b *View) int { return cmp.Compare(samples(a), samples(b)) })
}

// Busiest is for a question that only the samples of one hashing can answer. Its notes say what it leaves out.
func (v *View) Busiest() *View {
	if v.parts == nil {
		return v
	}
	return v.only(v.parts[0].View)
}

func (v *View) only(part *View) *View {
	own := *part
	own.notes = slices.Clip(v.notes)
	for _, note := range part.notes {
		if !slices.Contains(own.notes, note) {
			own.Note(note)
		}
	}
	own.Note(fmt.Sprintf("samples with different --seed or --hash do not merge, so this is only of %s from %s to %s, with %.0f%% of the packets; "+
		"ask for a range before or after the change", estimate.ListNames(agentsOf(part)), part.From.UTC().Format(time.RFC3339), part.To.UTC().Format(time.RFC3339),
		100*part.all.Packets.Value/max(1, v.all.Packets.Value)))
	return &own
}

// Comparable returns a tap's own Report with the view's slots, or nil if its ranks are not the view's.
func (v *View) Comparable(r *report.Report) *report.Report {
	if !SameHashing(v.profile, r.Profile) || r.Profile.Slots < v.profile.Slots {
		return nil
	}
	return Fold(r, v.profile.Slots)
}

// partsUsing is [View.Using] for a view of several hashings. Sketches are asked by hash, so only one part's can answer.
func (v *View) partsUsing(source string) (*View, error) {
	chosen := *v
	chosen.Chosen = source
	chosen.parts = slices.Clone(v.parts)
	chosen.notes = slices.Clip(v.notes)
	var failure error
	for i, p := range v.parts {
		own, err := p.Using(source)
		if err != nil {
			failure = err
			continue
		}
		if own.SketchNamed(source) != nil {
			return v.only(own), nil
		}
		chosen.parts[i].View = own
		chosen.unit = max(chosen.unit, own.unit)
		chosen.uncounted = max(chosen.uncounted, own.uncounted)
		chosen.Note(own.notes[len(p.notes):]...)
	}
	return &chosen, failure
}

// joinedTable has each part's records, cut down to its portions.
func (v *View) joinedTable(kind record.Kind) *record.Table {
	var tables []*record.Table
	var unit, uncounted float64
	for _, p := range v.parts {
		t := p.Table(kind)
		for i := range t.Records {
			r := &t.Records[i]
			own := p.portions[p.Index[r.Key]]
			r.Packets = own.ofAmount(r.Packets)
			r.Bytes = own.ofAmount(r.Bytes)
			r.Keeps = 0
		}
		for _, span := range t.Spans {
			unit = max(unit, span.Unit)
			uncounted += span.Uncounted
		}
		tables = append(tables, t)
	}
	all := record.Concat(tables...)
	for i := range all.Records {
		all.Records[i].Span = 0
	}
	if kind == record.Flows {
		all.Records = oneForEachFlow(all.Records)
	}
	accounted := record.Join(all.Spans).Accounted
	all.Spans = []record.Span{v.span(all.Records, unit, uncounted)}
	all.Spans[0].Accounted = accounted
	return all
}

func (p portion) ofAmount(a record.Amount) record.Amount {
	cut := amountOf(p.apply(interval.Figure{Value: a.Value, Variance: float64(a.Variance), Below: float64(a.Below), Above: float64(a.Above)}))
	cut.Thinning = a.Thinning
	return cut
}

func oneForEachFlow(records []record.Record) []record.Record {
	places := make(map[packet.Key]int, len(records))
	joined := records[:0]
	for _, r := range records {
		i, found := places[r.Key]
		if !found {
			places[r.Key] = len(joined)
			joined = append(joined, r)
			continue
		}
		joined[i].Packets.Add(r.Packets)
		joined[i].Bytes.Add(r.Bytes)
		joined[i].Evidence |= r.Evidence
	}
	return joined
}

// joinedDigest is joinedTable for detection.
func (v *View) joinedDigest() *report.Digest {
	all := &report.Digest{Start: v.From, End: v.To, Key: v.Key, Notes: v.notes}
	var routes record.Routes
	router := record.NewRouter(&routes)
	for _, p := range v.parts {
		d := p.Digest()
		own := record.RoutesOf(d)
		numbers := router.Adopt(&own)
		later := uint32(d.Start.Sub(all.Start) / time.Second)
		for _, r := range d.Records {
			portion := p.portions[p.Index[r.Key]]
			one := portion.apply(interval.Figure{Value: 1, Below: float64(r.Below), Above: float64(r.Above)})
			r.Packets *= float32(one.Value)
			r.Bytes *= float32(one.Value)
			r.Below = float32(one.Below / one.Value)
			r.Above = float32(one.Above / one.Value)
			r.First += later
			r.Last += later
			r.Route = numbers[r.Route]
			all.Records = append(all.Records, r)
		}
		all.Unit = max(all.Unit, d.Unit)
	}
	all.Taps, all.Routes = routes.Taps, routes.Hops
	return all
}
