package distinct

import (
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// SizeBin counts the flows of From to To packets.
type SizeBin struct {
	From  uint64            `json:"from"`
	To    uint64            `json:"to"`
	Flows interval.Estimate `json:"flows"`
}

// Sizes is the answer of the query sizes. It omits empty bins.
type Sizes struct {
	estimate.Meta
	Sizes []SizeBin `json:"sizes"`
}

// histogram counts flows by the lowest size of their bin. Its bins are powers of two, unless it is exact.
type histogram struct {
	exact bool
	bins  map[uint64]interval.Estimate
}

func newHistogram(r *traffic.Selection) histogram {
	return histogram{r.Bins == "exact", map[uint64]interval.Estimate{}}
}

func (h histogram) binOf(packets float64) uint64 {
	size := uint64(max(1, min(packets, 1<<62)))
	if h.exact {
		return size
	}
	return 1 << (bits.Len64(size) - 1)
}

// add counts a flow in its bin, and towards the bounds of the bins that it may be in.
func (h histogram) add(packets interval.Estimate) {
	own, lowest, highest := h.binOf(packets.Value), h.binOf(packets.Low), h.binOf(packets.High)
	if h.exact {
		lowest, highest = own, own
	}
	for from := lowest; from <= highest; from *= 2 {
		count := h.bins[from]
		count.High++
		if from == own {
			count.Value++
		}
		if lowest == highest {
			count.Low++
		}
		h.bins[from] = count
	}
}

// widen has the bounds take in those of another count of the same flows.
func (h histogram) widen(other histogram) {
	for from, count := range h.bins {
		count.Low, count.High = min(count.Low, other.bins[from].Low), max(count.High, other.bins[from].High)
		h.bins[from] = count
	}
}

// allowFor raises the upper bounds by flows that may be in any bin.
func (h histogram) allowFor(flows float64) {
	for from, count := range h.bins {
		count.High += flows
		h.bins[from] = count
	}
}

func (h histogram) list() []SizeBin {
	bins := []SizeBin{}
	for _, from := range slices.Sorted(maps.Keys(h.bins)) {
		bin := SizeBin{from, 2*from - 1, h.bins[from]}
		if h.exact {
			bin.To = from
		}
		if bin.Flows.Value > 0 {
			bins = append(bins, bin)
		}
	}
	return bins
}

// CountSizes counts the flows of each size.
func CountSizes(v *reconcile.View, r traffic.Selection) (Sizes, error) {
	if len(v.Parts()) > 1 {
		return sizesOfParts(v, r)
	}
	sketch, notes := structure(v)
	if sketch != nil && r.Filter.IsEmpty() {
		return Sizes{v.Describe(sketch.Name, notes...), sketchedSizes(sketch, &r)}, nil
	}
	err := checkWholeFlows(v, &r.Filter)
	if err != nil {
		return Sizes{}, err
	}
	// What is in doubt for reasons other than chance has one cause, so it moves all sizes the same way.
	counted := countSizes(v, &r, func(*interval.Figure) float64 { return 0 })
	counted.widen(countSizes(v, &r, func(size *interval.Figure) float64 { return -size.Below }))
	counted.widen(countSizes(v, &r, func(size *interval.Figure) float64 { return size.Above }))
	counted.allowFor(undecidedFlows(v, &r.Filter))
	meta := v.Describe(estimate.FromAROMA, NameNotes(v, &r.Filter)...)
	if isThin(v) {
		meta.Notes = append(meta.Notes, fmt.Sprintf("the sample is too thin: it has only %d flows", v.FlowScale.Filled))
	}
	return Sizes{meta, counted.list()}, nil
}

// countSizes scales the flow sample up for small sizes. It misses most large flows, but the tallies have every one.
func countSizes(v *reconcile.View, r *traffic.Selection, shift func(*interval.Figure) float64) histogram {
	held, all := newHistogram(r), newHistogram(r)
	large, slack := uint64(math.MaxUint64), slackOf(v)
	if !all.exact && v.Chosen == "" && !v.IsExact {
		large = 2 * all.binOf(surelyTallied(v))
	}
	during := v.Period()
	for i := range v.Evidence {
		e := &v.Evidence[i]
		if e.Vanished || r.Filter.OfKey(&e.Key, during) != traffic.Yes {
			continue
		}
		size := interval.Figure{Value: e.Packets.Value + shift(&e.Packets), Variance: e.Packets.Variance}
		size.Variance -= size.Variance * size.Variance / slack
		packets := size.Estimate()
		packets.Low = max(packets.Low, min(packets.Value, e.Least()))
		if e.Held {
			held.add(packets)
		}
		if packets.Value > float64(large/2) {
			all.add(packets)
		}
	}
	maps.DeleteFunc(all.bins, func(from uint64, _ interval.Estimate) bool { return from < large })
	for from, hits := range held.bins {
		if from < large {
			chance := v.FlowScale.Chance
			all.bins[from] = interval.Whole(hits.Value/chance, scaledUp(hits.Low, chance).Low, scaledUp(hits.High, chance).High)
		}
	}
	return all
}

// slackOf is the variance of all that the total is shared between. A size has been fitted to the total, which
// takes its share of this from its variance: the only flow that lost its slot has exactly what the others leave.
func slackOf(v *reconcile.View) float64 {
	if v.Chosen != "" {
		return math.Inf(1)
	}
	others := 1/v.FlowScale.Chance - 1
	slack := 1 + v.Overall().Packets.Variance + others*math.Pow(unseenFlow(v), 2)
	for i := range v.Evidence {
		e := &v.Evidence[i]
		slack += e.Packets.Variance + e.Packets.Above*e.Packets.Above
		if e.Held && e.Picks+e.Hits.Count == 0 { // it stands for flows that left no trace
			slack += others * e.Packets.Value * e.Packets.Value
		}
	}
	return slack
}

// surelyTallied is the size from which no flow escapes the tallies.
func surelyTallied(v *reconcile.View) float64 {
	packets := 2*interval.WellSampled*v.Rate + 4*v.Floor
	if v.Merges {
		return packets * interval.UsualSegments
	}
	return packets
}

func sketchedSizes(s *reconcile.Sketch, r *traffic.Selection) []SizeBin {
	counted := newHistogram(r)
	eachSketched(s, func(size interval.Figure) {
		packets := size.Estimate()
		counted.add(packets)
		if counted.exact { // a flow that shares its bucket with others of unlike size may belong elsewhere, and another here
			own, doubt := counted.binOf(packets.Value), min(1, packets.High-packets.Low)
			count := counted.bins[own]
			count.Low, count.High = count.Low-doubt, count.High+doubt
			counted.bins[own] = count
		}
	})
	return counted.list()
}
