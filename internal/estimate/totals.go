package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/report"
)

// Totals are exact sums over taps.
func (v *View) Totals() report.Counters { return v.totals }

// Packets estimates the network's IP packets, each counted once. It is exact for one tap.
//
// The taps' exact counts are divided by the mean number of taps that a sampled packet passed.
// That is tighter than AROMA's own count, and it keeps packets that repeat.
func (v *View) Packets() Estimate {
	sum := float64(v.totals.Packets())
	if v.source == FromSFlow {
		return figure{value: sum, variance: sum * (v.noise.rate - 1)}.estimate()
	}
	if v.taps <= 1 {
		return Exactly(sum)
	}
	// A flood has one identity, so the sample says nothing of its path. It is counted apart.
	var total figure
	rest, restHits := sum, v.copies
	for i := range v.flows {
		e := &v.flows[i]
		s := v.bestSize(e)
		if !s.repeats {
			continue
		}
		total.add(s.packets)
		if e.slot != nil {
			rest -= float64(e.slot.Sightings)
		} else {
			rest -= e.seen.packets
		}
		restHits.add(e.hits.scaled(-1))
	}
	if rest = max(rest, 0); restHits.count > 0 {
		copies, variance := restHits.meanCopies(1, v.packetScale.Chance)
		total.add(figure{value: rest / copies, variance: rest * rest * variance / math.Pow(copies, 4)})
	} else {
		total.above += rest
	}
	return total.estimate().within(float64(v.busiest.Packets()), sum)
}

// Flows estimates the number of distinct flows.
func (v *View) Flows() Estimate {
	if v.source == FromSFlow {
		return whole(float64(len(v.flows)), float64(len(v.flows)), v.Packets().High)
	}
	if v.flowScale.Filled == 0 {
		return Estimate{}
	}
	return v.sketchedFlows(fromSample(v.flowScale.Estimate(v.flowScale.Filled)))
}
