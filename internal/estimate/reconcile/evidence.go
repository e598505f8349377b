package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/sampler"
)

// evidence is all that a Report says about a flow, without the copies that mirrors make.
type evidence struct {
	Key     packet.Key
	Count   count
	Hits    hits
	Seen    sightings
	largest float64 // of the points' tallies

	// How far off it may be because some points' word was dropped, or a mirror's copies had to be guessed.
	doubt, mirrorDoubt doubt

	clumping      float64 // how many packets share an identity in such flows, if it repeats
	Repeats       bool    // many of its packets share an identity
	split, serial bool    // its points are known to take different packets, or the same
	Vanished      bool    // its bytes belong to other flows, as later fragments' may
	Direct        *Size   // in a view of picked records
	calibrated    *Size   // from what a point's exact counters leave for it
}

// Count is a flow's exact counters, if the flow sample holds it.
type count struct {
	most, sum  float64 // packets at the point that saw most, and at all
	length     float64 // the mean there
	otherBytes float64 // at the other points
	mtu        float64 // of that point's offloads
	Held       bool
	whole      bool // every point counted the same packets
	equal      bool // every point counted as many
	mirrored   bool
}

func countOf(flow *report.Flow) count {
	length := float64(flow.Bytes) / float64(max(flow.Packets, 1))
	return count{Held: true, most: float64(flow.Packets), sum: float64(flow.Sightings), length: length, otherBytes: length * float64(flow.Sightings-flow.Packets)}
}

// Hits are identities in the packet sample.
type hits struct {
	samples, Singles float64 // identities, and those of just one packet
	Count, squares   float64 // the packets that they stand for, and the sum of their squares
	Seen, least      float64 // those packets before any weighing, and the fewest that they can be
	countVariance    float64 // from counting floods by their samples

	copies, copiesSquared, crossed float64 // packets summed over points; squared; times count

	bytes, surplus float64 // at the point where each is shortest, and how much longer on average
	lengths        span

	segments, headers float64 // the packets and bytes that undoing offloads adds
	doubt             doubt   // in packets and bytes
}

func (h *hits) add(other hits) {
	h.samples, h.Singles, h.Count, h.squares = h.samples+other.samples, h.Singles+other.Singles, h.Count+other.Count, h.squares+other.squares
	h.Seen, h.countVariance = h.Seen+other.Seen, h.countVariance+other.countVariance
	h.least, h.bytes, h.surplus = h.least+other.least, h.bytes+other.bytes, h.surplus+other.surplus
	h.copies, h.copiesSquared, h.crossed = h.copies+other.copies, h.copiesSquared+other.copiesSquared, h.crossed+other.crossed
	h.segments, h.headers = h.segments+other.segments, h.headers+other.headers
	h.lengths.add(other.lengths)
	h.doubt.add(other.doubt)
}

// meanCopies is how many points a packet passes, with the variance of that mean. unseen stands for
// paths that the hits happened to miss; chance is the share of packets that are hits.
func (h *hits) meanCopies(unseen, chance float64) (mean, variance float64) {
	mean = h.copies / h.Count
	scatter := max(0, h.copiesSquared-2*mean*h.crossed+mean*mean*h.squares) + unseen*h.clumping()*h.clumping()
	return mean, scatter / (h.Count * h.Count) * (1 - chance)
}

// clumping is how many packets are sampled together with a typical one.
func (h *hits) clumping() float64 { return max(1, h.squares/max(h.Count, 1)) }

// sightings are the samplers' estimates, summed over points.
type sightings struct {
	Packets, bytes, missed float64
	others, otherBytes     float64 // of flows that a tally no longer lists
	Samples, repeats       float64
	variance               float64 // in samples squared
	drawVariance           float64 // from the drawing of others, in packets squared
	Taps                   int
	lengths                span
}

func (n noise) sightings(flow *report.Tallied) sightings {
	packets, others := float64(flow.Packets), float64(flow.Others)
	return sightings{
		Packets: packets, bytes: float64(flow.Bytes), missed: float64(flow.Missed), others: others, otherBytes: float64(flow.OtherBytes), Taps: 1,
		Samples: packets / n.Rate, repeats: float64(flow.Repeats), variance: n.dispersion(packets), drawVariance: others * (packets + others),
		lengths: span{float64(flow.Shortest), float64(flow.Longest)},
	}
}

func (s *sightings) add(other sightings) {
	s.Packets, s.bytes, s.missed = s.Packets+other.Packets, s.bytes+other.bytes, s.missed+other.missed
	s.others, s.otherBytes, s.drawVariance = s.others+other.others, s.otherBytes+other.otherBytes, s.drawVariance+other.drawVariance
	s.Samples, s.repeats, s.variance = s.Samples+other.Samples, s.repeats+other.repeats, s.variance+other.variance
	s.Taps += other.Taps
	s.lengths.add(other.lengths)
}

func (s sightings) scaled(factor float64) sightings {
	for _, sum := range []*float64{&s.Packets, &s.bytes, &s.missed, &s.others, &s.otherBytes, &s.Samples, &s.variance, &s.drawVariance} {
		*sum *= factor
	}
	return s
}

// dispersion is the variance of a pool of small flows, as a share of random sampling's.
func (s *sightings) dispersion() float64 { return (s.variance + 1) / (s.Samples + 1) }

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
	Rate float64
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
		return noise{Rate: rate, phase: 0.4, drift: max(0.065, 3.6/max(rate, 18))}
	case tally.Sampler == "stride":
		jitter := float64(sampler.StrideJitter(tally.Rate))
		return noise{Rate: rate, phase: 0.17 + min(1, float64(tap.Packets())/strideCountdowns/rate), drift: 0.001 + jitter*(jitter+1)/3/(rate*rate)}
	}
	return noise{Rate: rate, drift: 1}
}

// variance is that of one tap's estimate of a flow of the given size.
func (n noise) variance(packets float64) float64 {
	samples := packets / n.Rate
	return math.Min(samples, n.phase+n.drift*samples) * n.Rate * (n.Rate - 1)
}

// dispersion is the variance, in samples squared, that a flow with this estimate adds to a pool.
// A single sample mostly stands for many tiny flows, and is as good as random.
func (n noise) dispersion(packets float64) float64 {
	return max(1, n.phase+n.drift*packets/n.Rate)
}

func (n noise) worst(other noise) noise {
	return noise{max(n.Rate, other.Rate), max(n.phase, other.phase), max(n.drift, other.drift)}
}
