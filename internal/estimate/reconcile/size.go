package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
)

// Size is what a flow, or a group of flows, is estimated to have sent.
type Size struct {
	Packets, Bytes interval.Figure
	source         string
	Samples        float64 // that it rests on; infinite for a count
	least          float64 // packets that it surely has
	// repeats says that the flow has far fewer distinct packets than packets.
	repeats bool
}

// FlowSize estimates a flow from the view's source.
func (v *View) FlowSize(e *evidence) (s Size) {
	switch {
	case e.Direct != nil:
		return *e.Direct
	case v.perFlowSource():
		return v.sketchedSize(v.SketchNamed(v.Chosen), e)
	case v.Chosen == "" && v.Plain: // elsewhere the sketches would count a packet twice
		return v.tightest(e, v.bestSize(e))
	case v.Chosen == "" || v.Chosen == estimate.FromAROMA && e.Count.Held:
		s = v.bestSize(e)
	case v.Chosen == estimate.FromAROMA:
		s = v.finish(e, Size{Packets: v.distinctPackets(&e.Hits), Samples: e.Hits.samples}, sightings{})
		if e.Repeats {
			s.Packets.Above += e.Seen.Packets
			s.Bytes.Above += e.Seen.bytes
		}
		s.source = v.Chosen
	default:
		s = Size{Packets: v.sampledPackets(e, false), Samples: e.Seen.Samples, least: 1, source: v.Chosen}
		if v.FromDevices() {
			if s.Bytes = s.Packets.Times(v.meanLength(e.Seen, &hits{}, false)); v.Noise.Rate == 1 && s.Packets.Above == 0 {
				s.Samples = math.Inf(1)
			}
		} else {
			s = v.finish(e, s, e.Seen)
		}
	}
	if v.Chosen != "" {
		s.source = v.Chosen
	}
	if v.Shifted {
		s.allow(sameFor(twice))
	}
	return s
}

// bestSize weighs all of a flow's evidence.
func (v *View) bestSize(e *evidence) Size {
	if e.Count.Held {
		return v.countedSize(e)
	}
	if e.Vanished {
		return Size{source: estimate.FromAROMA, Samples: math.Inf(1)}
	}
	copies, _, ifSplit := v.copiesOf(e)
	guess := v.pooledGuess(e, copies)
	clumping := e.Hits.clumping()
	if e.Repeats {
		clumping = max(clumping, guess, e.clumping)
	}
	// That it may have been split is no reason to trust the packet sample's silence more.
	sampled := v.sampledPackets(e, true)
	sampled.Above -= ifSplit
	s := v.blend(sampled, &e.Hits, guess*clumping)
	s.Packets.Above += ifSplit
	s.Samples, s.repeats = e.Seen.Samples+e.Hits.samples, e.Repeats
	return v.finish(e, s, e.Seen)
}

// finish adds the bytes to a size in packets, and all that is in doubt.
func (v *View) finish(e *evidence, s Size, tallied sightings) Size {
	if s.least = max(1, e.Hits.least); e.Hits.Count >= 1 {
		s.Packets.Value = max(s.Packets.Value, s.least)
	}
	s.Bytes = s.Packets.Times(v.meanLength(tallied, &e.Hits, e.Repeats))
	if e.calibrated != nil && v.Chosen == "" {
		s.takeTighter(e.calibrated)
	}
	s.allow(e.Hits.doubtShare())
	s.allow(e.mirrorDoubt)
	v.unmerge(&s, mergingOf(&e.Hits, s.Bytes, v.PacketScale.Chance))
	s.allow(e.doubt)
	return s
}

// pooledGuess is where variances are taken for weighing: each estimate's own would favour the lower.
func (v *View) pooledGuess(e *evidence, copies float64) float64 {
	if e.Repeats { // the packet sample has all of it or none
		return max(e.Seen.Packets/copies, e.Hits.least, 1)
	}
	return (e.Seen.Samples + e.Hits.Count) / (copies/v.Noise.Rate + v.PacketScale.Chance)
}

// sampledPackets is the tallies' estimate.
func (v *View) sampledPackets(e *evidence, forWeighing bool) interval.Figure {
	copies, copiesVariance, above := v.copiesOf(e)
	value := e.Seen.Packets / copies
	guess := value
	if forWeighing {
		guess = v.pooledGuess(e, copies)
	}
	taps := max(copies, float64(e.Seen.Taps))
	// A tally that has had to leave a flow out can only have too little of it.
	missed := (e.Seen.missed + (taps-float64(e.Seen.Taps))*v.Floor) / copies
	variance := taps*v.Noise.variance(guess*copies/taps) + guess*guess*copiesVariance
	return interval.Figure{Value: value, Variance: variance / (copies * copies), Above: above + missed}
}

// distinctPackets is the packet sample's estimate.
func (v *View) distinctPackets(h *hits) interval.Figure {
	chance := v.PacketScale.Chance
	return interval.Figure{Value: h.Count / chance, Variance: (h.squares*(1-chance) + h.countVariance) / (chance * chance)}
}

