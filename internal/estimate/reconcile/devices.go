package reconcile

import (
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// isExported is for a Report that switches' and routers' exports have made. Their records are only added up.
func isExported(r *report.Report) bool {
	return r.Digest != nil || r.Profile.Slots == 1 && r.Packets.Scale().Filled == 0
}

// exportedTable serves as both kinds, since such records have all the details that there are.
func exportedTable(r *report.Report) *record.Table {
	d := r.Exported()
	t := &record.Table{Routes: record.RoutesOf(d), Records: make([]record.Record, len(d.Records))}
	v := &View{From: r.Start, To: r.End, Taps: r.Taps, Summed: r.Totals(), Findings: Findings{PointCount: len(r.Taps)}}
	v.all.Packets.Value, v.all.Bytes.Value = float64(v.Summed.Packets()), float64(v.Summed.IPBytes)
	rate, uncounted := 1.0, v.all.Packets.Value
	for i := range r.Taps {
		rate = max(rate, float64(r.Taps[i].Tally.Rate))
	}
	for i := range d.Records {
		from := &d.Records[i]
		s := Size{Packets: figureOf(from, from.Packets), Bytes: figureOf(from, from.Bytes), basis: record.Picked}
		if from.Variance == 0 {
			s.basis = record.Counted
			uncounted -= s.Packets.Value
		}
		t.Records[i] = v.recordOf(record.TraitsOf(from), &s)
		// The counters lost nothing when the records were thinned.
		ofSampling := min(float64(from.Variance), (rate-1)/max(s.Packets.Value, 1))
		v.all.Packets.Variance += ofSampling * s.Packets.Value * s.Packets.Value
		v.all.Bytes.Variance += ofSampling * s.Bytes.Value * s.Bytes.Value
	}
	restoreDigits(t.Records, r.Taps)
	if d.Unit > 0 { // what a device did not sample is in none of its counters
		uncounted = max(0, uncounted) + interval.Unseen(rate-1)
	} else {
		uncounted = 0
	}
	if d.Unit > rate-1 {
		v.notes = append(v.notes, "only a sample is left of the devices' records in some of this range")
	}
	t.Spans = []record.Span{v.span(t.Records, d.Unit, uncounted)}
	t.Spans[0].Gapless = true
	return t
}

func figureOf(r *report.Record, amount float32) interval.Figure {
	value := float64(amount)
	return interval.Figure{Value: value, Variance: float64(r.Variance) * value * value, Below: float64(r.Below) * value, Above: float64(r.Above) * value}
}

// restoreDigits takes from the tallies what a digest's 24 bits have rounded off large flows.
func restoreDigits(records []record.Record, taps []report.Tap) {
	const rounded = 1 << 24
	lacks := map[packet.Key]*amounts{}
	for i := range taps {
		for _, row := range taps[i].Tally.Flows {
			if row.Bytes > rounded && lacks[row.Key] == nil {
				lacks[row.Key] = &amounts{float64(row.Packets), float64(row.Bytes)}
			}
		}
	}
	largest := map[packet.Key]*record.Record{}
	for i := 0; i < len(records) && len(lacks) > 0; i++ {
		r := &records[i]
		if lack := lacks[r.Key]; lack != nil {
			lack[0], lack[1] = lack[0]-r.Packets.Value, lack[1]-r.Bytes.Value
			if largest[r.Key] == nil || r.Bytes.Value > largest[r.Key].Bytes.Value {
				largest[r.Key] = r
			}
		}
	}
	for key, r := range largest {
		if lack := lacks[key]; max(lack[1], -lack[1]) < r.Bytes.Value*1024/rounded {
			r.Packets.Value += lack[0]
			r.Bytes.Value += lack[1]
		}
	}
}

// Timed is the view's samples with their seconds, whether agents or devices took them.
func (v *View) Timed() *report.Digest {
	if v.exportedDigest != nil {
		return v.exportedDigest()
	}
	return v.Digest()
}
