package reconcile

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// group adds up flows. Those that are well measured count one by one. The rest pool their
// evidence, because a sum of guesses about flows that happened to be sampled would be too high.
type group struct {
	known    Size
	rest     hits
	restSeen sightings
	// repeating is the sum of the squares of the rest's flows that repeat packets, by their tallies.
	repeating   float64
	mirrorDoubt interval.Leeway // in tallied packets
}

// WellSampled is how many samples at each tap make a flow's own estimate good enough to add.
const WellSampled = 8

func (e *evidence) wellSampled() bool {
	return e.Seen.Samples >= WellSampled*float64(max(e.Seen.Taps, 1))
}

// poolsTallies reports whether the tallies have kept enough of the small flows to be of use.
func (v *View) poolsTallies() bool {
	return v.Chosen != estimate.FromAROMA && (v.Chosen != "" || !v.disputed && v.unlisted <= v.smallTallied)
}

// standsAlone must not depend on a flow's hits, or those left for the pool would be too few.
func (v *View) standsAlone(e *evidence) bool {
	switch {
	case e.Direct != nil:
		return true
	case v.Chosen == "" && e.Count.Held && (e.Count.sum == e.Count.most || e.Count.whole || e.split || e.Repeats):
		return true
	case v.Chosen == estimate.FromAROMA:
		return false
	case v.Chosen != "": // the pool has what the drawing of others has kept
		return e.wellSampled() && e.Seen.missed == 0
	case v.poolsTallies():
		return e.wellSampled() && (e.Seen.missed == 0 || e.Seen.missed < e.Seen.Packets/10 && e.Seen.others == 0 && e.Seen.Packets > 2*v.Floor)
	}
	// Nothing in the pool makes up for a flow that was taken out for its luck, so it must need none.
	const tight = 1.0 / 40
	each := e.Seen.Packets / float64(max(e.Seen.Taps, 1))
	return e.wellSampled() && (e.Repeats || v.Noise.variance(each) <= tight*each*e.Seen.Packets)
}

func (v *View) addTo(g *group, e *evidence) {
	if v.standsAlone(e) {
		if g.known.Add(v.FlowSize(e)); e.Repeats && e.Count.Held && v.Chosen == "" { // others like it have lost their slots
			each := min(e.Count.most, WellSampled*v.Noise.Rate)
			g.repeating += each * each * (1/v.FlowScale.Chance - 1) * (each / e.Count.most)
		}
		return
	}
	if e.Repeats && v.Chosen == "" && !v.poolsTallies() && e.Seen.Samples > 0 { // the packet sample mostly misses it
		g.known.Add(v.finish(e, Size{Packets: v.sampledPackets(e, false), Samples: e.Seen.Samples}, e.Seen))
		return
	}
	h := e.Hits
	h.doubt.add(e.doubt.times(h.Count, h.bytes))
	g.rest.add(h)
	g.restSeen.add(e.Seen)
	g.mirrorDoubt.Add(e.mirrorDoubt.packets.Times(e.Seen.Packets))
	if e.Repeats {
		each := max(e.Seen.Packets/float64(max(e.Seen.Taps, 1)), e.clumping)
		g.repeating += each * each
	}
}

func (v *View) groupSize(g *group) Size {
	total := g.known
	total.source = v.Describe(estimate.FromBoth).Source
	if v.Picked != nil {
		total.source = v.Picked.source
	}
	if v.IsExact || v.Picked != nil {
		return total
	}
	rest := Size{Packets: v.pooledPackets(g), Samples: g.rest.samples + g.restSeen.Samples, least: g.rest.least}
	if f := &rest.Packets; total.Packets.Value > 0 && f.Variance > 0 { // a small count's interval leans upwards, which a sum would lose
		f.Above += interval.Z95 * interval.Z95 / 2 * f.Variance / max(f.Value, math.Sqrt(f.Variance))
	}
	tallied := g.restSeen
	if !v.poolsTallies() && g.rest.Count > 0 {
		tallied, rest.Samples = sightings{}, g.rest.samples
	}
	length := v.meanLength(tallied, &g.rest, g.repeating > g.rest.Count/v.PacketScale.Chance || g.rest.clumping() > 1.5)
	if length.Value == 0 {
		length.Value = total.Bytes.Value / max(total.Packets.Value, 1)
	}
	rest.Bytes = rest.Packets.Times(length)
	rest.allow(g.rest.doubtShare())
	if !v.FromDevices() {
		v.unmerge(&rest, mergingOf(&g.rest, rest.Bytes, v.PacketScale.Chance))
	}
	if total.Add(rest); v.TwiceShare > 0 || v.Shifted {
		total.allow(sameFor(twice))
	}
	return total
}

