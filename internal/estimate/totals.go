package estimate

import (
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/report"
)

// Totals are exact sums over taps.
func (v *View) Totals() report.Counters { return v.totals }

// Packets estimates the network's IP packets, each counted once. It is exact for one tap that sees
// each packet once, as it is on the wire.
func (v *View) Packets() interval.Estimate {
	sum := float64(v.totals.Packets())
	if v.fromDevices() {
		return interval.Figure{Value: sum, Variance: sum * (v.noise.rate - 1)}.Estimate()
	}
	return v.overall().packets.Estimate().Within(v.fewest, v.most)
}

// Bytes estimates the bytes of those packets' frames.
func (v *View) Bytes() interval.Estimate {
	if sum, packets := float64(v.totals.IPBytes), float64(max(v.totals.Packets(), 1)); v.fromDevices() {
		const unevenLengths = 2
		return interval.Figure{Value: sum, Variance: unevenLengths * sum * sum / packets * (v.noise.rate - 1)}.Estimate()
	}
	return v.overall().bytes.Estimate()
}

func (v *View) overall() size {
	s := v.all
	if s.allow(sameFor(interval.Leeway{Below: v.twiceShare})); v.shifted {
		s.allow(sameFor(twice))
	}
	return s
}

// Flows estimates the number of distinct flows.
func (v *View) Flows() interval.Estimate {
	if v.fromDevices() {
		return interval.Whole(float64(len(v.flows)), float64(len(v.flows)), v.Packets().High)
	}
	if v.flowScale.Filled == 0 {
		return interval.Estimate{}
	}
	flows, vanished := v.sketchedFlows(interval.FromSample(v.flowScale.Estimate(v.flowScale.Filled))), 0.0
	for i := range v.flows {
		if v.flows[i].vanished && v.flows[i].count.held {
			vanished += 1 / v.flowScale.Chance
		}
	}
	if vanished == 0 && v.twiceShare == 0 {
		return flows
	}
	return interval.Whole(max(1, flows.Value-vanished), max(1, flows.Low-vanished)*(1-v.twiceShare), flows.High)
}

func (s *size) add(other size) {
	s.packets.Add(other.packets)
	s.bytes.Add(other.bytes)
	s.samples, s.least = s.samples+other.samples, s.least+other.least
}
