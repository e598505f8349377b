package sum

import (
	"net/netip"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Load is what a host or a prefix received, or sent, in one span.
type Load struct {
	Of             netip.Prefix
	Packets, Bytes interval.Estimate
}

// Owners appends the hosts or prefixes that an address counts for.
type Owners func(addr netip.Addr, owners []netip.Prefix) []netip.Prefix

// Loads adds up each span by the owners of one end, and visits the spans in order of time. visit does not keep the list.
func (t *Traffic) Loads(r traffic.Selection, end record.End, ownersOf Owners, visit func(*record.Span, []Load)) (estimate.Meta, error) {
	group := "dst"
	if end == record.Src {
		group = "src"
	}
	q, err := t.read(&r, group)
	if err != nil {
		return estimate.Meta{}, err
	}
	var (
		found  findings
		cells  []cell
		loads  []Load
		owners []netip.Prefix
	)
	places := map[netip.Prefix]int{}
	all := func(*record.Routes, *record.Record) bool { return true }
	err = q.set.EachSpan(all, func(span *record.Span, routes *record.Routes, records []record.Record) {
		clear(places)
		cells = cells[:0]
		loads = loads[:0]
		w := worker{reading: q, findings: found}
		w.visit = func(r *record.Record, belongs traffic.Truth, _ []traffic.GroupKey) {
			addr := &r.Key.Dst
			if end == record.Src {
				addr = &r.Key.Src
			}
			owners = ownersOf(addr.IP(), owners[:0])
			for _, owner := range owners {
				place, known := places[owner]
				if !known {
					place = len(cells)
					places[owner] = place
					cells = append(cells, cell{})
					loads = append(loads, Load{Of: owner})
				}
				cells[place].add(r, belongs, q.keeps)
			}
		}
		w.takePage(routes, records)
		found = w.findings
		for i := range loads {
			a := q.allowance(span)
			if cells[i].isThin() {
				a.luck = 1 // it has a load only because it was sampled
			}
			loads[i].Packets, loads[i].Bytes = cells[i].estimates(a)
		}
		visit(span, loads)
	})
	return q.meta(&found), err
}
