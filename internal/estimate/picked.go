package estimate

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// longestFrame is what a packet that was not sampled may have had.
const longestFrame = 1514

// addRecord adds a share of a record. What only may belong goes into the upper bound.
func (s *size) addRecord(r *report.Record, share float64, belongs traffic.Truth) {
	for i, f := range [...]*interval.Figure{&s.packets, &s.bytes} {
		value := share * float64([...]float32{r.Packets, r.Bytes}[i])
		if f.Above += value * float64(r.Above); belongs == traffic.Unknown {
			f.Above += value
		} else {
			f.Value, f.Below = f.Value+value, f.Below+value*float64(r.Below)
		}
		f.Variance += value * value * float64(r.Variance)
	}
	if belongs == traffic.Yes {
		s.samples += 1 / max(float64(r.Variance), 1e-9)
	}
}

// allowUnseen widens a size of few samples by what the sample may have missed.
func (s size) allowUnseen(unit float64) size {
	const escapes = 3
	switch {
	case s.packets.Value == 0:
		s.packets.Above += escapes*unit + interval.Z95*math.Sqrt(s.packets.Variance)
		s.bytes.Above += escapes*unit*longestFrame + interval.Z95*math.Sqrt(s.bytes.Variance)
	case s.samples < 3*thin: // they may all have been short
		s.bytes.Above += unit * max(0, longestFrame-s.bytes.Value/s.packets.Value)
	}
	return s
}

func (v *View) recordSource() string {
	if v.exact {
		return FromExact
	}
	return cmp.Or(v.source, FromAROMA)
}

func (v *View) needRecords(parameter string) error {
	if v.source == "" || v.source == FromAROMA || v.fromDevices() {
		return nil
	}
	return &traffic.SelectionError{Name: parameter, Problem: "it needs the packet sample, which the source " + v.source + " is not"}
}

func undecidedNote(packets, all float64) []string {
	if packets == 0 {
		return nil
	}
	return []string{fmt.Sprintf("for %.2g%% of the packets a part of the filter is unknown, as from a switch, an older agent or a repeated packet; they are only in the upper bounds", min(99, 100*packets/max(all, 1)))}
}

// narrowed returns a view in which the filter needs only flows' keys: the view itself, or one of the
// sampled packets that the filter picks.
func (v *View) narrowed(r traffic.Selection) (*View, traffic.Selection, error) {
	if problem := r.Filter.Expression.Check(v.key, &r.Filter.Directory); problem != "" {
		return nil, r, &traffic.SelectionError{Name: "filter", Problem: problem}
	}
	if !r.Filter.Expression.NeedsPackets() {
		return v, r, nil
	}
	picked, d := *v, v.records()
	picked.flows, picked.index, picked.picked = nil, map[packet.Key]int{}, &size{source: v.recordSource()}
	undecided := 0.0
	for i := range d.Records {
		record := &d.Records[i]
		belongs := r.Filter.Of(record, d)
		if belongs == traffic.No {
			continue
		} else if belongs == traffic.Unknown {
			undecided += float64(record.Packets)
		}
		e := &picked.flows[picked.place(record.Key)]
		e.direct = cmp.Or(e.direct, &size{source: v.recordSource(), least: 1})
		e.direct.addRecord(record, 1, belongs)
		picked.picked.addRecord(record, 1, belongs)
	}
	*picked.picked = picked.picked.allowUnseen(d.Unit)
	picked.notes = slices.Concat(v.notes, undecidedNote(undecided, v.Packets().Value))
	r.Filter = traffic.Filter{Directory: r.Filter.Directory}
	return &picked, r, v.needRecords("filter")
}

const overlapNote = "a packet is in the row of each tap, VLAN or DSCP that it was seen with, so the rows add up to more than the total"

// recordSizes sizes the groups from the packet sample.
func (v *View) recordSizes(r *traffic.Selection, g *traffic.Grouper) (sizes map[traffic.GroupKey]size, notes []string) {
	sizes, d := map[traffic.GroupKey]size{}, v.records()
	var keys []traffic.GroupKey
	undecided, overlap := 0.0, false
	for i := range d.Records {
		record := &d.Records[i]
		belongs := r.Filter.Of(record, d)
		if belongs == traffic.No {
			continue
		} else if belongs == traffic.Unknown {
			undecided += float64(record.Packets)
		}
		keys = g.GroupsOf(record, d, keys[:0])
		overlap = overlap || len(keys) > 1
		for _, key := range keys {
			s := sizes[key]
			s.addRecord(record, 1, belongs)
			s.source, s.least = v.recordSource(), 1
			sizes[key] = s
		}
	}
	widened := make(map[traffic.GroupKey]size, len(sizes))
	for key, s := range sizes {
		for _, blurred := range g.Blurs(key) {
			s.packets.AllowAllOf(sizes[blurred].packets)
			s.bytes.AllowAllOf(sizes[blurred].bytes)
		}
		widened[key] = s.allowUnseen(d.Unit)
	}
	if sizes, notes = widened, undecidedNote(undecided, v.Packets().Value); overlap {
		notes = append(notes, overlapNote)
	}
	return sizes, notes
}

// Matching is the size of all that a filter picks.
func (v *View) Matching(r traffic.Selection) (packets, bytes interval.Estimate, err error) {
	if r.Filter.IsEmpty() && v.picked == nil {
		return v.Packets(), v.Bytes(), nil
	}
	if v, r, err = v.narrowed(r); err != nil {
		return packets, bytes, err
	}
	if v.picked != nil {
		return v.picked.packets.Estimate(), v.picked.bytes.Estimate(), nil
	}
	var all group
	for i := range v.flows {
		if e := &v.flows[i]; r.Filter.Matches(&e.key) {
			v.addTo(&all, e)
		}
	}
	s := v.groupSize(&all)
	if s.packets.Value == 0 {
		s = v.unseenSize(&packet.Key{}, longestFrame)
	}
	return s.packets.Estimate(), s.bytes.Estimate(), nil
}
