package record

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/fair"
	"github.com/sketchtap/sketchtap/report"
)

// Concat is one table for several, with their spans in order of time. It skips those that are nil.
func Concat(tables ...*Table) *Table {
	tables = slices.DeleteFunc(slices.Clone(tables), func(t *Table) bool { return t == nil })
	records := 0
	for _, t := range tables {
		records += len(t.Records)
	}
	all := &Table{Records: make([]Record, 0, records)}
	router := NewRouter(&all.Routes)
	for _, t := range tables {
		first := len(all.Records)
		all.Records = append(all.Records, t.Records...)
		added := all.Records[first:]
		reroute(added, &t.Routes, router)
		for i := range added {
			added[i].Span += uint32(len(all.Spans))
		}
		all.Spans = append(all.Spans, t.Spans...)
	}
	all.sortSpans()
	return all
}

func (t *Table) sortSpans() {
	order := make([]uint32, len(t.Spans))
	for i := range order {
		order[i] = uint32(i)
	}
	slices.SortStableFunc(order, func(a, b uint32) int { return compareSpans(&t.Spans[a], &t.Spans[b]) })
	if slices.IsSorted(order) {
		return
	}
	sorted, numbers := make([]Span, len(order)), make([]uint32, len(order))
	for now, was := range order {
		sorted[now], numbers[was] = t.Spans[was], uint32(now)
	}
	t.Spans = sorted
	for i := range t.Records {
		t.Records[i].Span = numbers[t.Records[i].Span]
	}
}

// minSpanRecords is the least room that a span can be thinned into: that of the two strata without a host.
const minSpanRecords = 2 * stratumRecords

// Thin returns a table of at most so many spans and records (but 1 and 4 at least), in which every sum is
// right on average. It leaves t as it is, and equal tables give equal results.
//
// The spans share the limit evenly. Within each span the packets and bytes still add up exactly, in all and
// for each of the largest hosts. Those number a third of the span's records, so more spans mean fewer exact hosts.
func Thin(t *Table, limit, spans int) *Table { return ThinSparing(t, limit, spans, 0) }

// ThinSparing also keeps up to so many records of accounted hosts whole, beyond the limit.
func ThinSparing(t *Table, limit, spans, spare int) *Table {
	limit = max(limit, minSpanRecords)
	joined, spanOf := joinSpans(t.Spans, max(1, min(spans, limit/minSpanRecords)))
	groups := mergeAlike(t.Records, spanOf, len(joined))
	spared, unspared := setAside(groups, spare)
	room := evenShare(groups, limit)
	for i := range groups {
		if len(groups[i]) > room {
			groups[i] = sampleSpan(groups[i], &joined[i], room)
			joined[i].Accounted = joined[i].Accounted.without(unspared[i])
		}
	}
	thin := &Table{Spans: joined, Records: slices.Concat(append(groups, spared)...)}
	reroute(thin.Records, &t.Routes, NewRouter(&thin.Routes))
	return thin
}

// evenShare is the most records that a group may keep. Small groups leave their room to the others.
func evenShare(groups [][]Record, limit int) int {
	sizes := make([]int, len(groups))
	for i := range groups {
		sizes[i] = len(groups[i])
	}
	return fair.Share(sizes, limit)
}

// reroute numbers the records' routes anew, and so leaves behind those that no record takes.
func reroute(records []Record, from *Routes, router *Router) {
	numbers := make([]uint32, max(1, len(from.Hops))) // plus 1
	for i := range records {
		route := records[i].Route
		if numbers[route] == 0 {
			var hops []report.Hop
			if len(from.Hops) > 0 {
				hops = slices.Clone(from.Hops[route])
			}
			for h := range hops {
				hops[h].Tap = router.Tap(from.Taps[hops[h].Tap])
			}
			numbers[route] = router.Route(hops...) + 1
		}
		records[i].Route = numbers[route] - 1
	}
}
