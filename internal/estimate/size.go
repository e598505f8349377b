package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
)

// size is what a flow, or a group of flows, is estimated to have sent.
type size struct {
	packets, bytes interval.Figure
	source         string
	samples        float64 // that it rests on; infinite for a count
	least          float64 // packets that it surely has
	// repeats says that the flow has far fewer distinct packets than packets.
	repeats bool
}

// flowSize estimates a flow from the view's source.
func (v *View) flowSize(e *evidence) (s size) {
	switch {
	case e.direct != nil:
		return *e.direct
	case v.perFlowSource():
		return v.sketchedSize(v.sketch(v.source), e)
	case v.source == "" && v.plain: // elsewhere the sketches would count a packet twice
		return v.tightest(e, v.bestSize(e))
	case v.source == "" || v.source == FromAROMA && e.count.held:
		s = v.bestSize(e)
	case v.source == FromAROMA:
		s = v.finish(e, size{packets: v.distinctPackets(&e.hits), samples: e.hits.samples}, sightings{})
		if e.repeats {
			s.packets.Above += e.seen.packets
			s.bytes.Above += e.seen.bytes
		}
		s.source = v.source
	default:
		s = size{packets: v.sampledPackets(e, false), samples: e.seen.samples, least: 1, source: v.source}
		if v.fromDevices() {
			if s.bytes = s.packets.Times(v.meanLength(e.seen, &hits{}, false)); v.noise.rate == 1 && s.packets.Above == 0 {
				s.samples = math.Inf(1)
			}
		} else {
			s = v.finish(e, s, e.seen)
		}
	}
	if v.source != "" {
		s.source = v.source
	}
	if v.shifted {
		s.allow(sameFor(twice))
	}
	return s
}

// bestSize weighs all of a flow's evidence.
func (v *View) bestSize(e *evidence) size {
	if e.count.held {
		return v.countedSize(e)
	}
	if e.vanished {
		return size{source: FromAROMA, samples: math.Inf(1)}
	}
	copies, _, ifSplit := v.copiesOf(e)
	guess := v.pooledGuess(e, copies)
	clumping := e.hits.clumping()
	if e.repeats {
		clumping = max(clumping, guess, e.clumping)
	}
	// That it may have been split is no reason to trust the packet sample's silence more.
	sampled := v.sampledPackets(e, true)
	sampled.Above -= ifSplit
	s := v.blend(sampled, &e.hits, guess*clumping)
	s.packets.Above += ifSplit
	s.samples, s.repeats = e.seen.samples+e.hits.samples, e.repeats
	return v.finish(e, s, e.seen)
}

// finish adds the bytes to a size in packets, and all that is in doubt.
func (v *View) finish(e *evidence, s size, tallied sightings) size {
	if s.least = max(1, e.hits.least); e.hits.count >= 1 {
		s.packets.Value = max(s.packets.Value, s.least)
	}
	s.bytes = s.packets.Times(v.meanLength(tallied, &e.hits, e.repeats))
	if e.calibrated != nil && v.source == "" {
		s.takeTighter(e.calibrated)
	}
	s.allow(e.hits.doubtShare())
	s.allow(e.mirrorDoubt)
	v.unmerge(&s, mergingOf(&e.hits, s.bytes, v.packetScale.Chance))
	s.allow(e.doubt)
	return s
}

// pooledGuess is where variances are taken for weighing: each estimate's own would favour the lower.
func (v *View) pooledGuess(e *evidence, copies float64) float64 {
	if e.repeats { // the packet sample has all of it or none
		return max(e.seen.packets/copies, e.hits.least, 1)
	}
	return (e.seen.samples + e.hits.count) / (copies/v.noise.rate + v.packetScale.Chance)
}

// sampledPackets is the tallies' estimate.
func (v *View) sampledPackets(e *evidence, forWeighing bool) interval.Figure {
	copies, copiesVariance, above := v.copiesOf(e)
	value := e.seen.packets / copies
	guess := value
	if forWeighing {
		guess = v.pooledGuess(e, copies)
	}
	taps := max(copies, float64(e.seen.taps))
	// A tally that has had to leave a flow out can only have too little of it.
	missed := (e.seen.missed + (taps-float64(e.seen.taps))*v.floor) / copies
	variance := taps*v.noise.variance(guess*copies/taps) + guess*guess*copiesVariance
	return interval.Figure{Value: value, Variance: variance / (copies * copies), Above: above + missed}
}

// distinctPackets is the packet sample's estimate.
func (v *View) distinctPackets(h *hits) interval.Figure {
	chance := v.packetScale.Chance
	return interval.Figure{Value: h.count / chance, Variance: (h.squares*(1-chance) + h.countVariance) / (chance * chance)}
}

