package usage

import (
	"errors"
	"maps"
	"slices"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxAdded bounds the rows of all steps that are worked out for one query.
const maxAdded = 1 << 22

// The errors of FromRecords that are the question's fault.
var (
	ErrTooMany   = errors.New("the range has too many hosts and steps to work them out from records; name fewer, or shorten it")
	ErrNarrowKey = errors.New("flows were measured with a --key that leaves an address out")
)

// FromRecords is the usage of some prefixes' hosts, where none was kept.
func FromRecords(records *record.Set, list report.AccountList) (*Set, error) {
	if records.Key != packet.FiveTuple && records.Key != packet.Pair {
		return nil, ErrNarrowKey
	}
	var steps []*Adder
	stepOf := make([]*Adder, len(records.Spans))
	for i, span := range records.Spans {
		if i == 0 || StepOf(span.Start) != StepOf(records.Spans[i-1].Start) {
			steps = append(steps, NewAdder(list))
		}
		stepOf[i] = steps[len(steps)-1]
		stepOf[i].Cover(span)
	}
	rows := 0
	for _, part := range records.Parts {
		err := part(func(routes *record.Routes, page []record.Record) {
			for i := 0; i < len(page) && rows <= maxAdded; i++ {
				rows += stepOf[page[i].Span].Add(routes, &page[i])
			}
		})
		if err != nil {
			return nil, err
		}
	}
	if rows > maxAdded {
		return nil, ErrTooMany
	}
	tables := make([]*Table, len(steps))
	for i, step := range steps {
		tables[i] = step.Table()
	}
	set := SetOf(tables...)
	set.Notes = records.Notes
	return set, nil
}

// SetOf takes a table for each step, in order.
func SetOf(tables ...*Table) *Set {
	if len(tables) == 0 {
		return &Set{}
	}
	read := func(visit func(*Table) error) error {
		for _, t := range tables {
			err := visit(t)
			if err != nil {
				return err
			}
		}
		return nil
	}
	return &Set{First: StepOf(tables[0].Start), Last: StepOf(tables[len(tables)-1].Start), Read: read}
}

// Adder works usage out from records, for devices and full counts, which keep no accounts. A packet counts at each tap that has a record of it.
type Adder struct {
	list   report.AccountList
	router *record.Router
	taps   record.Routes
	spans  []record.Span
	sums   [2]map[Row]*Amounts // by a row without amounts
}

// NewAdder is for the hosts of some prefixes.
func NewAdder(list report.AccountList) *Adder {
	a := &Adder{list: list, sums: [2]map[Row]*Amounts{{}, {}}}
	a.router = record.NewRouter(&a.taps)
	return a
}

// unknownTap stands in where a record does not say.
const unknownTap = "all"

// Cover adds a span that its records lie in, after any earlier ones.
func (a *Adder) Cover(span record.Span) { a.spans = append(a.spans, span) }

// Add takes in a record, and returns how many rows are new.
func (a *Adder) Add(routes *record.Routes, r *record.Record) (added int) {
	for d, end := range [...]record.End{report.In: record.Dst, report.Out: record.Src} {
		host := a.list.Host(report.Direction(d).Own(&r.Key).IP())
		if !host.IsValid() {
			continue
		}
		tap := unknownTap
		if int(r.Route) < len(routes.Hops) && len(routes.Hops[r.Route]) > 0 {
			tap = routes.Taps[routes.Hops[r.Route][0].Tap]
		}
		name := Row{Host: HostOf(host), Tap: a.router.Tap(tap)}
		if a.sums[d][name] == nil {
			a.sums[d][name] = &Amounts{}
			added++
		}
		keeps := r.Keeps&end != 0
		a.sums[d][name].Add(&Amounts{forHost(r.Packets, keeps), forHost(r.Bytes, keeps)})
	}
	return added
}

func forHost(a record.Amount, keepsSum bool) record.Amount {
	if !keepsSum {
		a.Variance += a.Thinning
	}
	a.Thinning = 0
	return a
}

// Table is the usage of the records.
func (a *Adder) Table() *Table {
	span := record.Join(a.spans)
	t := &Table{Start: span.Start, End: span.End, Gapless: span.Gapless, Notes: span.Notes}
	var measured Times
	for i := range a.spans {
		measured = measured.Extended(Period{a.spans[i].Since, max(a.spans[i].Until, a.spans[i].Since+1)})
	}
	if span.Uncounted > 0 {
		t.Unit = span.Unit
	}
	if len(a.taps.Taps) == 0 {
		a.router.Tap(unknownTap)
	}
	for _, name := range a.taps.Taps {
		t.Taps = append(t.Taps, Tap{Name: name, Agent: name, List: a.list, Measured: measured})
	}
	for d, sums := range a.sums {
		byTap := slices.SortedFunc(maps.Keys(sums), compareByTap)
		hosts := make([]Row, len(byTap))
		for i := range byTap {
			byTap[i].Amounts = *sums[byTap[i]]
			hosts[i] = Row{Host: byTap[i].Host, Amounts: byTap[i].Amounts}
		}
		t.SetRows(report.Direction(d), Sorted(hosts), byTap)
	}
	return t
}
