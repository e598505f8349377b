package query

import "math"

// Packets estimates the network's IP packets, each counted once. It is exact for one tap.
//
// The taps' exact counts are divided by the mean number of taps that a sampled packet passed.
// That is tighter than AROMA's own count, and it keeps packets that repeat.
func (v *View) Packets() Estimate {
	sum := float64(v.totals.Packets())
	if v.taps <= 1 {
		return exactly(sum)
	}
	// A flood has one identity, so the sample says nothing of its path. It is counted apart.
	var total figure
	rest, restHits := sum, v.copies
	for i := range v.flows {
		e := &v.flows[i]
		s := v.flowSize(e)
		if !s.repeats {
			continue
		}
		total.add(s.packets)
		if e.slot != nil {
			rest -= float64(e.slot.Sightings)
		} else {
			rest -= e.seen.packets
		}
		restHits.add(hits{count: -e.hits.count, copies: -e.hits.copies, copiesSquared: -e.hits.copiesSquared})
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
	if v.flowScale.Filled == 0 {
		return Estimate{}
	}
	return fromSample(v.flowScale.Estimate(v.flowScale.Filled))
}
