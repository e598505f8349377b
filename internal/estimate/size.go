package estimate

import "math"

// size is what a flow, or a group of flows, is estimated to have sent.
type size struct {
	packets, bytes figure
	source         string
	samples        float64 // that it rests on; infinite for a count
	// repeats says that the flow has far fewer distinct packets than packets.
	repeats bool
}

// flowSize estimates a flow from the view's source.
func (v *View) flowSize(e *evidence) (s size) {
	switch {
	case v.perFlowSource():
		return v.sketchedSize(v.sketch(v.source), e)
	case v.source == "" && v.taps == 1: // with more, the sketches would count a packet twice
		return v.tightest(e, v.bestSize(e))
	case v.source == "" || v.source == FromAROMA && e.slot != nil:
		return v.bestSize(e)
	case v.source == FromAROMA:
		s = size{packets: v.distinctPackets(e.hits.count), samples: e.hits.count}
		s.bytes = s.packets.times(meanLength(sightings{}, e.hits))
	default:
		s = size{packets: v.sampledPackets(e, false), samples: e.seen.samples}
		s.bytes = s.packets.times(meanLength(e.seen, hits{}))
	}
	s.source = v.source
	return s
}

// bestSize weighs all of a flow's evidence.
func (v *View) bestSize(e *evidence) size {
	if e.slot != nil {
		return v.countedSize(e)
	}
	sampled := v.sampledPackets(e, true)
	s := size{packets: sampled, source: fromSampler}
	if s.repeats = v.repeats(sampled.value, e.seen.samples, e.hits.count); !s.repeats {
		copies, _, _ := v.copiesOf(e)
		s = v.blend(sampled, e.hits.count, v.pooledGuess(e, copies))
	}
	s.samples = e.seen.samples + e.hits.count
	s.bytes = s.packets.times(meanLength(e.seen, e.hits))
	return s
}

// pooledGuess is where variances are taken for weighing: each estimate's own would favour the lower.
func (v *View) pooledGuess(e *evidence, copies float64) float64 {
	return (e.seen.samples + e.hits.count) / (copies/v.noise.rate + v.packetScale.Chance)
}

// sampledPackets is the tallies' estimate.
func (v *View) sampledPackets(e *evidence, forWeighing bool) figure {
	copies, copiesVariance, above := v.copiesOf(e)
	value := e.seen.packets / copies
	guess := value
	if forWeighing {
		guess = v.pooledGuess(e, copies)
	}
	taps := max(copies, float64(e.seen.taps))
	missed := e.seen.missed + (taps-float64(e.seen.taps))*v.floor
	variance := taps*v.noise.variance(guess*copies/taps) + missed*missed/12 + guess*guess*copiesVariance
	return figure{value: value, variance: variance / (copies * copies), above: above}
}

// distinctPackets is the packet sample's estimate.
func (v *View) distinctPackets(hitCount float64) figure {
	chance := v.packetScale.Chance
	return figure{value: hitCount / chance, variance: hitCount * (1 - chance) / (chance * chance)}
}

// unseenSize is zero, with the size that a flow can have and still escape 19 samples in 20.
func (v *View) unseenSize(frameLength float64) size {
	const escapes = 3
	s := size{source: v.meta(fromBoth).Source}
	if v.exact || v.taps == 0 {
		s.samples = math.Inf(1)
		return s
	}
	bySampler, byAROMA := escapes*(v.noise.rate-1)+v.floor, escapes*(1-v.packetScale.Chance)/v.packetScale.Chance
	switch v.source {
	case "":
		s.packets.above = min(bySampler, byAROMA)
	case FromAROMA:
		s.packets.above = byAROMA
	default:
		s.packets.above = bySampler
	}
	s.bytes.above = s.packets.above * frameLength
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
		above:    weight * sampled.above,
	}}
	if weight > 0.9 {
		s.source = fromSampler
	} else if weight < 0.1 {
		s.source = FromAROMA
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
	case v.taps == 1 || v.summed():
		return 1, 0, 0
	case e.hits.count > 0:
		doubt := 0.0
		if float64(e.seen.taps) > e.hits.copies/e.hits.count {
			doubt = 0.5
		}
		mean, variance = e.hits.meanCopies(doubt, v.packetScale.Chance)
		return mean, variance, 0
	case !e.wellSampled() && v.copies.count > 0:
		// A few samples say little of its path, and most such flows were sampled by luck.
		mean = v.copies.copies / v.copies.count
		return mean, max(0, v.copies.copiesSquared/v.copies.count-mean*mean), 0
	case e.nearLargest == 0:
		return 1, 0, 0
	}
	// With no hit to tell, take the flow to pass whole, and let the interval reach the sum.
	whole := e.nearLargest / float64(e.tapsNearLargest)
	return e.seen.packets / whole, 0, e.seen.packets - whole
}

// countedSize is for a flow in the flow sample, which every tap counted exactly.
func (v *View) countedSize(e *evidence) size {
	most, sum := float64(e.slot.Packets), float64(e.slot.Sightings)
	s := size{packets: figure{value: most}, source: FromExact, samples: math.Inf(1)}
	switch {
	case sum == most:
	case e.hits.count == 0:
		s.packets.above, s.source = sum-most, FromAROMA
	case math.Abs(e.hits.copies*most-e.hits.count*sum) < 0.5: // every hit agrees that it passed whole
		s.source = FromAROMA
	default:
		copies, variance := e.hits.meanCopies(0.5, v.packetScale.Chance)
		value := max(most, sum/copies)
		s.packets, s.source = figure{value: value, variance: value * value * variance / (copies * copies)}, FromAROMA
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
		below:    f.below * other.value,
	}
}
