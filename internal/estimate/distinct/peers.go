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
	if len(v.Parts()) > 1 {
		return hostsOfParts(v, r, side)
	}
	counts, undecided := countPeers(v, r, side)
	chance := v.PairScale.Chance
	enough := fewestResolved(v)
	answer, thinRows := Hosts{Hosts: []Host{}, Resolution: interval.Whole(enough/chance, 0, 0).Value}, 0
	rivals := contestOf(counts, chance)
	for _, key := range busiest(counts, r.Top) {
		name := side.Name(key)
		answer.Hosts = append(answer.Hosts, Host{Addr: name.Src + name.Dst, Peers: peersOf(counts[key], undecided[key], chance, rivals)})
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

// addressesOf is as much of a filter as pairs can answer, since they have no ports.
func addressesOf(filter *traffic.Filter) traffic.Filter {
	addresses := traffic.Filter{Prefix: filter.Prefix, Src: filter.Src, Dst: filter.Dst, Directory: filter.Directory}
	if !filter.Expression.Needs(traffic.HasProto) {
		addresses.Expression = filter.Expression
	}
	return addresses
}

// countPeers counts each host's pairs in the sample, and those that the filter cannot decide on.
func countPeers(v *reconcile.View, r traffic.Selection, side traffic.Fields) (counts, undecided map[packet.Key]float64) {
	counts = map[packet.Key]float64{}
	undecided = map[packet.Key]float64{}
	during := v.Period()
	addresses := addressesOf(&r.Filter)
	for _, pair := range v.PairSample {
		key := packet.Key{Src: pair.Src, Dst: pair.Dst}
		switch addresses.OfKey(&key, during) {
		case traffic.Yes:
			counts[side.Narrow(&key)]++
		case traffic.Unknown:
			undecided[side.Narrow(&key)]++
		}
	}
	return counts, undecided
}

// fewestResolved is in sampled pairs. A sample that holds most pairs resolves every host.
func fewestResolved(v *reconcile.View) float64 { return max(1, interval.Thin*(1-v.PairScale.Chance)) }

func contestOf(counts map[packet.Key]float64, chance float64) *interval.Contest {
	values := make([]float64, 0, len(counts))
	for _, count := range counts {
		values = append(values, count/chance)
	}
	return interval.NewContest(values, 1)
}

func peersOf(count, undecided, chance float64, rivals *interval.Contest) interval.Estimate {
	peers := scaledUp(count, chance)
	peers.High = scaledUp(count+undecided, chance).High
	if count > 0 {
		value := count / chance
		peers.Low = min(peers.Low, math.Floor(value*rivals.Low(value, value*(1-chance)/chance, count)+1e-9))
	}
	return peers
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