func (v *View) pooledPackets(g *group) interval.Figure {
	chance := v.PacketScale.Chance
	copies, copiesVariance := 1.0, 0.0
	if v.PointCount > 1 && !v.summed() {
		// One typical packet is added to the group's own, which may be none.
		pooled := g.rest
		pooled.add(hits{Count: 1, squares: 1, copies: v.typical.Value, crossed: v.typical.Value, copiesSquared: v.typical.Value*v.typical.Value + v.typical.Variance})
		copies, copiesVariance = pooled.meanCopies(0, chance)
	}
	if !v.poolsTallies() {
		distinct := v.distinctPackets(&g.rest)
		// It may have missed the flows that repeat packets, and any few others.
		distinct.Variance = max(distinct.Variance, g.repeating*(1-chance)/chance)
		if distinct.Value == 0 {
			distinct.Value = min(g.restSeen.Samples, g.restSeen.Packets) / copies
			distinct.Above = 3 * max(math.Sqrt(g.repeating), (1-chance)/chance)
			distinct.Variance = 0
		}
		return distinct
	}
	rate, value := v.Noise.Rate, (g.restSeen.Packets+g.restSeen.others)/copies
	guess := value
	if v.Chosen == "" && g.repeating == 0 && g.rest.clumping() < 1.5 {
		guess = max(value*copies/rate+g.rest.Count, 0.5) / (copies/rate + chance)
	} else if v.Chosen == "" {
		guess = max(value, g.rest.least, math.Sqrt(g.repeating))
	}
	variance := (guess*copies*(rate-1)*g.restSeen.dispersion() + g.restSeen.drawVariance + guess*guess*copiesVariance) / (copies * copies)
	sampled := interval.Figure{Value: value, Variance: variance, Below: g.mirrorDoubt.Below / copies, Above: g.mirrorDoubt.Above / copies}
	if v.Chosen != "" {
		sampled.Above += v.unlisted / copies // it may all have been this group's
		if value == 0 && v.Floor > 0 {
			sampled.Above += 3 * v.Floor
		}
		return sampled
	}
	// What the tallies have lost is shared out evenly, though this group may have none of it, or much more.
	lost := v.unlisted / max(v.smallTallied, 1)
	sampled.Value, sampled.Variance = value*(1+lost), sampled.Variance*(1+lost)
	sampled.Below, sampled.Above = sampled.Below+guess*lost/(1+lost), sampled.Above+2*guess*lost
	// A group may have had no luck in a draw, which its own rows cannot show.
	sampled.Variance = max(sampled.Variance, guess*v.drawn/copies)
	return v.blend(sampled, &g.rest, max(guess*g.rest.clumping(), g.repeating)).Packets
}

// WholeFlows is a view of the sampled flows that a filter picks. Its totals are still those of all.
func (v *View) WholeFlows(r traffic.Selection) (*View, error) {
	if err := v.NeedSamples("the sizes of small flows"); err != nil || r.Filter.IsEmpty() {
		return v, err
	} else if r.Filter.Expression.NeedsPackets() {
		return nil, &traffic.SelectionError{Name: "filter", Problem: "this query is about whole flows, so it takes only addresses, protocols and ports"}
	} else if _, _, err := v.Narrowed(r); err != nil {
		return nil, err
	}
	picked := *v
	picked.Evidence, picked.Index = slices.DeleteFunc(slices.Clone(v.Evidence), func(e evidence) bool { return !r.Filter.Matches(&e.Key) }), nil
	return &picked, cmp.Or(v.CheckFields(r, ""), v.needRecords("filter"))
}

// Pooled is the size of all of the view's flows.
func (v *View) Pooled() Size {
	var all group
	for i := range v.Evidence {
		v.addTo(&all, &v.Evidence[i])
	}
	return v.groupSize(&all)
}
