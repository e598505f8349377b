package reconcile

import (
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// Epoch makes records from a merge's digest.
type Epoch struct{ all *report.Report }

// NewEpoch starts one.
func NewEpoch(profile report.Profile, _ int) *Epoch { return &Epoch{report.New(profile)} }

// Add takes a tap.
func (e *Epoch) Add(r *report.Report) error { return e.all.Overlay(r) }

// Tables are its records.
func (e *Epoch) Tables() record.Tables { return Merged(e.all) }

// Merged is for a merge of all taps.
func Merged(r *report.Report) record.Tables {
	d := NewView(r).Digest()
	t := &record.Table{Routes: record.RoutesOf(d), Spans: []record.Span{{
		Start: r.Start.UnixNano(), End: r.End.UnixNano(), Since: r.Start.UnixNano(), Until: r.End.UnixNano(), Taps: len(r.Taps), Counters: r.Totals(),
		Packets: record.Amount{Value: d.Packets[0]}, Bytes: record.Amount{Value: d.Bytes[0]},
	}}}
	for i := range d.Records {
		x := &d.Records[i]
		t.Records = append(t.Records, record.Record{
			Traits:  record.TraitsOf(x),
			Packets: record.Amount{Value: float64(x.Packets), Variance: x.Variance * x.Packets * x.Packets},
			Bytes:   record.Amount{Value: float64(x.Bytes), Variance: x.Variance * x.Bytes * x.Bytes},
		})
	}
	return record.Tables{t, t}
}
