package query

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// Tables implements render.Tabular. CSV has a row for each group in each step, and text a column for each group.
func (s Series) Tables() []render.Table {
	lines := append(slices.Clone(s.Series), s.Other, s.Total)
	long := render.Table{Only: render.AsCSV, Columns: []string{"start", "seconds", "name", "label", "bits_per_second", "packets_per_second"}}
	averages := render.Table{Only: render.AsTable, Name: "averages", Columns: slices.Concat([]string{"#", "name"}, rateColumns)}
	steps := render.Table{Only: render.AsTable, Name: "packets/s", Columns: []string{"start", "seconds"}}
	rate := func(line sum.Line) []interval.Estimate { return line.PacketsPerSecond }
	if s.By == "bytes" {
		steps.Name, rate = "bit/s", func(line sum.Line) []interval.Estimate { return line.BitsPerSecond }
	}
	for i, line := range lines {
		number, heading := "", line.Name
		if i < len(s.Series) {
			number, heading = fmt.Sprint(i+1), fmt.Sprint("#", i+1)
		}
		averages.Add(append([]render.Cell{render.Text(number), render.Text(strings.TrimSpace(line.Name + "  " + line.Label))}, rateCells(line.Average)...)...)
		steps.Columns = append(steps.Columns, heading)
	}
	for at, step := range s.Steps {
		row := []render.Cell{render.Time(step.Start), render.Number(math.Round(step.Seconds*1000) / 1000)}
		for i, line := range lines {
			long.Add(row[0], render.Number(step.Seconds), render.Text(line.Name), render.Text(line.Label), cell(line.BitsPerSecond[at]), cell(line.PacketsPerSecond[at]))
			if row = append(row, rateCell(rate(line)[at])); i < len(lines)-1 {
				row[len(row)-1] = row[len(row)-1].Bare()
			}
		}
		steps.Add(row...)
	}
	if steps = covering(steps, s.From, s.To, s.Seconds); steps.Footer != "" {
		steps.Footer += "; JSON and CSV have every step's intervals"
	}
	return []render.Table{long, averages, flagNoData(steps, s.Meta)}
}
