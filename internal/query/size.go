package query

import "math"

// size is what a flow, or a group of flows, is estimated to have sent.
type size struct {
	packets, bytes figure
	source         string
	// repeats says that the flow has far fewer distinct packets than packets.
	repeats bool
}

// flowSize weighs a flow's evidence.
func (v *View) flowSize(e *evidence) size {
	if e.slot != nil {
		return v.countedSize(e)
	}
	chance := v.packetScale.Chance
	copies, copiesVariance, above := v.copiesOf(e)
	sampled := e.seen.packets / copies

	// Variances are taken at a pooled guess: each estimate's own would favour the lower one.
	taps := max(copies, float64(e.seen.taps))
	guess := (e.seen.samples + e.hits.count) / (copies/v.noise.rate + chance)
	missed := e.seen.missed + (taps-float64(e.seen.taps))*v.floor
	samplerVariance := (taps*v.noise.variance(guess*copies/taps) + missed*missed/12 + guess*guess*copiesVariance) / (copies * copies)

	s := size{packets: figure{value: sampled, variance: samplerVariance}, source: fromSampler}
	if s.repeats = v.repeats(sampled, e.seen.samples, e.hits.count); !s.repeats {
		s = v.blend(s.packets, e.hits.count, guess)
	}
	s.packets.above += above
	s.bytes = s.packets.times(meanLength(e.seen, e.hits))
	return s
}

// blend weighs the samplers' figure against the packet sample's by their variances.
func (v *View) blend(sampled figure, hitCount, guess float64) size {
	chance := v.packetScale.Chance
	distinct := figure{value: hitCount / chance, variance: guess * (1 - chance) / chance}
	if sampled.variance == 0 {
		return size{packets: sampled, source: fromSampler}
	}
	weight := distinct.variance / (distinct.variance + sampled.variance)
	s := size{source: fromBoth, packets: figure{
		value:    weight*sampled.value + (1-weight)*distinct.value,
		variance: weight * sampled.variance,
	}}
	if weight > 0.9 {
		s.source = fromSampler
	} else if weight < 0.1 {
		s.source = fromAROMA
	}
	return s
}

// repeats reports whether the packet sample is too poor in a flow for chance to explain it. The
// flow's size rests on so many samples, which for a small flow are as good as random.
func (v *View) repeats(packets, samples, hitCount float64) bool {
	const deviations = 3.7
	chance := v.packetScale.Chance
	expected := packets * chance
	// Square roots make a Poisson count's error nearly normal, with variance 1/4.
	variance := (1-chance)/4 + expected/(4*samples)
	return expected > 0 && math.Sqrt(expected)-math.Sqrt(hitCount+0.25) > deviations*math.Sqrt(variance)
}

// copiesOf says how many taps see each packet of a flow. Dividing the taps' sum by that is right
// both for a flow that passes several taps and for one that is split between them.
func (v *View) copiesOf(e *evidence) (mean, variance, above float64) {
	switch {
	case v.taps == 1:
		return 1, 0, 0
	case e.hits.count > 0:
		doubt := 0.0
		if float64(e.seen.taps) > e.hits.copies/e.hits.count {
			doubt = 0.5
		}
		mean, variance = e.hits.meanCopies(doubt, v.packetScale.Chance)
		return mean, variance, 0
	case e.nearLargest == 0:
		return v.typicalCopies(), 0, 0
	}
	// With no hit to tell, take the flow to pass whole, and let the interval reach the sum.
	whole := e.nearLargest / float64(e.tapsNearLargest)
	return e.seen.packets / whole, 0, e.seen.packets - whole
}

func (v *View) typicalCopies() float64 {
	if v.copies.count == 0 {
		return 1
	}
	return v.copies.copies / v.copies.count
}

// countedSize is for a flow in the flow sample, which every tap counted exactly.
func (v *View) countedSize(e *evidence) size {
	most, sum := float64(e.slot.Packets), float64(e.slot.Sightings)
	s := size{packets: figure{value: most}, source: fromExact}
	switch {
	case sum == most:
	case e.hits.count == 0:
		s.packets.above, s.source = sum-most, fromAROMA
	case math.Abs(e.hits.copies*most-e.hits.count*sum) < 0.5: // every hit agrees that it passed whole
		s.source = fromAROMA
	default:
		copies, variance := e.hits.meanCopies(0.5, v.packetScale.Chance)
		value := max(most, sum/copies)
		s.packets, s.source = figure{value: value, variance: value * value * variance / (copies * copies)}, fromAROMA
	}
	s.repeats = v.repeats(s.packets.value, math.Inf(1), e.hits.count)
	s.bytes = s.packets.times(figure{value: float64(e.slot.Bytes) / max(most, 1)})
	return s
}

// meanLength pools the sampled frames. Their variance is bounded from the shortest and longest
// (Bhatia and Davis), which is tight for traffic's mix of small and full frames.
func meanLength(seen sightings, h hits) figure {
	frames := seen.samples + h.count
	if frames == 0 {
		return figure{}
	}
	bytes, lengths := h.bytes, seen.lengths
	if seen.packets > 0 {
		bytes += seen.bytes / seen.packets * seen.samples
	}
	lengths.add(h.lengths)
	mean := bytes / frames
	spread := max(0, (mean-lengths.shortest)*(lengths.longest-mean))
	return figure{value: mean, variance: spread / frames}
}

func (f figure) times(other figure) figure {
	return figure{
		value:    f.value * other.value,
		variance: f.variance*other.value*other.value + other.variance*f.value*f.value,
		above:    f.above * other.value,
	}
}
