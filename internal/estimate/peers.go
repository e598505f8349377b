package estimate

import (
	"maps"
	"math"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Host is an address with the number of distinct addresses at the other end of its packets.
type Host struct {
	Addr  string   `json:"addr"`
	Peers Estimate `json:"peers"`
}

// Hosts is the answer of the queries spreaders and victims.
type Hosts struct {
	Meta
	// Resolution is the fewest peers that the sample can tell from a handful.
	Resolution float64 `json:"resolution"`
	Hosts      []Host  `json:"hosts"`
}

// Pairs is a sample of the distinct pairs of addresses, with the chance that each had.
func (v *View) Pairs() (pairs []report.Pair, chance float64) { return v.pairs, v.pairScale.Chance }

// Spreaders lists the sources with the most destinations.
func (v *View) Spreaders(r Selection) (Hosts, error) {
	return v.checkedHosts(r, srcField)
}

// Victims lists the destinations with the most sources.
func (v *View) Victims(r Selection) (Hosts, error) {
	return v.checkedHosts(r, dstField)
}

func (v *View) checkedHosts(r Selection, side fields) (Hosts, error) {
	if problem := r.Filter.Expression.check(packet.FiveTuple, &r.Filter.Directory); problem != "" {
		return Hosts{}, &SelectionError{"filter", problem}
	} else if r.Filter.Expression.needs(HasProto) {
		return Hosts{}, &SelectionError{"filter", "peers are counted from pairs of addresses, so it can ask only about addresses"}
	}
	return v.hosts(r, side), v.needSamples("peers")
}

func (v *View) hosts(r Selection, side fields) Hosts {
	counts := map[packet.Key]float64{}
	addresses := Filter{Prefix: r.Filter.Prefix, Src: r.Filter.Src, Dst: r.Filter.Dst, Directory: r.Filter.Directory} // pairs have no ports
	if !r.Filter.Expression.needs(HasProto) {
		addresses.Expression = r.Filter.Expression
	}
	for _, pair := range v.pairs {
		if key := (packet.Key{Src: pair.Src, Dst: pair.Dst}); addresses.matches(&key) {
			counts[side.narrow(&key)]++
		}
	}
	// A sample that holds most pairs resolves every host.
	chance := v.pairScale.Chance
	enough := max(1, thin*(1-chance))
	answer, thinRows := Hosts{Hosts: []Host{}, Resolution: whole(enough/chance, 0, 0).Value}, 0
	pairs := v.pairScale.Estimate(v.pairScale.Filled).High
	rivals, scores := &contest{upTo: func(float64) float64 { return pairs }}, maps.Clone(counts)
	peersOf := func(key packet.Key) figure {
		return figure{value: counts[key] / chance, variance: counts[key] * (1 - chance) / (chance * chance)}
	}
	for key := range counts {
		rivals.enter(peersOf(key), counts[key])
	}
	keys, fair := highestFairly(scores, r.Top, func(key packet.Key) fairness { return rivals.judge(peersOf(key), math.Inf(1), counts[key], 1) })
	for _, key := range keys {
		name, peers := side.name(key), fromSample(v.pairScale.Estimate(int(counts[key])))
		value := counts[key] / chance
		peers = whole(max(counts[key], value*fair[key].value), max(counts[key], min(peers.Low, value*fair[key].low)), peers.High)
		answer.Hosts = append(answer.Hosts, Host{Addr: name.Src + name.Dst, Peers: peers})
		if counts[key] < enough {
			thinRows++
		}
	}
	answer.Meta = v.meta(FromAROMA, thinNote(thinRows, len(answer.Hosts))...)
	return answer
}
