package query

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

func cell(e interval.Estimate) render.Cell {
	if e == interval.Unknown {
		return render.NoData()
	}
	return render.Interval(e.Value, e.Low, e.High)
}

func rateCell(e interval.Estimate) render.Cell { return cell(e).Written(render.Compact) }

var rateColumns = []string{"bits_per_second", "packets_per_second", "share"}

func rateCells(r interval.Rates) []render.Cell {
	if r.PacketsPerSecond == interval.Unknown {
		r.Share = interval.Unknown
	}
	return []render.Cell{rateCell(r.BitsPerSecond), rateCell(r.PacketsPerSecond), cell(r.Share).Written(render.Share).Bare()}
}

// withRates adds a table's late columns. In text, the rates' bounds are left to the counts beside them.
func withRates(t render.Table, before []string, row func(i int) (traffic.Named, interval.Rates)) render.Table {
	late := slices.Concat(rateColumns, []string{"name", "label"})
	t.Shown = slices.Clone(before)
	for i := range t.Rows {
		named, rates := row(i)
		cells := rateCells(rates)
		t.Rows[i] = append(t.Rows[i], cells[0].Bare(), cells[1].Bare(), cells[2], render.Text(named.Name), render.Text(named.Label))
		if named.Label != "" && len(t.Shown) == len(before) {
			t.Shown = append(t.Shown, "label")
		}
	}
	t.Shown = slices.Concat(t.Shown, rateColumns, t.Columns[slices.Index(t.Columns, "packets"):])
	t.Columns, t.Late = append(t.Columns, late...), len(late)
	return t
}

// covering says under a table what time its rates are over.
func covering(t render.Table, from, to time.Time, seconds float64) render.Table {
	if !from.IsZero() {
		t.Footer = fmt.Sprintf("%s to %s; rates are over the %s s that were measured", render.Local(from), render.Local(to), render.Grouped(math.Round(seconds*1000)/1000))
	}
	return t
}

// flagNoData keeps a table with no rows from being taken for a range with no traffic.
func flagNoData(t render.Table, meta estimate.Meta) render.Table {
	if meta.NoData {
		t.Footer = "no data in this range"
	}
	return t
}

func portCell(proto uint8, port uint16) render.Cell {
	if name := spelling.ServiceName(port); name != "" && proto != 0 {
		return render.Code(port).Said(fmt.Sprintf("%d (%s)", port, name))
	}
	return render.Code(port)
}

// keyColumns names the fields that a grouping keeps, and cells gives their values.
func keyColumns(group string) (names []string, cells func(traffic.FlowKey) []render.Cell) {
	kept := traffic.KeyColumns(group)
	for i, name := range []string{"src", "dst", "proto", "sport", "dport"} {
		if kept[i] {
			names = append(names, name)
		}
	}
	return slices.Clip(names), func(k traffic.FlowKey) (row []render.Cell) {
		for i, value := range []render.Cell{
			render.Text(k.Src), render.Text(k.Dst), render.Code(k.Proto).Said(spelling.ProtocolName(k.Proto)), portCell(k.Proto, k.SrcPort), portCell(k.Proto, k.DstPort),
		} {
			if kept[i] {
				row = append(row, value)
			}
		}
		return row
	}
}

func flowTable(name, group string, flows ...sum.Flow) render.Table {
	names, cells := keyColumns(group)
	t := render.Table{Name: name, Columns: append(names, "packets", "bytes", "source")}
	for _, f := range flows {
		t.Add(append(cells(f.FlowKey), cell(f.Packets), cell(f.Bytes), render.Text(f.Source))...)
	}
	return withRates(t, namingColumns(group), func(i int) (traffic.Named, interval.Rates) { return flows[i].Named, flows[i].Rates })
}

// namingColumns are those that tell a grouping's rows apart in text.
func namingColumns(group string) []string {
	if names, _ := keyColumns(group); traffic.KeyIsEnough(group) {
		return names
	}
	return []string{"name"}
}

func hostTable(name string, hosts []distinct.Host) render.Table {
	t := render.Table{Name: name, Columns: []string{"addr", "peers"}}
	for _, h := range hosts {
		t.Add(render.Text(h.Addr), cell(h.Peers))
	}
	return t
}

