package query

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/record"
)

const (
	// AllRows is the Top of a request for records that names none.
	AllRows = math.MaxInt
	// TableRows is how many records a table then has.
	TableRows = 1000
)

// Divider is a Backend that may thin a long range for speed, and can give its finest records a stretch at a time.
type Divider interface {
	Divide(ctx context.Context, scope Scope, want record.Want) (Division, error)
}

// Division is a scope in parts.
type Division struct {
	Stretches []Scope // at least one, in order of time
	// Finer says that they have finer records than the whole scope gets.
	Finer bool
}

const finerNote = "other queries read a coarser grade for a range this long, so their figures may differ from sums over this list, " +
	"within their intervals; --thinned lists the records that they read"

// Records is the answer of the query records, where it is short enough to hold.
type Records struct {
	Records []sum.Row `json:"records"`
	sum.Listed
}

// Listing visits the rows of the query records, of which there may be any number. visit does not keep the row.
type Listing func(visit func(*sum.Row) error) (sum.Listed, error)

// Streams reports whether the query's answer can be had as a Listing.
func (k Kind) Streams() bool { return k.Name == "records" }

// ParseFormat reads the name of a format that the query has.
func (k Kind) ParseFormat(name string) (format render.Format, err error) {
	if name == string(render.AsParquet) && k.Streams() {
		return render.AsParquet, nil
	}
	err = format.Set(name)
	switch {
	case err == nil:
		return format, nil
	case k.Streams():
		err = fmt.Errorf("unknown format %q: use table, json, csv or parquet", name)
	case name == string(render.AsParquet):
		err = fmt.Errorf("only the query records comes as parquet; for %s use table, json or csv", k.Name)
	}
	return "", &ParameterError{"format", err.Error()}
}

// List plans the query records. The Listing reads them as it goes.
func List(ctx context.Context, b Backends, r Request) (Listing, error) {
	r.bind(b)
	if r.Source == estimate.FromKMV || r.Source == estimate.FromCountMin || estimate.WantsWindows(r.Source) {
		return nil, &ParameterError{"source", r.Source + " is a sketch, which keeps no records"}
	}
	m, err := b.measure(ctx, r.Scope, r.Source)
	if err != nil {
		return nil, err
	}
	listed := m.Traffic
	listed.Holds = nil // or the merged samples would stay in memory until the list ends
	stretches := slices.Values([]sum.Stretch{m.Records})

	backend := m.backend
	divider, divides := backend.(Divider)
	if divides && !r.Thinned {
		division, err := divider.Divide(ctx, r.Scope, m.Want(&r.Selection, "flow"))
		if err != nil {
			return nil, err
		}
		if division.Finer {
			listed.Notes = append(listed.Notes, finerNote)
		}
		if r.NewestFirst {
			slices.Reverse(division.Stretches)
		}
		stretches = func(yield func(sum.Stretch) bool) {
			for _, scope := range division.Stretches {
				if !yield(func(want record.Want) (*record.Set, error) { return backend.Records(ctx, scope, want) }) {
					return
				}
			}
		}
	}
	return func(visit func(*sum.Row) error) (sum.Listed, error) {
		end, err := listed.List(r.Selection, stretches, r.NewestFirst, visit)
		if end.Truncated {
			end.Notes = append(end.Notes, truncatedNote(r))
		}
		return end, asParameterError(err)
	}, nil
}

func truncatedNote(r Request) string {
	which := "oldest"
	if r.NewestFirst {
		which = "newest"
	}
	return fmt.Sprintf("only the %s %s records are listed; CSV, JSON and Parquet have all, unless --top is given", which, render.Grouped(float64(r.Top)))
}

// HeldRows is how many rows a request for records gets where all are held at once, as for a table.
func (r Request) HeldRows() int {
	if r.Top == AllRows {
		return TableRows
	}
	return min(r.Top, MaxRows)
}

func records(ctx context.Context, b Backends, r Request) (Records, error) {
	r.Top = r.HeldRows()
	list, err := List(ctx, b, r)
	if err != nil {
		return Records{}, err
	}
	answer := Records{Records: []sum.Row{}}
	answer.Listed, err = list(func(row *sum.Row) error {
		answer.Records = append(answer.Records, *row)
		return nil
	})
	return answer, err
}

// Tables implements render.Tabular.
func (a Records) Tables() []render.Table {
	rounded := func(value float64) string { return render.Grouped(math.Round(value)) }
	names, keyCells := keyColumns("flow")
	t := render.Table{Columns: slices.Concat([]string{"start", "seconds"}, names, []string{"packets", "bytes"})}
	for _, row := range a.Records {
		when := []render.Cell{render.Time(row.Start), render.Number(row.Seconds)}
		size := []render.Cell{cell(row.Packets).Written(rounded), cell(row.Bytes).Written(rounded)}
		t.Add(slices.Concat(when, keyCells(row.FlowKey), size)...)
	}
	return []render.Table{flagNoData(t, a.Meta)}
}
