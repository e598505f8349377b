package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// group adds up flows. Those that are well measured count one by one. The rest pool their
// evidence, because a sum of guesses about flows that happened to be sampled would be too high.
type group struct {
	known    size
	rest     hits
	restSeen sightings
	// repeating is the sum of the squares of the rest's flows that repeat packets, by their tallies.
	repeating   float64
	mirrorDoubt interval.Leeway // in tallied packets
}

// wellSampled is how many samples at each tap make a flow's own estimate good enough to add.
const wellSampled = 8

func (e *evidence) wellSampled() bool {
	return e.seen.samples >= wellSampled*float64(max(e.seen.taps, 1))
}

// poolsTallies reports whether the tallies have kept enough of the small flows to be of use.
func (v *View) poolsTallies() bool {
	return v.source != FromAROMA && (v.source != "" || !v.disputed && v.unlisted <= v.smallTallied)
}

// standsAlone must not depend on a flow's hits, or those left for the pool would be too few.
func (v *View) standsAlone(e *evidence) bool {
	switch {
	case e.direct != nil:
		return true
	case v.source == "" && e.count.held && (e.count.sum == e.count.most || e.count.whole || e.split || e.repeats):
		return true
	case v.source == FromAROMA:
		return false
	case v.source != "": // the pool has what the drawing of others has kept
		return e.wellSampled() && e.seen.missed == 0
	case v.poolsTallies():
		return e.wellSampled() && (e.seen.missed == 0 || e.seen.missed < e.seen.packets/10 && e.seen.others == 0 && e.seen.packets > 2*v.floor)
	}
	// Nothing in the pool makes up for a flow that was taken out for its luck, so it must need none.
	const tight = 1.0 / 40
	each := e.seen.packets / float64(max(e.seen.taps, 1))
	return e.wellSampled() && (e.repeats || v.noise.variance(each) <= tight*each*e.seen.packets)
}

func (v *View) addTo(g *group, e *evidence) {
	if v.standsAlone(e) {
		if g.known.add(v.flowSize(e)); e.repeats && e.count.held && v.source == "" { // others like it have lost their slots
			each := min(e.count.most, wellSampled*v.noise.rate)
			g.repeating += each * each * (1/v.flowScale.Chance - 1) * (each / e.count.most)
		}
		return
	}
	if e.repeats && v.source == "" && !v.poolsTallies() && e.seen.samples > 0 { // the packet sample mostly misses it
		g.known.add(v.finish(e, size{packets: v.sampledPackets(e, false), samples: e.seen.samples}, e.seen))
		return
	}
	h := e.hits
	h.doubt.add(e.doubt.times(h.count, h.bytes))
	g.rest.add(h)
	g.restSeen.add(e.seen)
	g.mirrorDoubt.Add(e.mirrorDoubt.packets.Times(e.seen.packets))
	if e.repeats {
		each := max(e.seen.packets/float64(max(e.seen.taps, 1)), e.clumping)
		g.repeating += each * each
	}
}

func (v *View) groupSize(g *group) size {
	total := g.known
	total.source = v.meta(fromBoth).Source
	if v.picked != nil {
		total.source = v.picked.source
	}
	if v.exact || v.picked != nil {
		return total
	}
	rest := size{packets: v.pooledPackets(g), samples: g.rest.samples + g.restSeen.samples, least: g.rest.least}
	if f := &rest.packets; total.packets.Value > 0 && f.Variance > 0 { // a small count's interval leans upwards, which a sum would lose
		f.Above += interval.Z95 * interval.Z95 / 2 * f.Variance / max(f.Value, math.Sqrt(f.Variance))
	}
	tallied := g.restSeen
	if !v.poolsTallies() && g.rest.count > 0 {
		tallied, rest.samples = sightings{}, g.rest.samples
	}
	length := v.meanLength(tallied, &g.rest, g.repeating > g.rest.count/v.packetScale.Chance || g.rest.clumping() > 1.5)
	if length.Value == 0 {
		length.Value = total.bytes.Value / max(total.packets.Value, 1)
	}
	rest.bytes = rest.packets.Times(length)
	rest.allow(g.rest.doubtShare())
	if !v.fromDevices() {
		v.unmerge(&rest, mergingOf(&g.rest, rest.bytes, v.packetScale.Chance))
	}
	if total.add(rest); v.twiceShare > 0 || v.shifted {
		total.allow(sameFor(twice))
	}
	return total
}

func (v *View) pooledPackets(g *group) interval.Figure {
	chance := v.packetScale.Chance
	copies, copiesVariance := 1.0, 0.0
	if v.taps > 1 && !v.summed() {
		// One typical packet is added to the group's own, which may be none.
		pooled := g.rest
		pooled.add(hits{count: 1, squares: 1, copies: v.typical.Value, crossed: v.typical.Value, copiesSquared: v.typical.Value*v.typical.Value + v.typical.Variance})
		copies, copiesVariance = pooled.meanCopies(0, chance)
	}
	if !v.poolsTallies() {
		distinct := v.distinctPackets(&g.rest)
		// It may have missed the flows that repeat packets, and any few others.
		distinct.Variance = max(distinct.Variance, g.repeating*(1-chance)/chance)
		if distinct.Value == 0 {
			distinct.Value = min(g.restSeen.samples, g.restSeen.packets) / copies
			distinct.Above = 3 * max(math.Sqrt(g.repeating), (1-chance)/chance)
			distinct.Variance = 0
		}
		return distinct
	}
	rate, value := v.noise.rate, (g.restSeen.packets+g.restSeen.others)/copies
	guess := value
	if v.source == "" && g.repeating == 0 && g.rest.clumping() < 1.5 {
		guess = max(value*copies/rate+g.rest.count, 0.5) / (copies/rate + chance)
	} else if v.source == "" {
		guess = max(value, g.rest.least, math.Sqrt(g.repeating))
	}
	variance := (guess*copies*(rate-1)*g.restSeen.dispersion() + g.restSeen.drawVariance + guess*guess*copiesVariance) / (copies * copies)
	sampled := interval.Figure{Value: value, Variance: variance, Below: g.mirrorDoubt.Below / copies, Above: g.mirrorDoubt.Above / copies}
	if v.source != "" {
		sampled.Above += v.unlisted / copies // it may all have been this group's
		if value == 0 && v.floor > 0 {
			sampled.Above += 3 * v.floor
		}
		return sampled
	}
	// What the tallies have lost is shared out evenly, though this group may have none of it, or much more.
	lost := v.unlisted / max(v.smallTallied, 1)
	sampled.Value, sampled.Variance = value*(1+lost), sampled.Variance*(1+lost)
	sampled.Below, sampled.Above = sampled.Below+guess*lost/(1+lost), sampled.Above+2*guess*lost
	// A group may have had no luck in a draw, which its own rows cannot show.
	sampled.Variance = max(sampled.Variance, guess*v.drawn/copies)
	return v.blend(sampled, &g.rest, max(guess*g.rest.clumping(), g.repeating)).packets
}
