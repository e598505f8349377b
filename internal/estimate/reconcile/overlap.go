package reconcile

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// portion is how much of what one hashing's taps saw counts towards the network's traffic. A packet that
// the taps of two hashings saw counts half in each. All of it counts in the upper bound.
type portion struct {
	likely, least float64
}

// apply keeps the variance, since the upper bound has all of the error.
func (p portion) apply(f interval.Figure) interval.Figure {
	value := p.likely * f.Value
	return interval.Figure{
		Value: value, Variance: f.Variance,
		Below: value - p.least*max(0, f.Value-f.Below), Above: f.Value + f.Above - value,
	}
}

// portions has one for each flow of the own view's Evidence.
func portions(own *View, all []*View) []portion {
	var overlaps []*overlapping
	for _, other := range all {
		if other != own && sharedTime(own, other) > 0 {
			overlaps = append(overlaps, newOverlapping(own, other))
		}
	}
	list := make([]portion, len(own.Evidence))
	copies := make([]float64, len(overlaps)+1) // the chance that a packet is in so many other views
	for i := range own.Evidence {
		clear(copies)
		copies[0] = 1
		mostCopies := 0.0
		for _, o := range overlaps {
			likely, most := o.shareOf(&own.Evidence[i])
			mostCopies += most
			for n := len(copies) - 1; n > 0; n-- {
				copies[n] += likely * (copies[n-1] - copies[n])
			}
			copies[0] *= 1 - likely
		}
		for n, chance := range copies {
			list[i].likely += chance / float64(1+n)
		}
		list[i].least = min(list[i].likely, 1/(1+mostCopies))
	}
	return list
}

// portionOfAll weighs some flows' portions by their sizes. Those are estimates, so its lower bound allows for their errors.
func portionOfAll(portions []portion, size func(int) *interval.Figure) portion {
	var all float64
	var mean portion
	for i, p := range portions {
		all += size(i).Value
		mean.likely += size(i).Value * p.likely
		mean.least += size(i).Value * p.least
	}
	if all <= 0 || mean.least >= all {
		return portion{1, 1}
	}
	mean.likely /= all
	mean.least /= all
	variance := 0.0
	for i, p := range portions {
		variance += size(i).Variance * (p.least - mean.least) * (p.least - mean.least)
	}
	// Each flow's own bound holds only 19 times in 20.
	mean.least = max(0, mean.least-interval.Z95*math.Sqrt(variance)/all-interval.NoticeableShare)
	return mean
}

// measuredTime is in microseconds, and never zero.
func (v *View) measuredTime() float64 {
	since, until := v.Measured()
	return float64(max(1, until-since))
}

// sharedTime is for how many microseconds two views may have had the same packets. One tap measures a packet only once.
func sharedTime(a, b *View) float64 {
	isOneTap := len(a.Taps) == 1 && len(b.Taps) == 1 && a.Taps[0].ID() == b.Taps[0].ID()
	if a.Summed.Packets() == 0 || b.Summed.Packets() == 0 || isOneTap && a.Taps[0].First == 0 {
		return 0
	}
	sinceA, untilA := a.Measured()
	sinceB, untilB := b.Measured()
	return float64(max(0, min(max(untilA, sinceA+1), max(untilB, sinceB+1))-max(sinceA, sinceB)))
}

// overlapping tells how much of one view's flows the taps of another saw too. Keys are all that the two can compare.
type overlapping struct {
	other *View
	// The shares of the own view's time, and of the other's, in which both measured.
	ownTime, otherTime float64
	// ranks are those of the other's flow sample, by slot. They are nil if its hashes cannot be made again.
	ranks []uint32
	// unseen is the most packets of a flow that can pass the other's taps and leave no trace.
	unseen float64
	// hidden is the chance that a small flow passed them, if it left none. It is by the flow's known ends.
	hidden [1 + record.Src + record.Dst]float64
	// How many of the other's flows each address has.
	sources, destinations map[packet.Addr]int
}

func newOverlapping(own, other *View) *overlapping {
	shared := sharedTime(own, other)
	o := &overlapping{
		other: other, ownTime: shared / own.measuredTime(), otherTime: shared / other.measuredTime(),
		ranks: other.flowRanks(), unseen: min(interval.Unseen(other.unit), max(0, other.uncounted)),
	}
	o.sources = map[packet.Addr]int{}
	o.destinations = map[packet.Addr]int{}
	for i := range other.Evidence {
		o.sources[other.Evidence[i].Key.Src]++
		o.destinations[other.Evidence[i].Key.Dst]++
	}
	o.findHidden(own)
	return o
}

