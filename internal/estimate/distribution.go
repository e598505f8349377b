package estimate

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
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
	Meta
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

// Sizes counts the flows of each size.
func (v *View) Sizes(r traffic.Selection) (Sizes, error) {
	if s, notes := v.structure(); s != nil && r.Filter.IsEmpty() {
		return Sizes{v.meta(s.name, notes...), s.sizes(r)}, nil
	}
	v, err := v.wholeFlows(r)
	if err != nil {
		return Sizes{}, err
	}
	bin := binningOf(r)
	// The flow sample misses most large flows, but the tallies have every one.
	large := uint64(math.MaxUint64)
	if r.Bins != "exact" && v.source == "" && !v.exact {
		sure := 2*wellSampled*v.noise.rate + 4*v.floor
		if v.merges { // a sample is then of many packets
			sure *= 16
		}
		_, top := bin(uint64(sure))
		large = top + 1
	}
	sampled, counted := map[uint64]interval.Estimate{}, map[uint64]interval.Estimate{}
	for i := range v.flows {
		e := &v.flows[i]
		if e.count.held && !e.vanished {
			packets := v.flowSize(e).packets.Estimate()
			if own, _ := bin(uint64(packets.Value)); r.Bins != "exact" {
				countLarge(sampled, packets, bin, 1)
			} else {
				sampled[own] = interval.Exactly(sampled[own].Value + 1)
			}
		}
		if e.seen.packets > float64(large/2) || v.merges && e.seen.packets > float64(large/128) {
			countLarge(counted, v.flowSize(e).packets.Estimate(), bin, large)
		}
	}
	for from, hits := range sampled {
		if scale := v.flowScale; from < large {
			counted[from] = interval.Whole(scale.Estimate(int(hits.Value)).Value, scale.Estimate(int(hits.Low)).Low, scale.Estimate(int(hits.High)).High)
		}
	}

	var notes []string
	if v.flowScale.Chance < 0.5 && v.flowScale.Filled < 100*thin {
		notes = append(notes, fmt.Sprintf("the sample is too thin: it has only %d flows", v.flowScale.Filled))
	}
	return Sizes{v.meta(FromAROMA, notes...), listBins(counted, bin)}, nil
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

func (s *sketch) sizes(r traffic.Selection) []SizeBin {
	bin, counted := binningOf(r), map[uint64]interval.Estimate{}
	s.each(func(size interval.Figure) {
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

// wholeFlows is a view of the sampled flows that a filter picks. Its totals are still those of all.
func (v *View) wholeFlows(r traffic.Selection) (*View, error) {
	if err := v.needSamples("the sizes of small flows"); err != nil || r.Filter.IsEmpty() {
		return v, err
	} else if r.Filter.Expression.NeedsPackets() {
		return nil, &traffic.SelectionError{Name: "filter", Problem: "this query is about whole flows, so it takes only addresses, protocols and ports"}
	} else if _, _, err := v.narrowed(r); err != nil {
		return nil, err
	}
	picked := *v
	picked.flows, picked.index = slices.DeleteFunc(slices.Clone(v.flows), func(e evidence) bool { return !r.Filter.Matches(&e.key) }), nil
	return &picked, cmp.Or(v.checkFields(r, ""), v.needRecords("filter"))
}
