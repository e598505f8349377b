package paths

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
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

// passage is a packet at two points: when the lower-numbered saw it, and how much later the other stamped it.
type passage struct {
	at      int64
	gap     float64
	forward bool // from the lower number
}

// clockFit is by how many microseconds the higher-numbered of two points' clocks is ahead, from a time on.
type clockFit struct {
	from        int64
	offset      float64
	least, most float64 // that both directions allow
	usualGap    float64
	how         string
}

func (j *journeys) fitClocks() {
	passages := map[reconcile.Pair][]passage{}
	for i, way := range j.ways {
		way = way[:min(len(way), reconcile.MaxPaired)]
		for x, a := range way {
			for _, b := range way[x+1:] {
				if !a.Timed || !b.Timed || !a.Single() || !b.Single() || j.Files[j.Samples[i].Flow].Repeating {
					continue
				}
				if a.Point < b.Point {
					passages[reconcile.Pair{A: a.Point, B: b.Point}] = append(passages[reconcile.Pair{A: a.Point, B: b.Point}], passage{a.First, float64(b.First - a.First), true})
				} else {
					passages[reconcile.Pair{A: b.Point, B: a.Point}] = append(passages[reconcile.Pair{A: b.Point, B: a.Point}], passage{b.First, float64(a.First - b.First), false})
				}
			}
		}
	}
	j.offsets = make(map[reconcile.Pair][]clockFit, len(passages))
	for pair, list := range passages {
		slices.SortFunc(list, func(a, b passage) int { return cmp.Compare(a.at, b.at) })
		j.offsets[pair] = fitClock(list)
	}
}

// fitClock halves the time for as long as no one offset suits it, as when a clock drifts or is set.
func fitClock(list []passage) []clockFit {
	const (
		fewest    = 32
		plausible = 5000 // microseconds by which clocks that are kept in time can differ
		slight    = 0.05 // of the round trip
	)
	fit, gaps := clockFit{from: list[0].at, least: math.Inf(-1), most: math.Inf(1)}, make([]float64, len(list))
	for i, p := range list {
		if gaps[i] = p.gap; p.forward {
			fit.most = min(fit.most, p.gap)
		} else {
			fit.least = max(fit.least, p.gap)
		}
	}
	slices.Sort(gaps)
	fit.usualGap = gaps[len(gaps)/2]
	roundTrip, middle := fit.most-fit.least, (fit.most+fit.least)/2
	switch nearest := max(fit.least, min(0, fit.most)); {
	case roundTrip < 0 && len(list) >= 2*fewest:
		return append(fitClock(list[:len(list)/2]), fitClock(list[len(list)/2:])...)
	case math.IsInf(roundTrip, 0) && math.Abs(nearest) > slight*math.Abs(fit.usualGap):
		fit.how = ClocksWrong
	case math.IsInf(roundTrip, 0):
		fit.offset, fit.how = nearest, ClocksAssumed
	// A standing queue looks like a wrong clock, but it would be chance for that to leave one way with no delay.
	case roundTrip >= 0 && (nearest == 0 && math.Abs(middle) <= plausible || min(math.Abs(fit.least), math.Abs(fit.most)) <= slight*roundTrip):
		fit.offset, fit.how = nearest, ClocksAgree
	default:
		fit.offset, fit.how = middle, ClocksEstimated
	}
	return []clockFit{fit}
}

// fitAt has b's clock against a's, whichever has the lower number.
func (j *journeys) fitAt(a, b int, at int64) (fit clockFit, known bool) {
	fits := j.offsets[reconcile.Pair{A: min(a, b), B: max(a, b)}]
	if len(fits) == 0 {
		return fit, false
	}
	after, _ := slices.BinarySearchFunc(fits, at+1, func(f clockFit, at int64) int { return cmp.Compare(f.from, at) })
	if fit = fits[max(0, after-1)]; a > b {
		fit.offset, fit.least, fit.most, fit.usualGap = -fit.offset, -fit.most, -fit.least, -fit.usualGap
	}
	return fit, true
}

func (j *journeys) usualGap(a, b int) float64 {
	fit, _ := j.fitAt(a, b, 0)
	return fit.usualGap
}

// timing is one packet's time over a hop, in microseconds, and how much less or more the clocks allow.
type timing struct {
	at                int64
	delay, less, more float64
}

// timeHop reports false where the packet's delay cannot be told.
func (j *journeys) timeHop(a, b *reconcile.Sighting) (t timing, fit clockFit, ok bool) {
	if !a.Timed || !b.Timed || !a.Single() || !b.Single() {
		return t, fit, false
	}
	fit, known := j.fitAt(a.Point, b.Point, map[bool]int64{true: a.First, false: b.First}[a.Point < b.Point])
	t = timing{a.First, float64(b.First-a.First) - fit.offset, max(0, fit.most-fit.offset), max(0, fit.offset-fit.least)}
	return t, fit, known && fit.how != ClocksWrong
}

// delayOf returns nil if the times are few, or negative so often that they measure the clocks and not the hop.
func delayOf(timings []timing) *Delay {
	const fewest = 3
	delays := make([]float64, len(timings))
	for i, t := range timings {
		delays[i] = t.delay
	}
	if slices.Sort(delays); len(delays) < fewest || delays[len(delays)/4] < 0 {
		return nil
	}
	seconds := func(micros float64) float64 { return math.Round(max(0, micros)) / 1e6 }
	median, widest := delays[len(delays)/2], slices.MaxFunc(timings, func(a, b timing) int { return cmp.Compare(a.less+a.more, b.less+b.more) })
	d := &Delay{Median: seconds(median), P99: seconds(delays[len(delays)*99/100])}
	if !math.IsInf(widest.less+widest.more, 0) {
		d.Low, d.High = new(seconds(median-widest.less)), new(seconds(median+widest.more))
	}
	return d
}