// unseenSize is zero, with the size that a flow can have and still escape 19 samples in 20.
func (v *View) unseenSize(key *packet.Key, frameLength float64) Size {
	const escapes = 3
	s := Size{source: v.Describe(estimate.FromBoth).Source}
	if v.IsExact || v.PointCount == 0 {
		s.Samples = math.Inf(1)
		return s
	}
	bySampler, byAROMA := escapes*(v.Noise.Rate-1)+v.Floor, escapes*(1-v.PacketScale.Chance)/v.PacketScale.Chance
	switch v.Chosen {
	case "":
		if s.Packets.Above = bySampler; !v.mayRepeat(key) {
			s.Packets.Above = min(bySampler, byAROMA)
		}
	case estimate.FromAROMA:
		s.Packets.Above = byAROMA
	default:
		s.Packets.Above = bySampler
	}
	s.Bytes.Above = s.Packets.Above * frameLength
	return s
}

// blend weighs the samplers' figure against the packet sample's by their errors. squares is what the
// squares of the identities' packets should add up to, which without repeats is the size.
func (v *View) blend(sampled interval.Figure, h *hits, squares float64) Size {
	chance := v.PacketScale.Chance
	distinct := interval.Figure{Value: h.Count / chance, Variance: squares*(1-chance)/chance + h.countVariance/(chance*chance)}
	sampledError := sampled.Variance + (sampled.Above*sampled.Above+sampled.Below*sampled.Below)/3
	if sampledError == 0 {
		return Size{Packets: sampled, source: estimate.FromSampler}
	}
	weight := distinct.Variance / (distinct.Variance + sampledError)
	s := Size{source: estimate.FromBoth, Packets: interval.Figure{
		Value:    weight*sampled.Value + (1-weight)*distinct.Value,
		Variance: weight*weight*sampled.Variance + (1-weight)*(1-weight)*distinct.Variance,
		Above:    weight * sampled.Above, Below: weight * sampled.Below,
	}}
	// Where the two disagree beyond chance one of them is wrong, and the interval covers both.
	const deviations = 4
	beyondChance := deviations * math.Sqrt(sampled.Variance+distinct.Variance)
	if gap := distinct.Value - sampled.Value; gap > beyondChance+sampled.Above || -gap > beyondChance+sampled.Below {
		s.Packets.Above += max(sampled.Value, distinct.Value) - s.Packets.Value
		s.Packets.Below += s.Packets.Value - min(sampled.Value, distinct.Value)
	}
	if weight > 0.9 {
		s.source = estimate.FromSampler
	} else if weight < 0.1 {
		s.source = estimate.FromAROMA
	}
	return s
}

// copiesOf says how many points see each packet of a flow. Dividing their sum by that is right
// both for a flow that passes several points and for one that is split between them.
func (v *View) copiesOf(e *evidence) (mean, variance, above float64) {
	switch {
	case v.PointCount == 1 || v.summed():
		return 1, 0, 0
	case e.Hits.Count > 0 && !e.split && e.hitsShowPath(e.largest):
		unseen := 0.0
		if float64(e.Seen.Taps) > e.Hits.copies/e.Hits.Count {
			unseen = 0.5
		}
		mean, variance = e.Hits.meanCopies(unseen, v.PacketScale.Chance)
		return mean, variance, 0
	case e.split:
		return 1, 0, 0
	case !e.wellSampled() && v.copies.Count > 0 && (!e.Repeats || e.Seen.Samples < 2*float64(e.Seen.Taps)):
		// A few samples say little of its path, and most such flows were sampled by luck.
		return v.typical.Value, v.typical.Variance, 0
	case e.largest == 0:
		return 1, 0, 0
	}
	// With no hit to tell, take the flow to pass whole, and let the interval reach the sum.
	return e.Seen.Packets / e.largest, 0, e.Seen.Packets - e.largest
}

// hitsShowPath is false where the packet sample has only a flow's odd packets, and not those that it repeats,
// or has counted those from samples.
func (e *evidence) hitsShowPath(packets float64) bool {
	return !e.Repeats || e.serial && e.Hits.countVariance == 0 || e.Hits.least >= packets/2 && e.Hits.countVariance == 0
}

// meanLength pools the sampled frames. Their variance is bounded from the shortest and longest
// (Bhatia and Davis), which is tight for traffic's mix of small and full frames.
func (v *View) meanLength(seen sightings, h *hits, repeats bool) interval.Figure {
	sampled := h.Count / h.clumping()
	if repeats { // the packet sample may have missed the one length that is most of them
		sampled = min(sampled, 1)
	}
	frames := seen.Samples + sampled
	if frames == 0 {
		return interval.Figure{}
	}
	bytes, lengths := sampled*h.bytes/max(h.Count, 1e-9), seen.lengths
	if seen.Packets > 0 {
		tallied := (seen.bytes + seen.otherBytes) / (seen.Packets + seen.others)
		if h.Count > 0 { // the tallies have each point's tags and tunnel headers
			tallied -= h.surplus / h.Count
		}
		bytes += max(tallied, 0) * seen.Samples
	}
	lengths.add(h.lengths)
	mean := bytes / frames
	spread := max(0, (mean-lengths.shortest)*(lengths.longest-mean))
	if v.FromDevices() && seen.drawVariance == 0 { // a router may count every packet
		spread *= 1 - 1/v.Noise.Rate
	}
	if seen.drawVariance > 0 { // a few flows stand for many
		frames = min(frames, sampled+(seen.Packets+seen.others)*(seen.Packets+seen.others)/seen.drawVariance)
	}
	return interval.Figure{Value: mean, Variance: spread / frames}
}
