package reconcile

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// longestFrame is what a packet that was not sampled may have had.
const longestFrame = 1514

// addRecord adds a share of a record. What only may belong goes into the upper bound.
func (s *Size) addRecord(r *report.Record, share float64, belongs traffic.Truth) {
	for i, f := range [...]*interval.Figure{&s.Packets, &s.Bytes} {
		value := share * float64([...]float32{r.Packets, r.Bytes}[i])
		if f.Above += value * float64(r.Above); belongs == traffic.Unknown {
			f.Above += value
		} else {
			f.Value, f.Below = f.Value+value, f.Below+value*float64(r.Below)
		}
		f.Variance += value * value * float64(r.Variance)
	}
	if belongs == traffic.Yes {
		s.Samples += 1 / max(float64(r.Variance), 1e-9)
	}
}

// AllowUnseen widens a size of few samples by what the sample may have missed.
func (s Size) AllowUnseen(unit float64) Size {
	const escapes = 3
	switch {
	case s.Packets.Value == 0:
		s.Packets.Above += escapes*unit + interval.Z95*math.Sqrt(s.Packets.Variance)
		s.Bytes.Above += escapes*unit*longestFrame + interval.Z95*math.Sqrt(s.Bytes.Variance)
	case s.Samples < 3*estimate.Thin: // they may all have been short
		s.Bytes.Above += unit * max(0, longestFrame-s.Bytes.Value/s.Packets.Value)
	}
	return s
}

func (v *View) recordSource() string {
	if v.IsExact {
		return estimate.FromExact
	}
	return cmp.Or(v.Chosen, estimate.FromAROMA)
}

func (v *View) needRecords(parameter string) error {
	if v.Chosen == "" || v.Chosen == estimate.FromAROMA || v.FromDevices() {
		return nil
	}
	return &traffic.SelectionError{Name: parameter, Problem: "it needs the packet sample, which the source " + v.Chosen + " is not"}
}

func undecidedNote(packets, all float64) []string {
	if packets == 0 {
		return nil
	}
	return []string{fmt.Sprintf("for %.2g%% of the packets a part of the filter is unknown, as from a switch, an older agent or a repeated packet; they are only in the upper bounds", min(99, 100*packets/max(all, 1)))}
}

// Narrowed returns a view in which the filter needs only flows' keys: the view itself, or one of the
// sampled packets that the filter picks.
func (v *View) Narrowed(r traffic.Selection) (*View, traffic.Selection, error) {
	if problem := r.Filter.Expression.Check(v.Key, &r.Filter.Directory); problem != "" {
		return nil, r, &traffic.SelectionError{Name: "filter", Problem: problem}
	}
	if !r.Filter.Expression.NeedsPackets() {
		return v, r, nil
	}
	picked, d := *v, v.records()
	picked.Evidence, picked.Index, picked.Picked = nil, map[packet.Key]int{}, &Size{source: v.recordSource()}
	undecided := 0.0
	for i := range d.Records {
		record := &d.Records[i]
		belongs := r.Filter.Of(record, d)
		if belongs == traffic.No {
			continue
		} else if belongs == traffic.Unknown {
			undecided += float64(record.Packets)
		}
		e := &picked.Evidence[picked.place(record.Key)]
		e.Direct = cmp.Or(e.Direct, &Size{source: v.recordSource(), least: 1})
		e.Direct.addRecord(record, 1, belongs)
		picked.Picked.addRecord(record, 1, belongs)
	}
	*picked.Picked = picked.Picked.AllowUnseen(d.Unit)
	picked.notes = slices.Concat(v.notes, undecidedNote(undecided, v.Packets().Value))
	r.Filter = traffic.Filter{Directory: r.Filter.Directory}
	return &picked, r, v.needRecords("filter")
}

const overlapNote = "a packet is in the row of each tap, VLAN or DSCP that it was seen with, so the rows add up to more than the total"

// recordSizes sizes the groups from the packet sample.
func (v *View) recordSizes(r *traffic.Selection, g *traffic.Grouper) (sizes map[traffic.GroupKey]Size, notes []string) {
	sizes, d := map[traffic.GroupKey]Size{}, v.records()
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
	widened := make(map[traffic.GroupKey]Size, len(sizes))
	for key, s := range sizes {
		for _, blurred := range g.Blurs(key) {
			s.Packets.AllowAllOf(sizes[blurred].Packets)
			s.Bytes.AllowAllOf(sizes[blurred].Bytes)
		}
		widened[key] = s.AllowUnseen(d.Unit)
	}
	if sizes, notes = widened, undecidedNote(undecided, v.Packets().Value); overlap {
		notes = append(notes, overlapNote)
	}
	return sizes, notes
}

// Matching is the size of all that a filter picks.
func (v *View) Matching(r traffic.Selection) (packets, bytes interval.Estimate, err error) {
	if r.Filter.IsEmpty() && v.Picked == nil {
		return v.Packets(), v.Bytes(), nil
	}
	if v, r, err = v.Narrowed(r); err != nil {
		return packets, bytes, err
	}
	if v.Picked != nil {
		return v.Picked.Packets.Estimate(), v.Picked.Bytes.Estimate(), nil
	}
	var all group
	for i := range v.Evidence {
		if e := &v.Evidence[i]; r.Filter.Matches(&e.Key) {
			v.addTo(&all, e)
		}
	}
	s := v.groupSize(&all)
	if s.Packets.Value == 0 {
		s = v.unseenSize(&packet.Key{}, longestFrame)
	}
	return s.Packets.Estimate(), s.Bytes.Estimate(), nil
}
