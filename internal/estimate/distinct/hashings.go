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
	"github.com/sketchtap/sketchtap/report"
)

// This file answers for a view of several hashings, whose samples cannot be merged.

const unionNote = "the range has samples with different --seed or --hash, so what they have in common is estimated, and the interval is wider"

// draw is one hashing's sample of some distinct items.
type draw[Item comparable] struct {
	items  map[Item]bool
	chance float64
	count  interval.Estimate // of all that it was drawn from
}

// union counts the items of all draws once. The draws are independent, so an item that two hashings
// have is in both samples with the product of their chances (capture and recapture).
func union[Item comparable](draws []draw[Item]) interval.Estimate {
	var all, largest interval.Estimate
	for i, own := range draws {
		// With several before it, their largest overlap is the least that it adds nothing for, and their sum the most.
		var known interval.Estimate
		for _, earlier := range draws[:i] {
			both := 0.0
			for item := range own.items {
				if earlier.items[item] {
					both++
				}
			}
			common := scaledUp(both, own.chance*earlier.chance)
			known.Value = max(known.Value, min(common.Value, own.count.Value, earlier.count.Value))
			known.Low = max(known.Low, min(common.Low, own.count.Low, earlier.count.Low))
			known.High += common.High
		}
		all.Value += own.count.Value - known.Value
		all.Low += max(0, own.count.Low-known.High)
		all.High += own.count.High - known.Low
		largest.Value = max(largest.Value, own.count.Value)
		largest.Low = max(largest.Low, own.count.Low)
	}
	return interval.Whole(max(all.Value, largest.Value), max(all.Low, largest.Low), all.High)
}

// flowsOfParts is CountMatching for a filter of whole flows.
func flowsOfParts(parts []*reconcile.View, filter *traffic.Filter) interval.Estimate {
	var draws []draw[packet.Key]
	for _, part := range parts {
		d := draw[packet.Key]{map[packet.Key]bool{}, part.FlowScale.Chance, CountMatching(part, filter, interval.Estimate{})}
		during := part.Period()
		for i := range part.Evidence {
			e := &part.Evidence[i]
			if e.Held && !e.Vanished && filter.OfKey(&e.Key, during) == traffic.Yes {
				d.items[e.Key] = true
			}
		}
		draws = append(draws, d)
	}
	return union(draws)
}

// hostsOfParts takes the hosts that lead in any part.
func hostsOfParts(v *reconcile.View, r traffic.Selection, side traffic.Fields) Hosts {
	parts := v.Parts()
	answer := Hosts{Hosts: []Host{}, Meta: v.Describe(estimate.FromAROMA, unionNote)}
	draws := map[packet.Key][]draw[report.Pair]{}
	counts := make([]map[packet.Key]float64, len(parts))
	undecided := make([]map[packet.Key]float64, len(parts))
	for i, part := range parts {
		counts[i], undecided[i] = countPeers(part, r, side)
		for _, host := range busiest(counts[i], 2*r.Top) {
			draws[host] = make([]draw[report.Pair], len(parts))
		}
		answer.Resolution = max(answer.Resolution, math.Round(fewestResolved(part)/part.PairScale.Chance))
	}
	for i, part := range parts {
		rivals := contestOf(counts[i], part.PairScale.Chance)
		for host, own := range draws {
			own[i] = draw[report.Pair]{map[report.Pair]bool{}, part.PairScale.Chance, peersOf(counts[i][host], undecided[i][host], part.PairScale.Chance, rivals)}
		}
		addresses := addressesOf(&r.Filter)
		during := part.Period()
		for _, pair := range part.PairSample {
			key := packet.Key{Src: pair.Src, Dst: pair.Dst}
			own := draws[side.Narrow(&key)]
			if own != nil && addresses.OfKey(&key, during) == traffic.Yes {
				own[i].items[pair] = true
			}
		}
	}
	for _, host := range slices.SortedFunc(maps.Keys(draws), packet.Key.Compare) {
		name := side.Name(host)
		answer.Hosts = append(answer.Hosts, Host{Addr: name.Src + name.Dst, Peers: union(draws[host])})
	}
	slices.SortStableFunc(answer.Hosts, func(a, b Host) int { return cmp.Compare(b.Peers.Value, a.Peers.Value) })
	if slices.ContainsFunc(undecided, func(pairs map[packet.Key]float64) bool { return len(pairs) > 0 }) {
		answer.Notes = append(answer.Notes, changeOfNameNote)
	}
	answer.Hosts = answer.Hosts[:min(len(answer.Hosts), r.Top)]
	return answer
}

// otherFlows is the most flows that the parts beside the busiest have.
func otherFlows(v *reconcile.View, filter *traffic.Filter) float64 {
	return flowsOfParts(v.Parts()[1:], filter).High
}

// sizesOfParts counts in the busiest part. Each flow of the others may join any bin, or take a flow out of one.
func sizesOfParts(v *reconcile.View, r traffic.Selection) (Sizes, error) {
	answer, err := CountSizes(v.Busiest(), r)
	if err != nil {
		return answer, err
	}
	others := otherFlows(v, &r.Filter)
	for i := range answer.Sizes {
		flows := &answer.Sizes[i].Flows
		flows.Low = max(0, flows.Low-others)
		flows.High += others
	}
	return answer, nil
}

// entropyOfParts measures the busiest part. The entropy of a mixture is at least the mean of its parts', and at most one bit more.
func entropyOfParts(v *reconcile.View, r traffic.Selection) (Entropy, error) {
	answer, err := MeasureEntropy(v.Busiest(), r)
	if err != nil {
		return answer, err
	}
	var all float64
	for _, part := range v.Parts() {
		all += sumFlows(part, &r.Filter).packets
	}
	share := sumFlows(v.Parts()[0], &r.Filter).packets / max(all, 1)
	flows := flowsOfParts(v.Parts(), &r.Filter)
	own := answer.Bits
	mixed := share*own.High + (1-share)*math.Log2(max(1, otherFlows(v, &r.Filter))) + 1
	high := max(own.High, min(mixed, math.Log2(max(1, flows.High))))
	widened := entropyOf(answer.Meta, interval.Figure{Value: own.Value, Below: own.Value - share*own.Low, Above: high - own.Value}, flows.Value)
	answer.Bits = widened.Bits
	answer.Normalized.Low = min(answer.Normalized.Low, widened.Normalized.Low)
	answer.Normalized.High = max(answer.Normalized.High, widened.Normalized.High)
	return answer, nil
}