// Tables implements render.Tabular.
func (s Summary) Tables() []render.Table {
	total := func(name string, value interval.Estimate, how string) []render.Cell {
		if s.NoData {
			value = interval.Unknown
		}
		return []render.Cell{render.Text(name), cell(value), render.Text(how)}
	}
	const summed, once = "at every tap", "once"
	totals := render.Table{Name: "totals", Columns: []string{"total", "count", "counted"}, Asides: 1, Rows: [][]render.Cell{
		total("frames", interval.Exactly(float64(s.Frames)), summed), total("bytes", interval.Exactly(float64(s.Bytes)), summed),
		total("non_ip", interval.Exactly(float64(s.NonIP)), summed), total("malformed", interval.Exactly(float64(s.Malformed)), summed),
		total("packets", s.Packets, once), total("flows", s.Flows, once), total("deduplicated_bytes", s.DeduplicatedBytes, once),
		total("bits_per_second", s.BitsPerSecond, once), total("packets_per_second", s.PacketsPerSecond, once),
	}}
	for _, row := range totals.Rows[len(totals.Rows)-2:] {
		row[1] = row[1].Written(render.Compact)
	}
	return []render.Table{totals, flowTable("top", "flow", s.Top...), covering(hostTable("spreaders", s.Spreaders), s.From, s.To, s.Seconds)}
}

// Tables implements render.Tabular.
func (t Top) Tables() []render.Table {
	return []render.Table{flagNoData(covering(flowTable("top", t.Group, t.Top...), t.From, t.To, t.Seconds), t.Meta)}
}

// Tables implements render.Tabular.
func (h Hosts) Tables() []render.Table {
	return []render.Table{flagNoData(sourced(hostTable("hosts", h.Hosts), h.Source), h.Meta)}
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
	return []render.Table{flowTable("flow", "flow", f.Flow), covering(t, f.From, f.To, f.Seconds)}
}

// Tables implements render.Tabular.
func (p Prefixes) Tables() []render.Table {
	t := render.Table{Columns: []string{"prefix", "packets", "bytes", "own"}}
	for _, row := range p.Prefixes {
		t.Add(render.Text(row.Prefix), cell(row.Packets), cell(row.Bytes), cell(row.Own))
	}
	t = withRates(sourced(t, p.Source), []string{"prefix"}, func(i int) (traffic.Named, interval.Rates) {
		return traffic.Named{Name: p.Prefixes[i].Prefix, Label: p.Prefixes[i].Label}, p.Prefixes[i].Rates
	})
	return []render.Table{flagNoData(covering(t, p.From, p.To, p.Seconds), p.Meta)}
}

// Tables implements render.Tabular.
func (s Sizes) Tables() []render.Table {
	t := render.Table{Columns: []string{"from", "to", "flows"}}
	for _, bin := range s.Sizes {
		t.Add(render.Number(bin.From), render.Number(bin.To), cell(bin.Flows))
	}
	return []render.Table{flagNoData(sourced(t, s.Source), s.Meta)}
}

// Tables implements render.Tabular.
func (e Entropy) Tables() []render.Table {
	t := render.Table{Columns: []string{"bits", "normalized"}}
	t.Add(cell(e.Bits), cell(e.Normalized))
	return []render.Table{sourced(t, e.Source)}
}

// Tables implements render.Tabular.
func (a Agents) Tables() []render.Table {
	t := render.Table{Columns: []string{"agent", "input", "kind", "last_seen", "frames", "dropped", "epochs", "missing_epochs", "bytes_saved", "state", "clock_skew", "clock_steps", "findings", "profile"}}
	for _, tap := range a.Agents {
		state := "ok"
		if tap.Silent {
			state = "silent"
		} else if tap.Skewed {
			state = "skewed"
		}
		t.Add(render.Text(tap.Agent), render.Text(tap.Input), render.Text(tap.Kind), render.Time(tap.LastSeen.Truncate(time.Second)),
			render.Number(tap.Frames), render.Number(tap.Dropped), render.Number(tap.Epochs), render.Number(tap.Missing),
			render.Number(float64(tap.BytesSaved)), render.Text(state), render.Number(tap.ClockSkew), render.Number(tap.ClockSteps),
			render.Text(strings.Join(tap.Findings, " ")), render.Text(tap.profileText()))
	}
	return []render.Table{t}
}

// Tables implements render.Tabular.
func (l Timeline) Tables() []render.Table {
	t := render.Table{Columns: []string{"start", "seconds", "packets", "summed"}}
	for _, step := range l.Steps {
		t.Add(render.Time(step.Start), render.Number(step.Seconds), cell(step.Packets), render.Number(step.Summed))
	}
	return []render.Table{flagNoData(t, l.Meta)}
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
