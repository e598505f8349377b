package reconcile

import (
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/report"
)

// Totals are exact sums over taps.
func (v *View) Totals() report.Counters { return v.Summed }

// Packets estimates the network's IP packets, each counted once. It is exact for one tap that sees
// each packet once, as it is on the wire.
func (v *View) Packets() interval.Estimate {
	sum := float64(v.Summed.Packets())
	if v.FromDevices() {
		return interval.Figure{Value: sum, Variance: sum * (v.Noise.Rate - 1)}.Estimate()
	}
	return v.Overall().Packets.Estimate().Within(v.fewest, v.most)
}

// Bytes estimates the bytes of those packets' frames.
func (v *View) Bytes() interval.Estimate {
	if sum, packets := float64(v.Summed.IPBytes), float64(max(v.Summed.Packets(), 1)); v.FromDevices() {
		const unevenLengths = 2
		return interval.Figure{Value: sum, Variance: unevenLengths * sum * sum / packets * (v.Noise.Rate - 1)}.Estimate()
	}
	return v.Overall().Bytes.Estimate()
}

func (v *View) Overall() Size {
	s := v.all
	if s.allow(sameFor(interval.Leeway{Below: v.TwiceShare})); v.Shifted {
		s.allow(sameFor(twice))
	}
	return s
}

func (s *Size) Add(other Size) {
	s.Packets.Add(other.Packets)
	s.Bytes.Add(other.Bytes)
	s.Samples, s.least = s.Samples+other.Samples, s.least+other.least
}
