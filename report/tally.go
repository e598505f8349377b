package report

import (
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// MaxTallied is the most flows in a Tally.
const MaxTallied = 16384

// Tally is a bounded table of a tap's packet samples, by flow. Its counts are already
// multiplied by the sampling rate.
type Tally struct {
	Sampler string    // "sketchflow", "stride" or "random"; "random" also for a mixture
	Rate    int       // the largest, if it changed
	Floor   uint64    // the most packets that a flow can have and not be listed
	Flows   []Tallied // ordered by key
	// Drawn says that the flows which are not listed lost a fair draw, and so live on in Others.
	Drawn bool

	// Evicted are the rows that the tap pushed out of its table, ordered by key. With Flows, which may
	// have the same keys, and without their Others, they are all of one epoch's picks. Merges over time drop them.
	Evicted []Evicted
	// EvictedWeight is the packets that one pick in Evicted stands for: the rate, or more where Evicted is
	// a sample of the rows. It is 0 if there are none, the agent does not send them, or they were dropped.
	EvictedWeight float64
}

// Tallied is one flow of a Tally.
type Tallied struct {
	Key               packet.Key
	Packets, Bytes    uint64
	Missed            uint64 // the most packets that it can have had while it was not listed
	Shortest, Longest uint32 // of its sampled frames
	Repeats           uint64 // samples, not scaled, that had the identity of the one before
	// Others and OtherBytes stand for flows that are not listed. With them, the sum over any set of
	// flows is right on average.
	Others, OtherBytes uint64
}

// Fair reports whether sums over the tally's flows, with their Others, are right on average.
func (t Tally) Fair() bool { return t.Floor == 0 || t.Drawn }

// Sort puts the flows in the order that merging and encoding need.
func (t Tally) Sort() {
	slices.SortFunc(t.Flows, func(a, b Tallied) int { return a.Key.Compare(b.Key) })
	slices.SortFunc(t.Evicted, compareEvicted)
}

// Scaled takes a tally of every frame, where those were already one in rate, and multiplies it
// out in place.
func (t Tally) Scaled(sampler string, rate int) Tally {
	scale := uint64(rate)
	for i := range t.Flows {
		flow := &t.Flows[i]
		flow.Packets, flow.Bytes, flow.Missed = flow.Packets*scale, flow.Bytes*scale, flow.Missed*scale
	}
	for i := range t.Evicted {
		row := &t.Evicted[i]
		row.Packets, row.Bytes = row.Packets*scale, row.Bytes*scale
	}
	return Tally{
		Sampler: sampler, Rate: rate, Floor: t.Floor * scale, Flows: t.Flows,
		Evicted: t.Evicted, EvictedWeight: t.EvictedWeight * float64(rate),
	}
}

// plus merges as Space-Saving summaries do. Within one epoch, the flows that no longer fit join the evicted rows.
func (t Tally) plus(other Tally, oneEpoch bool) Tally {
	sum := Tally{Sampler: t.Sampler, Rate: max(t.Rate, other.Rate), Floor: t.Floor + other.Floor}
	sum.Drawn = sum.Floor > 0 && t.Fair() && other.Fair()
	if t.Sampler == "" {
		sum.Sampler = other.Sampler
	} else if other.Sampler != "" && other.Sampler != t.Sampler {
		sum.Sampler = "random"
	}
	sum.Flows = make([]Tallied, 0, len(t.Flows)+len(other.Flows))
	for a, b := t.Flows, other.Flows; len(a)+len(b) > 0; {
		order := len(b) - len(a)
		if len(a) > 0 && len(b) > 0 {
			order = a[0].Key.Compare(b[0].Key)
		}
		var flow Tallied
		switch {
		case order < 0:
			flow, a = a[0], a[1:]
			flow.Missed += other.Floor
		case order > 0:
			flow, b = b[0], b[1:]
			flow.Missed += t.Floor
		default:
			flow = a[0]
			flow.Packets += b[0].Packets
			flow.Bytes += b[0].Bytes
			flow.Missed += b[0].Missed
			flow.Repeats += b[0].Repeats
			flow.Others += b[0].Others
			flow.OtherBytes += b[0].OtherBytes
			flow.Shortest, flow.Longest = min(flow.Shortest, b[0].Shortest), max(flow.Longest, b[0].Longest)
			a, b = a[1:], b[1:]
		}
		sum.Flows = append(sum.Flows, flow)
	}
	trimmed := sum.Trimmed(MaxTallied)
	if oneEpoch && t.hasAllPicks() && other.hasAllPicks() {
		trimmed.Evicted, trimmed.EvictedWeight = joinEvicted(
			evictedRows{t.Evicted, t.EvictedWeight}, evictedRows{other.Evicted, other.EvictedWeight}, trimmed.cutFrom(sum.Flows))
	}
	return trimmed
}
