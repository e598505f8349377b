package query

import "github.com/sketchtap/sketchtap/internal/render"

func (e Estimate) cell() render.Cell { return render.Interval(e.Value, e.Low, e.High) }

// Tables implements render.Tabular.
func (s Summary) Tables() []render.Table {
	total := func(name string, value Estimate) []render.Cell { return []render.Cell{render.Text(name), value.cell()} }
	totals := render.Table{Name: "totals", Columns: []string{"total", "count"}, Rows: [][]render.Cell{
		total("frames", exactly(float64(s.Frames))), total("bytes", exactly(float64(s.Bytes))),
		total("non_ip", exactly(float64(s.NonIP))), total("malformed", exactly(float64(s.Malformed))),
		total("packets", s.Packets), total("flows", s.Flows),
	}}
	return []render.Table{totals, flowTable("top", s.Top), hostTable("spreaders", s.Spreaders)}
}

func flowTable(name string, flows []Flow) render.Table {
	t := render.Table{Name: name, Columns: []string{"src", "dst", "proto", "sport", "dport", "packets", "bytes", "source"}}
	for _, f := range flows {
		t.Add(render.Text(f.Src), render.Text(f.Dst), render.Code(f.Proto), render.Code(f.SrcPort), render.Code(f.DstPort),
			f.Packets.cell(), f.Bytes.cell(), render.Text(f.Source))
	}
	return t
}

func hostTable(name string, hosts []Host) render.Table {
	t := render.Table{Name: name, Columns: []string{"addr", "peers"}}
	for _, h := range hosts {
		t.Add(render.Text(h.Addr), h.Peers.cell())
	}
	return t
}
