package detect

import (
	"slices"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Counts reports whether any rule counts a record of a digest, at a time in Unix nanoseconds.
func (rules *Rules) Counts(record *report.Record, digest *report.Digest, at int64) bool {
	return slices.ContainsFunc(rules.list, func(r rule) bool {
		_, protected := r.prefixOf(r.ownEnd(&record.Key))
		return protected && r.filter.Picks(record, digest, at)
	})
}

func (t *Tap) drain(w *dataplane.Watch) {
	if t.Headers == nil {
		w.Drain(t.Add)
		return
	}
	w.DrainHeaders(func(g *dataplane.Glimpse, link packet.Link, header []byte) {
		t.Add(g)
		if t.sample.rules != 0 {
			t.Headers(g, link, header)
		}
	})
}
