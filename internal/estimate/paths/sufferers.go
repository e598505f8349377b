package paths

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Sufferer is a flow on a hop.
type Sufferer struct {
	traffic.FlowKey
	traffic.Named
	From    string            `json:"from"`
	To      string            `json:"to"`
	Packets interval.Estimate `json:"packets"`
	Lost    interval.Estimate `json:"lost"`
	Delay   *Delay            `json:"delay_seconds"`
}

// sufferers lists the flows that lose most on hops that surely lose, and then those that wait longest.
func (t *tracer) sufferers() []Sufferer {
	g, _ := traffic.NewGrouper(&traffic.Selection{Group: "flow", Filter: traffic.Filter{Directory: t.r.Filter.Directory}, Names: t.r.Names}, t.Key) // every key has flows
	type candidate struct {
		Sufferer
		flow int
	}
	var all []candidate
	for _, h := range t.hops {
		for _, c := range h.verdict.used {
			if h.listed == nil || c.passed < interval.Thin && c.missing == 0 && (!c.counted || c.deficit <= 0) {
				continue
			}
			s := Sufferer{From: h.listed.From, To: h.listed.To, Delay: delayOf(h.byFlow[c.flow])}
			if s.Packets, s.Lost = c.sizes(t.PacketScale.Chance); h.listed.Loss.Low == 0 {
				s.Lost = interval.Estimate{High: s.Lost.High}
			}
			if s.Lost.Value > 0 || s.Delay != nil {
				all = append(all, candidate{s, c.flow})
			}
		}
	}
	median := func(c candidate) float64 { return cmp.Or(c.Delay, &Delay{}).Median }
	slices.SortFunc(all, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(b.Lost.Low, a.Lost.Low), cmp.Compare(b.Lost.Value, a.Lost.Value), cmp.Compare(median(b), median(a)),
			t.Evidence[a.flow].Key.Compare(t.Evidence[b.flow].Key), cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To))
	})
	listed := []Sufferer{}
	for _, c := range all[:min(len(all), t.r.Top)] {
		key := traffic.GroupKey{Key: t.Evidence[c.flow].Key}
		c.FlowKey, c.Named = g.Kept.Name(key.Key), g.Name(key)
		listed = append(listed, c.Sufferer)
	}
	return listed
}

// sizes takes a few missing samples at no more than their own number, since a list picks the unlucky.
func (c *crossing) sizes(chance float64) (packets, lost interval.Estimate) {
	sampled := func(count float64) interval.Estimate {
		return interval.Figure{Value: count / chance, Variance: count * (1 - chance) / (chance * chance), Above: 3 * (1/chance - 1) * max(0, 1-count)}.Estimate()
	}
	if c.counted {
		edge := (c.leading + float64(len(c.trailing))) / chance
		return interval.Whole(c.entered, c.entered, c.entered), interval.Whole(max(0, c.deficit), max(c.missing, 0.9*c.deficit-edge-1), max(0, 1.1*c.deficit)+c.appearedOuter/chance+1)
	}
	if packets, lost = sampled(float64(len(c.inner))+c.outer), sampled(c.missing); c.missing < interval.Thin {
		lost.Low = c.missing
	}
	return packets, lost
}
