package distinct

import (
	"cmp"
	"maps"
	"math"
	"slices"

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
	problem := r.Filter.Expression.Check(packet.FiveTuple, &r.Filter.Directory)
	if problem == "" && r.Filter.Expression.Needs(traffic.HasProto) {
		problem = "peers are counted from pairs of addresses, so it can ask only about addresses"
	}
	if problem != "" {
		return Hosts{}, &traffic.SelectionError{Name: "filter", Problem: problem}
	}
	return hosts(v, r, side), v.NeedSamples("peers")
}

func hosts(v *reconcile.View, r traffic.Selection, side traffic.Fields) Hosts {
	counts := map[packet.Key]float64{}
	addresses := traffic.Filter{Prefix: r.Filter.Prefix, Src: r.Filter.Src, Dst: r.Filter.Dst, Directory: r.Filter.Directory} // pairs have no ports
	if !r.Filter.Expression.Needs(traffic.HasProto) {
		addresses.Expression = r.Filter.Expression
	}
	undecided := map[packet.Key]float64{}
	during := v.Period()
	for _, pair := range v.PairSample {
		key := packet.Key{Src: pair.Src, Dst: pair.Dst}
		switch addresses.OfKey(&key, during) {
		case traffic.Yes:
			counts[side.Narrow(&key)]++
		case traffic.Unknown:
			undecided[side.Narrow(&key)]++
		}
	}
	// A sample that holds most pairs resolves every host.
	chance := v.PairScale.Chance
	enough := max(1, interval.Thin*(1-chance))
	answer, thinRows := Hosts{Hosts: []Host{}, Resolution: interval.Whole(enough/chance, 0, 0).Value}, 0
	values := make([]float64, 0, len(counts))
	for _, count := range counts {
		values = append(values, count/chance)
	}
	rivals := interval.NewContest(values, 1)
	for _, key := range busiest(counts, r.Top) {
		name, peers := side.Name(key), scaledUp(counts[key], chance)
		value := counts[key] / chance
		peers.Low = min(peers.Low, math.Floor(value*rivals.Low(value, value*(1-chance)/chance, counts[key])+1e-9))
		peers.High = scaledUp(counts[key]+undecided[key], chance).High
		answer.Hosts = append(answer.Hosts, Host{Addr: name.Src + name.Dst, Peers: peers})
		if counts[key] < enough {
			thinRows++
		}
	}
	answer.Meta = v.Describe(estimate.FromAROMA, estimate.ThinNote(thinRows, len(answer.Hosts))...)
	if len(undecided) > 0 {
		answer.Notes = append(answer.Notes, changeOfNameNote)
	}
	return answer
}

// busiest lists the keys of the highest counts, and ties in the order of their keys.
func busiest(counts map[packet.Key]float64, limit int) (keys []packet.Key) {
	values := slices.Sorted(maps.Values(counts))
	limit = min(limit, len(values))
	type host struct {
		key   packet.Key
		count float64
	}
	var hosts []host
	for key, count := range counts {
		if limit > 0 && count >= values[len(values)-limit] {
			hosts = append(hosts, host{key, count})
		}
	}
	slices.SortFunc(hosts, func(a, b host) int { return cmp.Or(cmp.Compare(b.count, a.count), a.key.Compare(b.key)) })
	for _, h := range hosts[:limit] {
		keys = append(keys, h.key)
	}
	return keys
}

// SpreadersOf is Spreaders for a summary, whose filter may ask for more than addresses. It then follows only its lists.
func SpreadersOf(v *reconcile.View, r traffic.Selection) []Host {
	return hosts(v, r, traffic.SrcField).Hosts
}