// unseenSize is zero, with the size that a flow can have and still escape 19 samples in 20.
func (v *View) unseenSize(key *packet.Key, frameLength float64) size {
	const escapes = 3
	s := size{source: v.meta(fromBoth).Source}
	if v.exact || v.taps == 0 {
		s.samples = math.Inf(1)
		return s
	}
	bySampler, byAROMA := escapes*(v.noise.rate-1)+v.floor, escapes*(1-v.packetScale.Chance)/v.packetScale.Chance
	switch v.source {
	case "":
		if s.packets.Above = bySampler; !v.mayRepeat(key) {
			s.packets.Above = min(bySampler, byAROMA)
		}
	case FromAROMA:
		s.packets.Above = byAROMA
	default:
		s.packets.Above = bySampler
	}
	s.bytes.Above = s.packets.Above * frameLength
	return s
}

// blend weighs the samplers' figure against the packet sample's by their errors. squares is what the
// squares of the identities' packets should add up to, which without repeats is the size.
func (v *View) blend(sampled interval.Figure, h *hits, squares float64) size {
	chance := v.packetScale.Chance
	distinct := interval.Figure{Value: h.count / chance, Variance: squares*(1-chance)/chance + h.countVariance/(chance*chance)}
	sampledError := sampled.Variance + (sampled.Above*sampled.Above+sampled.Below*sampled.Below)/3
	if sampledError == 0 {
		return size{packets: sampled, source: fromSampler}
	}
	weight := distinct.Variance / (distinct.Variance + sampledError)
	s := size{source: fromBoth, packets: interval.Figure{
		Value:    weight*sampled.Value + (1-weight)*distinct.Value,
		Variance: weight*weight*sampled.Variance + (1-weight)*(1-weight)*distinct.Variance,
		Above:    weight * sampled.Above, Below: weight * sampled.Below,
	}}
	// Where the two disagree beyond chance one of them is wrong, and the interval covers both.
	const deviations = 4
	beyondChance := deviations * math.Sqrt(sampled.Variance+distinct.Variance)
	if gap := distinct.Value - sampled.Value; gap > beyondChance+sampled.Above || -gap > beyondChance+sampled.Below {
		s.packets.Above += max(sampled.Value, distinct.Value) - s.packets.Value
		s.packets.Below += s.packets.Value - min(sampled.Value, distinct.Value)
	}
	if weight > 0.9 {
		s.source = fromSampler
	} else if weight < 0.1 {
		s.source = FromAROMA
	}
	return s
}

// copiesOf says how many points see each packet of a flow. Dividing their sum by that is right
// both for a flow that passes several points and for one that is split between them.
func (v *View) copiesOf(e *evidence) (mean, variance, above float64) {
	switch {
	case v.taps == 1 || v.summed():
		return 1, 0, 0
	case e.hits.count > 0 && !e.split && e.hitsShowPath(e.largest):
		unseen := 0.0
		if float64(e.seen.taps) > e.hits.copies/e.hits.count {
			unseen = 0.5
		}
		mean, variance = e.hits.meanCopies(unseen, v.packetScale.Chance)
		return mean, variance, 0
	case e.split:
		return 1, 0, 0
	case !e.wellSampled() && v.copies.count > 0 && (!e.repeats || e.seen.samples < 2*float64(e.seen.taps)):
		// A few samples say little of its path, and most such flows were sampled by luck.
		return v.typical.Value, v.typical.Variance, 0
	case e.largest == 0:
		return 1, 0, 0
	}
	// With no hit to tell, take the flow to pass whole, and let the interval reach the sum.
	return e.seen.packets / e.largest, 0, e.seen.packets - e.largest
}

// hitsShowPath is false where the packet sample has only a flow's odd packets, and not those that it repeats,
// or has counted those from samples.
func (e *evidence) hitsShowPath(packets float64) bool {
	return !e.repeats || e.serial && e.hits.countVariance == 0 || e.hits.least >= packets/2 && e.hits.countVariance == 0
}

// meanLength pools the sampled frames. Their variance is bounded from the shortest and longest
// (Bhatia and Davis), which is tight for traffic's mix of small and full frames.
func (v *View) meanLength(seen sightings, h *hits, repeats bool) interval.Figure {
	sampled := h.count / h.clumping()
	if repeats { // the packet sample may have missed the one length that is most of them
		sampled = min(sampled, 1)
	}
	frames := seen.samples + sampled
	if frames == 0 {
		return interval.Figure{}
	}
	bytes, lengths := sampled*h.bytes/max(h.count, 1e-9), seen.lengths
	if seen.packets > 0 {
		tallied := (seen.bytes + seen.otherBytes) / (seen.packets + seen.others)
		if h.count > 0 { // the tallies have each point's tags and tunnel headers
			tallied -= h.surplus / h.count
		}
		bytes += max(tallied, 0) * seen.samples
	}
	lengths.add(h.lengths)
	mean := bytes / frames
	spread := max(0, (mean-lengths.shortest)*(lengths.longest-mean))
	if v.fromDevices() && seen.drawVariance == 0 { // a router may count every packet
		spread *= 1 - 1/v.noise.rate
	}
	if seen.drawVariance > 0 { // a few flows stand for many
		frames = min(frames, sampled+(seen.packets+seen.others)*(seen.packets+seen.others)/seen.drawVariance)
	}
	return interval.Figure{Value: mean, Variance: spread / frames}
}
