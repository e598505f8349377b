package distinct

import (
	"maps"
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Host is an address with the number of distinct addresses at the other end of its packets.
type Host struct {
	Addr  string            `json:"addr"`
	Peers interval.Estimate `json:"peers"`
}

// Hosts is the answer of the queries spreaders and victims.
type Hosts struct {
	estimate.Meta
	// Resolution is the fewest peers that the sample can tell from a handful.
	Resolution float64 `json:"resolution"`
	Hosts      []Host  `json:"hosts"`
}

// Spreaders lists the sources with the most destinations.
func Spreaders(v *reconcile.View, r traffic.Selection) (Hosts, error) {
	return checkedHosts(v, r, traffic.SrcField)
}

// Victims lists the destinations with the most sources.
func Victims(v *reconcile.View, r traffic.Selection) (Hosts, error) {
	return checkedHosts(v, r, traffic.DstField)
}

func checkedHosts(v *reconcile.View, r traffic.Selection, side traffic.Fields) (Hosts, error) {
	if problem := r.Filter.Expression.Check(packet.FiveTuple, &r.Filter.Directory); problem != "" {
		return Hosts{}, &traffic.SelectionError{Name: "filter", Problem: problem}
	} else if r.Filter.Expression.Needs(traffic.HasProto) {
		return Hosts{}, &traffic.SelectionError{Name: "filter", Problem: "peers are counted from pairs of addresses, so it can ask only about addresses"}
	}
	return hosts(v, r, side), v.NeedSamples("peers")
}

func hosts(v *reconcile.View, r traffic.Selection, side traffic.Fields) Hosts {
	counts := map[packet.Key]float64{}
	addresses := traffic.Filter{Prefix: r.Filter.Prefix, Src: r.Filter.Src, Dst: r.Filter.Dst, Directory: r.Filter.Directory} // pairs have no ports
	if !r.Filter.Expression.Needs(traffic.HasProto) {
		addresses.Expression = r.Filter.Expression
	}
	for _, pair := range v.PairSample {
		if key := (packet.Key{Src: pair.Src, Dst: pair.Dst}); addresses.Matches(&key) {
			counts[side.Narrow(&key)]++
		}
	}
	// A sample that holds most pairs resolves every host.
	chance := v.PairScale.Chance
	enough := max(1, estimate.Thin*(1-chance))
	answer, thinRows := Hosts{Hosts: []Host{}, Resolution: interval.Whole(enough/chance, 0, 0).Value}, 0
	pairs := v.PairScale.Estimate(v.PairScale.Filled).High
	rivals, scores := &interval.Contest{UpTo: func(float64) float64 { return pairs }}, maps.Clone(counts)
	peersOf := func(key packet.Key) interval.Figure {
		return interval.Figure{Value: counts[key] / chance, Variance: counts[key] * (1 - chance) / (chance * chance)}
	}
	for key := range counts {
		rivals.Enter(peersOf(key), counts[key])
	}
	keys, fair := reconcile.HighestFairly(scores, r.Top, func(key packet.Key) interval.Fairness { return rivals.Judge(peersOf(key), math.Inf(1), counts[key], 1) })
	for _, key := range keys {
		name, peers := side.Name(key), interval.FromSample(v.PairScale.Estimate(int(counts[key])))
		value := counts[key] / chance
		peers = interval.Whole(max(counts[key], value*fair[key].Value), max(counts[key], min(peers.Low, value*fair[key].Low)), peers.High)
		answer.Hosts = append(answer.Hosts, Host{Addr: name.Src + name.Dst, Peers: peers})
		if counts[key] < enough {
			thinRows++
		}
	}
	answer.Meta = v.Describe(estimate.FromAROMA, estimate.ThinNote(thinRows, len(answer.Hosts))...)
	return answer
}
