package demo

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/sampler"
)

// Comparison sets our answers beside the truth and beside summed random sFlow.
type Comparison struct {
	Rows   []Row          `json:"rows"`
	Hops   []Hop          `json:"hops"`
	Events []detect.Event `json:"events"`
}

// Hop is the share of packets that are lost from one tap to the next.
type Hop struct {
	From      string            `json:"from"`
	To        string            `json:"to"`
	Truth     float64           `json:"truth"`
	Sketchtap interval.Estimate `json:"sketchtap"`
}

// Row is one question.
type Row struct {
	What      string            `json:"what"`
	Truth     int               `json:"truth"`
	Sketchtap interval.Estimate `json:"sketchtap"`
	SFlow     int               `json:"sflow"`
}

// sflowSum is what a plain sFlow collector knows: every tap's random samples, scaled and added.
func sflowSum(traffic synth.Options) (map[packet.Key]synth.Size, error) {
	random, err := sampler.NewRandom(rate, traffic.Seed)
	if err != nil {
		return nil, err
	}
	flows := map[packet.Key]synth.Size{}
	var picked []int
	for p := range traffic.Traffic() {
		for tap := range traffic.Taps {
			if p.SeenBy(tap) {
				picked = random.Pick([]uint64{p.FlowID}, picked[:0])
				if len(picked) > 0 {
					flows[p.Key] = synth.Size{Packets: flows[p.Key].Packets + rate}
				}
			}
		}
	}
	return flows, nil
}

func compare(traffic synth.Options, summary query.Summary) (Comparison, error) {
	truth := traffic.Truth()
	sampled, err := sflowSum(traffic)
	if err != nil {
		return Comparison{}, err
	}
	var c Comparison
	add := func(what string, ours interval.Estimate, answer func(map[packet.Key]synth.Size) int) {
		c.Rows = append(c.Rows, Row{What: what, Truth: answer(truth), Sketchtap: ours, SFlow: answer(sampled)})
	}
	add("packets", summary.Packets, func(flows map[packet.Key]synth.Size) (sum int) {
		for _, size := range flows {
			sum += size.Packets
		}
		return sum
	})
	add("flows", summary.Flows, func(flows map[packet.Key]synth.Size) int { return len(flows) })

	for _, host := range summary.Spreaders[:min(1, len(summary.Spreaders))] {
		add("addresses reached by "+host.Addr, host.Peers, func(flows map[packet.Key]synth.Size) int {
			source, peers := netip.MustParseAddr(host.Addr), map[packet.Addr]bool{}
			for key := range flows {
				if key.Src.IP() == source {
					peers[key.Dst] = true
				}
			}
			return len(peers)
		})
	}
	for _, flow := range summary.Top {
		key := flow.Key()
		add(fmt.Sprintf("%s > %s", flow.Src, flow.Dst), flow.Packets, func(flows map[packet.Key]synth.Size) int { return flows[key].Packets })
	}
	return c, nil
}

func (c *Comparison) addHops(traffic synth.Options, paths query.Paths) {
	for _, hop := range paths.Hops {
		row := Hop{From: hop.From, To: hop.To, Sketchtap: hop.Loss}
		if slices.Equal([]string{hop.From, hop.To}, tapNames[len(tapNames)-2:]) {
			row.Truth = traffic.Loss
		}
		c.Hops = append(c.Hops, row)
	}
}

// Tables implements render.Tabular.
func (c Comparison) Tables() []render.Table {
	t := render.Table{Columns: []string{"what", "truth", "sketchtap", "error", "summed sflow", "sflow error"}}
	for _, row := range c.Rows {
		off := func(value float64) render.Cell { return render.Percent(value/float64(max(row.Truth, 1)) - 1) }
		t.Add(render.Text(row.What), render.Number(row.Truth), render.Number(row.Sketchtap.Value), off(row.Sketchtap.Value),
			render.Number(row.SFlow), off(float64(row.SFlow)))
	}
	hops := render.Table{Name: "hops", Columns: []string{"hop", "true loss", "sketchtap"}}
	for _, hop := range c.Hops {
		hops.Add(render.Text(hop.From+" → "+hop.To), query.LossCell(interval.Estimate{Value: hop.Truth, Low: hop.Truth, High: hop.Truth}), query.LossCell(hop.Sketchtap))
	}
	events := query.Events{Events: c.Events}.Tables()[0]
	events.Name, events.Shown = "attacks", []string{"start", "lasted", "victim", "kind", "packets_per_second", "filter"}
	return []render.Table{t, hops, events}
}
