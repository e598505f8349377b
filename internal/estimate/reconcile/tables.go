package reconcile

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// Table is the view's traffic as records, all in one span. It has none if the view is empty.
func (v *View) Table(kind record.Kind) *record.Table {
	switch {
	case v.To.IsZero():
		return new(record.Table)
	case v.parts != nil:
		return v.joinedTable(kind)
	case v.exported != nil:
		return v.exported()
	case kind == record.Packets && v.Surveyed != nil:
		table, _ := v.packetTable()
		return table
	}
	return v.flowTable()
}

func (v *View) flowTable() *record.Table {
	t := &record.Table{Records: make([]record.Record, 0, len(v.Evidence))}
	router := record.NewRouter(&t.Routes)
	var hops []report.Hop
	if len(v.Taps) == 1 {
		hops = append(hops, report.Hop{Tap: router.Tap(v.Taps[0].Agent)})
	}
	router.Route(hops...)
	for i := range v.Evidence {
		if e := &v.Evidence[i]; e.Packets.Value > 0 {
			t.Records = append(t.Records, v.flowRecord(e))
		}
	}
	t.Spans = []record.Span{v.span(t.Records, v.unit, v.uncounted)}
	if v.Surveyed != nil {
		t.Spans[0].Accounted = v.Surveyed.books.accounted()
	}
	return t
}

func (v *View) flowRecord(e *Evidence) record.Record {
	r := v.recordOf(record.Traits{Key: e.Key}, &e.Size)
	r.Evidence |= e.spared
	if e.calibration.end != 0 {
		r.Evidence |= record.Calibrated
		r.Keeps = e.calibration.end
		r.Packets.Thinning = float32(e.calibration.variance[inPackets])
		r.Bytes.Thinning = float32(e.calibration.variance[inBytes])
	}
	return r
}

func (v *View) recordOf(traits record.Traits, s *Size) record.Record {
	r := record.Record{Traits: traits, Evidence: s.basis, Packets: amountOf(s.Packets), Bytes: amountOf(s.Bytes)}
	if v.TwiceShare > 0 || v.Shifted {
		r.Packets.Below += float32(twice.Below * r.Packets.Value)
		r.Bytes.Below += float32(twice.Below * r.Bytes.Value)
	}
	return r
}

func amountOf(f interval.Figure) record.Amount {
	return record.Amount{Value: f.Value, Variance: float32(f.Variance), Below: float32(max(0, min(f.Below, f.Value))), Above: float32(max(0, f.Above))}
}

func (v *View) span(records []record.Record, unit, uncounted float64) record.Span {
	since, until := v.Measured()
	all := v.Overall()
	span := record.Span{
		Start: v.From.UnixNano(), End: v.To.UnixNano(), Since: since * 1e3, Until: until * 1e3, Missing: v.uncovered,
		Gapless: slices.ContainsFunc(v.Taps, func(t report.Tap) bool { return t.First != 0 }),
		Taps:    v.PointCount, Counters: v.Summed, Packets: amountOf(all.Packets), Bytes: amountOf(all.Bytes),
		Unit: unit, Uncounted: uncounted, Notes: slices.Clip(v.notes),
	}
	if v.Chosen != "" { // a paper's own estimates are not fitted
		return span
	}
	for i := range records {
		span.FittedPackets += float64(records[i].Packets.Variance)
		span.FittedBytes += float64(records[i].Bytes.Variance)
	}
	return span
}