// findHidden goes by the flows that would hold a slot of the other's sample. They are a fair draw, and of them it is known whether they passed.
func (o *overlapping) findHidden(own *View) {
	var drawn [len(o.hidden)]struct{ flows, packets, passed float64 }
	for i := range own.Evidence {
		e := &own.Evidence[i]
		theirs := o.other.evidenceOf(e.Key)
		leftTrace := theirs != nil && theirs.Hits.Samples+theirs.Picks > 0
		if leftTrace || e.surePackets() > o.unseen || !o.wouldHold(e.Key) {
			continue
		}
		d := &drawn[o.knownEnds(e.Key)]
		d.flows++
		d.packets += e.Packets.Value
		if theirs != nil {
			d.passed += e.Packets.Value
		}
	}
	for ends, d := range drawn {
		o.hidden[ends] = (d.flows*d.passed/max(d.packets, 1) + 0.5) / (d.flows + 1) // Jeffreys' prior
	}
}

// knownEnds are those of a flow that the other view has in some other flow. Such a flow is likelier to have passed its taps.
func (o *overlapping) knownEnds(key packet.Key) (ends record.End) {
	own := 0
	if o.other.evidenceOf(key) != nil {
		own = 1
	}
	if o.sources[key.Src] > own {
		ends |= record.Src
	}
	if o.destinations[key.Dst] > own {
		ends |= record.Dst
	}
	return ends
}

// shareOf is the share of a flow's packets that the other view has too, if the two saw the same ones wherever they can have.
func (o *overlapping) shareOf(e *Evidence) (likely, most float64) {
	theirs := o.other.evidenceOf(e.Key)
	switch {
	case theirs != nil:
		return o.shareOfKnown(&e.Packets, &theirs.Packets)
	case o.wouldHold(e.Key):
		return 0, 0
	case e.surePackets() > o.unseen:
		return 0, o.unseen / e.surePackets()
	}
	return o.hidden[o.knownEnds(e.Key)] * o.ownTime, 1
}

func (o *overlapping) shareOfKnown(own, theirs *interval.Figure) (likely, most float64) {
	likely = o.ownTime
	ownPackets := own.Value * o.ownTime
	theirPackets := max(0, theirs.Value) * o.otherTime
	if ownPackets-theirPackets > interval.BeyondChance*math.Sqrt(own.Variance+theirs.Variance) {
		likely = theirPackets / own.Value
	}
	return likely, min(1, theirs.Estimate().High/max(1, own.Estimate().Low))
}

// wouldHold reports whether the other's flow sample holds a flow if any of its taps saw it.
func (o *overlapping) wouldHold(key packet.Key) bool {
	if o.ranks == nil {
		return false
	}
	hash := o.other.hasher.FlowHash(key)
	return uint32(hash>>32) <= o.ranks[hash&uint64(len(o.ranks)-1)]
}

func (v *View) flowRanks() []uint32 {
	ranks := slices.Repeat([]uint32{math.MaxUint32}, v.flowSample.Slots())
	for hash, flow := range v.flowSample.All() {
		if v.flowSample.Find(v.hasher.FlowHash(flow.Key)) != flow {
			return nil
		}
		ranks[uint32(hash)] = uint32(hash >> 32)
	}
	return ranks
}

func (v *View) evidenceOf(key packet.Key) *Evidence {
	i, found := v.Index[key]
	if !found {
		return nil
	}
	return &v.Evidence[i]
}

// surePackets leaves out what a small flow's size has for the flows that it stands for.
func (e *Evidence) surePackets() float64 {
	return max(1, e.least, e.sure*(e.Packets.Value-interval.Z95*math.Sqrt(e.Packets.Variance)))
}

// Interrupted gives, for each tap that went to another hashing and came back, the share of its packets that it measured meanwhile.
func (v *View) Interrupted() map[report.TapID]float64 {
	shares := map[report.TapID]float64{}
	parts := v.Parts()
	for _, own := range parts[0].Taps {
		for _, part := range parts[1:] {
			for _, away := range part.Taps {
				if away.ID() == own.ID() && (own.Since == 0 || away.Since < own.Until && own.Since < away.Until) {
					shares[own.ID()] += float64(away.Packets()+1) / float64(away.Packets()+own.Packets()+2)
				}
			}
		}
	}
	return shares
}
