package paths

import (
	"cmp"
	"math"
	"slices"
)

// Delay is the time from one tap to the next, in seconds.
type Delay struct {
	Median float64 `json:"median"`
	P99    float64 `json:"p99"`
	// Low and High bound the median whatever the clocks are. They are absent if packets go only one way.
	Low  *float64 `json:"median_low,omitempty"`
	High *float64 `json:"median_high,omitempty"`
}

// How the offset between two clocks is known.
const (
	ClocksAssumed   = "assumed"   // packets go one way, so nothing shows it
	ClocksAgree     = "agree"     // both ways allow it to be zero
	ClocksEstimated = "estimated" // the quickest packets are taken to need as long each way
	ClocksWrong     = "wrong"     // packets go one way, and seem to arrive before they leave
)

// passage is a packet at both points of a hop: when the near one saw it, and how much later the far one stamped it.
type passage struct {
	at      int64
	gap     float64
	forward bool
}

// clockFit is by how many microseconds the far point's clock is ahead, from a time on.
type clockFit struct {
	from        int64
	offset      float64
	least, most float64 // that both directions allow
	usualGap    float64 // of the packets that go forward
	how         string
}

func (n *network) fitClocks(hops map[pair]*hop) {
	passages := map[*hop][]passage{}
	n.eachPair(func(s *sample, points pair, i, j int) {
		a, b := &s.seen[i], &s.seen[j]
		if !a.single || !b.single || s.flow.repeats {
			return
		}
		if h := hops[points]; h != nil {
			passages[h] = append(passages[h], passage{a.at, float64(b.at - a.at), true})
		}
		if h := hops[points.reversed()]; h != nil {
			passages[h] = append(passages[h], passage{b.at, float64(a.at - b.at), false})
		}
	})
	for h, list := range passages {
		slices.SortFunc(list, func(a, b passage) int { return cmp.Compare(a.at, b.at) })
		h.clocks = fitClock(list)
	}
}

// fitClock halves the time for as long as no one offset suits it, as when a clock drifts or is set.
func fitClock(list []passage) []clockFit {
	fit := clockFit{from: list[0].at, least: math.Inf(-1), most: math.Inf(1)}
	var gaps []float64
	for _, p := range list {
		if p.forward {
			fit.most = min(fit.most, p.gap)
			gaps = append(gaps, p.gap)
		} else {
			fit.least = max(fit.least, p.gap)
		}
	}
	if len(gaps) > 0 {
		fit.usualGap = quantile(gaps, 0.5)
	}
	roundTrip, middle := fit.most-fit.least, (fit.most+fit.least)/2
	nearest := max(fit.least, min(0, fit.most))
	// A constant queueing delay looks the same as an offset, but it would be chance for an offset to leave one way no delay.
	oneWayIsQuick := min(math.Abs(fit.least), math.Abs(fit.most)) <= slightDelay*roundTrip
	switch {
	case roundTrip < 0 && len(list) >= 2*fewestForClock:
		return append(fitClock(list[:len(list)/2]), fitClock(list[len(list)/2:])...)
	case math.IsInf(roundTrip, 0) && math.Abs(nearest) > slightDelay*math.Abs(fit.usualGap):
		fit.how = ClocksWrong
	case math.IsInf(roundTrip, 0):
		fit.offset, fit.how = nearest, ClocksAssumed
	case roundTrip >= 0 && (nearest == 0 && math.Abs(middle) <= clockError || oneWayIsQuick):
		fit.offset, fit.how = nearest, ClocksAgree
	default:
		fit.offset, fit.how = middle, ClocksEstimated
	}
	return []clockFit{fit}
}

// clockAt is zero if no packet was timed at both points.
func (h *hop) clockAt(at int64) clockFit {
	if len(h.clocks) == 0 {
		return clockFit{}
	}
	after, _ := slices.BinarySearchFunc(h.clocks, at+1, func(f clockFit, at int64) int { return cmp.Compare(f.from, at) })
	return h.clocks[max(0, after-1)]
}

// usualGap is how much later the far point stamps a packet, with the offset between the clocks.
func (h *hop) usualGap() int64 { return int64(h.clockAt(0).usualGap) }

// delay returns nil if the times are few, or negative so often that they measure the clocks and not the hop.
func (h *hop) delay(p *part) *Delay {
	var delays []float64
	var less, more float64 // that the clocks allow
	for _, c := range p.crossings {
		for i := range c.trials {
			t := &c.trials[i]
			if t.fate != passed || !p.has(t) || c.flow.repeats || c.pair != h.pair {
				continue
			}
			near, far, fit := &t.seen[t.find(h.from)], &t.seen[t.find(h.to)], h.clockAt(t.at)
			if near.single && far.single && fit.how != ClocksWrong {
				delays = append(delays, float64(far.at-near.at)-fit.offset)
				less, more = max(less, fit.most-fit.offset), max(more, fit.offset-fit.least)
			}
		}
	}
	if len(delays) < fewestForDelay || quantile(delays, 0.25) < 0 {
		return nil
	}
	seconds := func(micros float64) float64 { return math.Round(max(0, micros)) / 1e6 }
	median := quantile(delays, 0.5)
	d := &Delay{Median: seconds(median), P99: seconds(quantile(delays, 0.99))}
	if !math.IsInf(less+more, 0) {
		d.Low, d.High = new(seconds(median-less)), new(seconds(median+more))
	}
	return d
}
