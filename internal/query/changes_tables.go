package query

import (
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// Tables implements render.Tabular. Text has only the rates, since the ranges may differ in length.
func (c Changes) Tables() []render.Table {
	names, cells := keyColumns(c.Group)
	sizes, rates := []string{"before", "after", "change"}, []string{"before_per_second", "after_per_second", "change_per_second"}
	t := render.Table{Columns: slices.Concat(names, sizes, []string{"source", "name", "label"}, rates, []string{"percent"}), Asides: 1}
	unit, write := "PACKETS/S", render.Compact
	if c.By == "bytes" {
		unit, write = "BIT/S", func(bytes float64) string { return render.Compact(8 * bytes) }
	}
	for _, row := range c.Changes {
		t.Add(append(cells(row.FlowKey),
			cell(row.Before), cell(row.After), cell(row.Change), render.Text(c.Source), render.Text(row.Name), render.Text(row.Label),
			cell(row.BeforePerSecond).Written(write).Bare(), cell(row.AfterPerSecond).Written(write).Bare(), cell(row.ChangePerSecond).Written(write),
			percentCell(row))...)
	}
	t.Headings = map[string]string{"before_per_second": unit + " BEFORE", "after_per_second": "AFTER", "change_per_second": "CHANGE"}
	t.Shown = slices.Concat(namingColumns(c.Group), rates, []string{"percent", "source"})
	if c.By == "" { // an older collector gives no rates
		t.Shown = slices.Concat(namingColumns(c.Group), sizes, []string{"source"})
	}
	switch {
	case c.From.IsZero():
	case c.BaseFrom.IsZero():
		t.Footer = "no data in the earlier range"
	default:
		t.Footer = fmt.Sprintf("before is %s to %s; after is %s to %s", render.Local(c.BaseFrom), render.Local(c.BaseTo), render.Local(c.From), render.Local(c.To))
	}
	return []render.Table{flagNoData(t, c.Meta)}
}

// percentCell is the change as a share of the earlier rate.
func percentCell(row sum.Change) render.Cell {
	switch {
	case row.BeforePerSecond.Value > 0:
		return render.Percent(row.ChangePerSecond.Value / row.BeforePerSecond.Value)
	case row.Change.Low > 0:
		return render.Text("new")
	}
	return render.Text("")
}
