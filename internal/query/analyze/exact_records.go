package analyze

import (
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// exactRecords gives a full count as records, which serve as either Kind: by epoch if details were kept,
// by bucket if those were, and otherwise in one span.
type exactRecords struct {
	*history[counts]
	config Config
	tables map[query.Scope]exactTables // by the scope that was named, and the file
}

type exactTables struct {
	list  []*record.Table
	notes []string
}

func (x *exactRecords) set(scope query.Scope, _ record.Want) (*record.Set, error) {
	nearest := nearestScope(x.config.Scopes, scope, x.epoch)
	named := x.config.Scopes[nearest]
	named.Agent = scope.Agent
	all, known := x.tables[named]
	if !known {
		var err error
		all, err = x.tablesOf(named, nearest == 0 && x.buckets != nil)
		if err != nil {
			return nil, err
		}
	}
	if scope.Agent == x.bucketed.Agent { // the query flow looks at every file in turn
		x.tables[named] = all
	}
	set := record.SetOf(x.config.Measure.Profile.Key, slices.DeleteFunc(slices.Clone(all.list), func(t *record.Table) bool {
		return len(t.Spans) == 0 || !scope.Overlaps(t.Spans[0].Start, time.Duration(t.Spans[0].End-t.Spans[0].Start))
	})...)
	set.Notes = all.notes
	return set, nil
}

func (x *exactRecords) tablesOf(named query.Scope, inBuckets bool) (all exactTables, err error) {
	whole := x.scopes[normal(named, x.epoch)]
	all.notes = estimate.ForeignNotes(whole.taps(named.Agent))
	if x.config.Details {
		all.list = whole.detailedTables(named.Agent, x.epoch)
		return all, nil
	}
	parts := []counts{whole}
	if inBuckets {
		parts = nil
		for _, start := range x.within(named) {
			parts = append(parts, x.buckets[start])
		}
	}
	for _, p := range parts {
		view, err := p.view(named.Agent)
		if err != nil {
			return all, err
		}
		t := view.Table(record.Flows)
		for i := range t.Spans {
			t.Spans[i].Notes = nil // the set has them for the whole range
		}
		all.list = append(all.list, t)
	}
	return all, nil
}

// detailedTables has a table for each epoch, in order.
func (c counts) detailedTables(agent string, epoch time.Duration) (list []*record.Table) {
	var routes record.Routes
	router := record.NewRouter(&routes)
	records, taps := map[int64][]record.Record{}, map[int64][]report.Tap{}
	for _, tap := range c.taps(agent) {
		t, number := c.files[tap.Agent], router.Tap(tap.Agent)
		for start, seen := range t.epochs {
			taps[start] = append(taps[start], report.Tap{Agent: tap.Agent, Counters: seen.totals, First: seen.first, Last: seen.last})
		}
		for l, packets := range t.alike {
			route := router.Route(report.Hop{Tap: number, VLAN: l.vlan, DSCP: l.dscp, Described: true})
			records[l.epoch] = append(records[l.epoch], record.Record{
				Traits:   record.Traits{Key: l.key, Flags: l.flags, HasFlags: true, Fragment: l.fragment, Length: l.length, Route: route},
				Evidence: record.Counted, Packets: record.Amount{Value: float64(packets)}, Bytes: record.Amount{Value: float64(packets * uint64(l.length))},
			})
		}
	}
	for _, start := range slices.Sorted(maps.Keys(taps)) {
		totals := reconcile.Exact{Key: c.key, Start: time.Unix(0, start), End: time.Unix(0, start).Add(epoch), Taps: taps[start]}
		spans := totals.View().Table(record.Flows).Spans
		spans[0].Notes = nil
		list = append(list, &record.Table{Routes: routes, Spans: spans, Records: records[start]})
	}
	return list
}
