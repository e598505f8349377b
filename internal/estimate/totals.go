package estimate

import (
	"github.com/sketchtap/sketchtap/report"
)

// Totals are exact sums over taps.
func (v *View) Totals() report.Counters { return v.totals }

// Packets estimates the network's IP packets, each counted once. It is exact for one tap that sees
// each packet once, as it is on the wire.
func (v *View) Packets() Estimate {
	sum := float64(v.totals.Packets())
	if v.fromDevices() {
		return figure{value: sum, variance: sum * (v.noise.rate - 1)}.estimate()
	}
	return v.overall().packets.estimate().within(v.fewest, v.most)
}

// Bytes estimates the bytes of those packets' frames.
func (v *View) Bytes() Estimate {
	if sum, packets := float64(v.totals.IPBytes), float64(max(v.totals.Packets(), 1)); v.fromDevices() {
		const unevenLengths = 2
		return figure{value: sum, variance: unevenLengths * sum * sum / packets * (v.noise.rate - 1)}.estimate()
	}
	return v.overall().bytes.estimate()
}

func (v *View) overall() size {
	s := v.all
	if s.allow(sameFor(leeway{below: v.twiceShare})); v.shifted {
		s.allow(sameFor(twice))
	}
	return s
}

// Flows estimates the number of distinct flows.
func (v *View) Flows() Estimate {
	if v.fromDevices() {
		return whole(float64(len(v.flows)), float64(len(v.flows)), v.Packets().High)
	}
	if v.flowScale.Filled == 0 {
		return Estimate{}
	}
	flows, vanished := v.sketchedFlows(fromSample(v.flowScale.Estimate(v.flowScale.Filled))), 0.0
	for i := range v.flows {
		if v.flows[i].vanished && v.flows[i].count.held {
			vanished += 1 / v.flowScale.Chance
		}
	}
	if vanished == 0 && v.twiceShare == 0 {
		return flows
	}
	return whole(max(1, flows.Value-vanished), max(1, flows.Low-vanished)*(1-v.twiceShare), flows.High)
}

func (s *size) add(other size) {
	s.packets.add(other.packets)
	s.bytes.add(other.bytes)
	s.samples, s.least = s.samples+other.samples, s.least+other.least
}
