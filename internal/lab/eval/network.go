package eval

import (
	"fmt"
	"math"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// fatTree has 8 pods of 4 edge and 4 aggregation switches, and 16 core switches. A flow joins two
// edge switches at random, by one of the shortest paths.
var fatTree = topology{80, func(hash uint64, path []uint8) []uint8 {
	const half, edges = 4, 32
	source := rng.Source(hash)
	from, to, up, across := uint8(source.Below(edges)), uint8(source.Below(edges)), uint8(source.Below(half)), uint8(source.Below(half))
	above := func(edge uint8) uint8 { return edges + edge/half*half + up }
	switch {
	case from == to:
		return append(path, from)
	case from/half == to/half:
		return append(path, from, above(from), to)
	}
	return append(path, from, above(from), 2*edges+up*half+across, above(to), to)
}}

// ring gives a flow one switch, and a Poisson number of the next ones.
func ring(meanHops float64) topology {
	const switches = 32
	return topology{switches, func(hash uint64, path []uint8) []uint8 {
		source := rng.Source(hash)
		first, limit := source.Below(switches), math.Exp(1-meanHops)
		for hop, product := uint64(0), 1.0; product >= limit && hop < switches; hop, product = hop+1, product*source.Float() {
			path = append(path, uint8((first+hop)%switches))
		}
		return path
	}}
}

// sampledAtEveryHop gives each hop the chance that AROMA gives a packet, and divides by the true
// mean of the hops.
func (t *trace) sampledAtEveryHop(network topology, slots int, seed uint64) []float64 {
	sightings := make([]float64, len(t.sizes))
	for flow, path := range t.routes(network) {
		sightings[flow] = t.sizes[flow] * float64(len(path))
	}
	source, meanHops := rng.Source(seed), sum(sightings)/t.total()
	estimates := thinned(sightings, int(float64(slots)*meanHops), &source)
	for flow := range estimates {
		estimates[flow] /= meanHops
	}
	return estimates
}

func measureNetworks(l *lab) {
	l.note("Every switch runs the agent's packet path. Random sampling takes a packet at each hop with AROMA's chance, so it gets " +
		"more samples, and is divided by the true mean hop count. It cannot count peers or small flows. Each point is one run.")
	whole, slotCounts, hopCounts := truthOf(l.trace), l.trace.slotCounts(1<<15, 4, 4), []float64{1, 2, 4, 8, 12}
	points := 0
	point := func(f tasks, x float64, network topology, slots int) (ok bool) {
		var m means
		if l.failed(whole.score(&m, f, network, slots, l.seeded(0))) {
			return false
		}
		whole.scoreSizes(&m, f, "random ÷ mean hops", whole.sampledAtEveryHop(network, slots, l.seeded(1)))
		m.plotAt(x)
		points++
		l.progress(float64(points) / float64(len(slotCounts)+len(hopCounts)))
		return true
	}

	onTree := l.tasks("fat-tree", "on a k=8 fat tree", slotsAxis)
	for _, slots := range slotCounts {
		if !point(onTree, float64(slots), fatTree, slots) {
			return
		}
	}
	slots := slotCounts[len(slotCounts)-1]
	byHops := l.tasks("hops", fmt.Sprintf("against path length, with %d slots", slots), axis{"Mean path length (switches)", false})
	for _, hops := range hopCounts {
		if !point(byHops, hops, ring(hops), slots) {
			return
		}
	}
}
