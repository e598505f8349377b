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

// binning maps a size to the bounds of its bin.
type binning func(packets uint64) (from, to uint64)

func binningOf(r traffic.Selection) binning {
	if r.Bins == "exact" {
		return func(packets uint64) (from, to uint64) { return packets, packets }
	}
	return func(packets uint64) (from, to uint64) {
		from = 1 << (bits.Len64(packets|1) - 1)
		return from, 2*from - 1
	}
}

// CountSizes counts the flows of each size.
func CountSizes(v *reconcile.View, r traffic.Selection) (Sizes, error) {
	if s, notes := structure(v); s != nil && r.Filter.IsEmpty() {
		return Sizes{v.Describe(s.Name, notes...), sketchedSizes(s, r)}, nil
	}
	v, err := wholeFlows(v, r)
	if err != nil {
		return Sizes{}, err
	}
	bin := binningOf(r)
	// The flow sample misses most large flows, but the tallies have every one.
	large := uint64(math.MaxUint64)
	if r.Bins != "exact" && v.Chosen == "" && !v.IsExact {
		sure := 2*interval.WellSampled*v.Rate + 4*v.Floor
		if v.Merges { // a sample is then of many packets
			sure *= 16
		}
		_, top := bin(uint64(sure))
		large = top + 1
	}
	sampled, counted := map[uint64]interval.Estimate{}, map[uint64]interval.Estimate{}
	for i := range v.Evidence {
		e := &v.Evidence[i]
		if e.Held && !e.Vanished {
			packets := e.Size.Packets.Estimate()
			if own, _ := bin(uint64(packets.Value)); r.Bins != "exact" {
				countLarge(sampled, packets, bin, 1)
			} else {
				sampled[own] = interval.Exactly(sampled[own].Value + 1)
			}
		}
		if e.Picks*v.Rate > float64(large/2) || v.Merges && e.Picks*v.Rate > float64(large/128) {
			countLarge(counted, e.Size.Packets.Estimate(), bin, large)
		}
	}
	for from, hits := range sampled {
		if scale := v.FlowScale; from < large {
			counted[from] = interval.Whole(scale.Estimate(int(hits.Value)).Value, scale.Estimate(int(hits.Low)).Low, scale.Estimate(int(hits.High)).High)
		}
	}

	var notes []string
	if v.FlowScale.Chance < 0.5 && v.FlowScale.Filled < 100*interval.Thin {
		notes = append(notes, fmt.Sprintf("the sample is too thin: it has only %d flows", v.FlowScale.Filled))
	}
	return Sizes{v.Describe(estimate.FromAROMA, notes...), listBins(counted, bin)}, nil
}

func listBins(counted map[uint64]interval.Estimate, bin binning) []SizeBin {
	bins := []SizeBin{}
	for _, from := range slices.Sorted(maps.Keys(counted)) {
		if _, to := bin(from); counted[from].Value > 0 {
			bins = append(bins, SizeBin{from, to, counted[from]})
		}
	}
	return bins
}

func sketchedSizes(s *reconcile.Sketch, r traffic.Selection) []SizeBin {
	bin, counted := binningOf(r), map[uint64]interval.Estimate{}
	eachSketched(s, func(size interval.Figure) {
		estimate := size.Estimate()
		if r.Bins != "exact" {
			countLarge(counted, estimate, bin, 1)
			return
		}
		// A flow that shares its bucket with others of unlike size may belong elsewhere, and another here.
		count, doubt := counted[uint64(estimate.Value)], min(1, estimate.High-estimate.Low)
		counted[uint64(estimate.Value)] = interval.Estimate{Value: count.Value + 1, Low: count.Low + 1 - doubt, High: count.High + 1 + doubt}
	})
	return listBins(counted, bin)
}

// countLarge counts a flow in its bin, and towards the bounds of the bins that it may be in.
func countLarge(counted map[uint64]interval.Estimate, packets interval.Estimate, bin binning, large uint64) {
	own, _ := bin(uint64(packets.Value))
	lowest, _ := bin(uint64(max(packets.Low, 1)))
	highest, _ := bin(uint64(min(packets.High, 1<<62)))
	for from := max(lowest, large); from <= highest; from *= 2 {
		count := counted[from]
		count.High++
		if from == own {
			count.Value++
		}
		if lowest == highest {
			count.Low++
		}
		counted[from] = count
	}
}
