package query

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

func route(taps []string) render.Cell {
	return render.Text(cmp.Or(strings.Join(taps, " → "), "unknown"))
}

// LossCell writes a share of packets that are lost.
func LossCell(share interval.Estimate) render.Cell {
	return cell(share).Written(func(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) })
}

func delayCells(d *paths.Delay) []render.Cell {
	if d == nil {
		return []render.Cell{render.Text(""), render.Text("")}
	}
	written := func(seconds float64) string {
		exact := time.Duration(seconds*1e6+0.5) * time.Microsecond
		if exact >= 10*time.Millisecond {
			return exact.Round(100 * time.Microsecond).String()
		}
		return exact.String()
	}
	return []render.Cell{render.Number(d.Median).Written(written), render.Number(d.P99).Written(written)}
}

// Tables implements render.Tabular. It leaves out those that are empty, but for the paths.
func (p Paths) Tables() []render.Table {
	paths := render.Table{Name: "paths", Columns: slices.Concat([]string{"taps"}, rateColumns, []string{"packets"})}
	for _, path := range p.Paths {
		rates := rateCells(path.Rates)
		paths.Add(route(path.Taps), rates[0].Bare(), rates[1].Bare(), rates[2], cell(path.Packets))
	}
	hops := render.Table{Name: "hops", Columns: []string{"from", "to", "bits_per_second", "packets", "lost", "loss", "delay", "delay_p99", "clocks", "stopped"}}
	steps := render.Table{Name: "steps", Columns: []string{"start", "seconds", "loss", "delay", "delay_p99"}}
	hops.Shown = hops.Columns[:len(hops.Columns)-1]
	for _, hop := range p.Hops {
		bare := func(e interval.Estimate) render.Cell { return cell(e).Written(render.Grouped).Bare() }
		hops.Add(slices.Concat([]render.Cell{render.Text(hop.From), render.Text(hop.To), rateCell(hop.BitsPerSecond).Bare(), bare(hop.Packets), bare(hop.Lost), LossCell(hop.Loss)},
			delayCells(hop.Delay), []render.Cell{render.Text(hop.Clocks), render.Time(hop.Stopped)})...)
		if !hop.Stopped.IsZero() {
			hops.Shown = nil
		}
		for _, step := range hop.Steps {
			steps.Add(append([]render.Cell{render.Time(step.Start), render.Number(step.Seconds), LossCell(step.Loss)}, delayCells(step.Delay)...)...)
		}
	}
	flows := render.Table{Name: "flows", Columns: []string{"flow", "from", "to", "packets", "lost", "delay", "delay_p99"}}
	for _, flow := range p.Flows {
		flows.Add(append([]render.Cell{render.Text(flow.Name), render.Text(flow.From), render.Text(flow.To), cell(flow.Packets).Written(render.Grouped).Bare(), cell(flow.Lost)}, delayCells(flow.Delay)...)...)
	}
	changes := render.Table{Name: "changes", Columns: []string{"at", "old_route", "new_route", "packets"}}
	for _, change := range p.Changes {
		changes.Add(render.Time(change.At), route(change.From), route(change.To), cell(change.Packets))
	}
	loops := render.Table{Name: "loops", Columns: []string{"tap", "destination", "packets"}}
	for _, loop := range p.Loops {
		loops.Add(render.Text(loop.Tap), render.Text(loop.Destination), cell(loop.Packets))
	}
	tables := append([]render.Table{paths}, slices.DeleteFunc([]render.Table{hops, steps, changes, loops, flows}, func(t render.Table) bool { return len(t.Rows) == 0 })...)
	tables[len(tables)-1] = flagNoData(covering(tables[len(tables)-1], p.From, p.To, p.Seconds), p.Meta)
	return tables
}
