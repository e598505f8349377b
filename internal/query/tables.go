package query

import (
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

func cell(e estimate.Estimate) render.Cell { return render.Interval(e.Value, e.Low, e.High) }

func timeCell(t time.Time) render.Cell {
	if t.IsZero() {
		return render.Text("")
	}
	return render.Text(t.UTC().Truncate(time.Millisecond).Format(time.RFC3339Nano))
}

// keyColumns names the fields that a grouping keeps, and cells gives their values.
func keyColumns(group string) (names []string, cells func(estimate.FlowKey) []render.Cell) {
	kept := estimate.KeyColumns(group)
	for i, name := range []string{"src", "dst", "proto", "sport", "dport"} {
		if kept[i] {
			names = append(names, name)
		}
	}
	return slices.Clip(names), func(k estimate.FlowKey) (row []render.Cell) {
		for i, value := range []render.Cell{render.Text(k.Src), render.Text(k.Dst), render.Code(k.Proto), render.Code(k.SrcPort), render.Code(k.DstPort)} {
			if kept[i] {
				row = append(row, value)
			}
		}
		return row
	}
}

func flowTable(name, group string, flows ...estimate.Flow) render.Table {
	names, cells := keyColumns(group)
	t := render.Table{Name: name, Columns: append(names, "packets", "bytes", "source")}
	for _, f := range flows {
		t.Add(append(cells(f.FlowKey), cell(f.Packets), cell(f.Bytes), render.Text(f.Source))...)
	}
	return t
}

func hostTable(name string, hosts []estimate.Host) render.Table {
	t := render.Table{Name: name, Columns: []string{"addr", "peers"}}
	for _, h := range hosts {
		t.Add(render.Text(h.Addr), cell(h.Peers))
	}
	return t
}

// Tables implements render.Tabular.
func (s Summary) Tables() []render.Table {
	total := func(name string, value estimate.Estimate, how string) []render.Cell {
		return []render.Cell{render.Text(name), cell(value), render.Text(how)}
	}
	const summed, once = "at every tap", "once"
	totals := render.Table{Name: "totals", Columns: []string{"total", "count", "counted"}, Asides: 1, Rows: [][]render.Cell{
		total("frames", estimate.Exactly(float64(s.Frames)), summed), total("bytes", estimate.Exactly(float64(s.Bytes)), summed),
		total("non_ip", estimate.Exactly(float64(s.NonIP)), summed), total("malformed", estimate.Exactly(float64(s.Malformed)), summed),
		total("packets", s.Packets, once), total("flows", s.Flows, once), total("deduplicated_bytes", s.DeduplicatedBytes, once),
	}}
	return []render.Table{totals, flowTable("top", "flow", s.Top...), hostTable("spreaders", s.Spreaders)}
}

// Tables implements render.Tabular.
func (t Top) Tables() []render.Table { return []render.Table{flowTable("top", t.Group, t.Top...)} }

// Tables implements render.Tabular.
func (h Hosts) Tables() []render.Table {
	return []render.Table{sourced(hostTable("hosts", h.Hosts), h.Source)}
}

// sourced adds the column that other tables have for each row.
func sourced(t render.Table, source string) render.Table {
	t.Columns = append(t.Columns, "source")
	for i := range t.Rows {
		t.Rows[i] = append(t.Rows[i], render.Text(source))
	}
	return t
}

// Tables implements render.Tabular.
func (f OneFlow) Tables() []render.Table {
	t := render.Table{Name: "agents", Columns: []string{"agent", "packets", "source"}}
	for _, w := range f.Agents {
		t.Add(render.Text(w.Agent), cell(w.Packets), render.Text(w.Source))
	}
	return []render.Table{flowTable("flow", "flow", f.Flow), t}
}

// Tables implements render.Tabular.
func (p Prefixes) Tables() []render.Table {
	t := render.Table{Columns: []string{"prefix", "packets", "bytes", "own"}}
	for _, row := range p.Prefixes {
		t.Add(render.Text(row.Prefix), cell(row.Packets), cell(row.Bytes), cell(row.Own))
	}
	return []render.Table{sourced(t, p.Source)}
}

// Tables implements render.Tabular.
func (s Sizes) Tables() []render.Table {
	t := render.Table{Columns: []string{"from", "to", "flows"}}
	for _, bin := range s.Sizes {
		t.Add(render.Number(bin.From), render.Number(bin.To), cell(bin.Flows))
	}
	return []render.Table{sourced(t, s.Source)}
}

// Tables implements render.Tabular.
func (e Entropy) Tables() []render.Table {
	t := render.Table{Columns: []string{"bits", "normalized"}}
	t.Add(cell(e.Bits), cell(e.Normalized))
	return []render.Table{sourced(t, e.Source)}
}

// Tables implements render.Tabular.
func (c Changes) Tables() []render.Table {
	names, cells := keyColumns(c.Group)
	t := render.Table{Columns: append(names, "before", "after", "change")}
	for _, row := range c.Changes {
		t.Add(append(cells(row.FlowKey), cell(row.Before), cell(row.After), cell(row.Change))...)
	}
	return []render.Table{sourced(t, c.Source)}
}

// Tables implements render.Tabular.
func (a Agents) Tables() []render.Table {
	t := render.Table{Columns: []string{"agent", "input", "kind", "last_seen", "frames", "dropped", "epochs", "missing_epochs", "bytes_saved", "state", "clock_skew", "clock_steps", "findings"}}
	for _, tap := range a.Agents {
		state := "ok"
		if tap.Silent {
			state = "silent"
		} else if tap.Skewed {
			state = "skewed"
		}
		t.Add(render.Text(tap.Agent), render.Text(tap.Input), render.Text(tap.Kind), timeCell(tap.LastSeen.Truncate(time.Second)),
			render.Number(tap.Frames), render.Number(tap.Dropped), render.Number(tap.Epochs), render.Number(tap.Missing),
			render.Number(float64(tap.BytesSaved)), render.Text(state), render.Number(tap.ClockSkew), render.Number(tap.ClockSteps),
			render.Text(strings.Join(tap.Findings, " ")))
	}
	return []render.Table{t}
}

// Tables implements render.Tabular.
func (l Timeline) Tables() []render.Table {
	t := render.Table{Columns: []string{"start", "seconds", "packets", "summed"}}
	for _, step := range l.Steps {
		t.Add(timeCell(step.Start), render.Number(step.Seconds), cell(step.Packets), render.Number(step.Summed))
	}
	return []render.Table{t}
}

// Tables implements render.Tabular.
func (a Interfaces) Tables() []render.Table {
	t := render.Table{Columns: []string{"agent", "index", "speed", "seconds"}}
	for _, side := range []string{"in_", "out_"} {
		t.Columns = append(t.Columns, side+"bits_per_second", side+"packets_per_second", side+"discards", side+"errors")
	}
	for _, i := range a.Interfaces {
		row := []render.Cell{render.Text(i.Agent), render.Code(int(i.Index)), render.Number(i.Speed), render.Number(i.Seconds)}
		for _, value := range []*float64{i.In.Bits, i.In.Packets, i.In.Discards, i.In.Errors, i.Out.Bits, i.Out.Packets, i.Out.Discards, i.Out.Errors} {
			if row = append(row, render.Text("")); value != nil {
				row[len(row)-1] = render.Number(*value)
			}
		}
		t.Add(row...)
	}
	return []render.Table{t}
}
