package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// evidence is all that a Report says about a flow.
type evidence struct {
	key  packet.Key
	slot *report.Flow // its exact counters, if the flow sample holds it
	hits hits
	seen sightings

	// The taps whose tallies cannot be told from the largest one.
	largest, nearLargest float64
	tapsNearLargest      int
}

// hits are packets in the packet sample.
type hits struct {
	count, copies, copiesSquared float64
	bytes                        float64
	lengths                      span
}

func (h *hits) add(other hits) {
	h.count += other.count
	h.copies += other.copies
	h.copiesSquared += other.copiesSquared
	h.bytes += other.bytes
	h.lengths.add(other.lengths)
}

func (h hits) scaled(factor float64) hits {
	return hits{count: h.count * factor, copies: h.copies * factor, copiesSquared: h.copiesSquared * factor}
}

// meanCopies is how many taps a packet passes, with the variance of that mean. doubt stands for
// paths that the hits happened to miss; chance is the share of packets that are hits.
func (h hits) meanCopies(doubt, chance float64) (mean, variance float64) {
	mean = h.copies / h.count
	scatter := max(0, h.copiesSquared-h.copies*mean) + doubt
	return mean, scatter / (h.count * h.count) * (1 - chance)
}

// sightings are the samplers' estimates, summed over taps.
type sightings struct {
	packets, bytes, missed float64
	samples                float64
	variance               float64 // in samples squared
	taps                   int
	lengths                span
}

func (s *sightings) add(other sightings) {
	s.packets += other.packets
	s.bytes += other.bytes
	s.missed += other.missed
	s.samples += other.samples
	s.variance += other.variance
	s.taps += other.taps
	s.lengths.add(other.lengths)
}

// dispersion is the variance of a pool of small flows, as a share of random sampling's.
func (s *sightings) dispersion() float64 { return (s.variance + 1) / (s.samples + 1) }

// span is a range of frame lengths; the zero span is empty.
type span struct {
	shortest, longest float64
}

func (s *span) add(other span) {
	if s.longest == 0 {
		*s = other
	} else if other.longest != 0 {
		s.shortest, s.longest = min(s.shortest, other.shortest), max(s.longest, other.longest)
	}
}

// noise models a sampler's error.
type noise struct {
	rate float64
	// In samples squared: from where a flow starts and ends between two samples, and for each sample.
	phase, drift float64
}

// noiseOf's figures are fitted to generated traffic; the coverage test holds them to it.
func noiseOf(tap report.Tap) noise {
	const strideCountdowns = 1 << 18
	tally := tap.Tally
	rate := float64(max(tally.Rate, 1))
	switch {
	case tally.Sampler == "sketchflow" && rate > 2:
		return noise{rate: rate, phase: 0.4, drift: max(0.065, 3.6/max(rate, 18))}
	case tally.Sampler == "stride":
		return noise{rate: rate, phase: 0.17 + min(1, float64(tap.Packets())/strideCountdowns/rate), drift: 0.001}
	}
	return noise{rate: rate, drift: 1}
}

// variance is that of one tap's estimate of a flow of the given size.
func (n noise) variance(packets float64) float64 {
	samples := packets / n.rate
	return math.Min(samples, n.phase+n.drift*samples) * n.rate * (n.rate - 1)
}

// dispersion is the variance, in samples squared, that a flow with this estimate adds to a pool.
// A single sample mostly stands for many tiny flows, and is as good as random.
func (n noise) dispersion(packets float64) float64 {
	return max(1, n.phase+n.drift*packets/n.rate)
}

func (n noise) worst(other noise) noise {
	return noise{max(n.rate, other.rate), max(n.phase, other.phase), max(n.drift, other.drift)}
}
