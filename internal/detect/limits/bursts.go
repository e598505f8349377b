package limits

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
)

const (
	// sure is by how many standard deviations a second must pass the peak of the spans. Very many seconds are compared.
	sure = 4
	// straddling allows for a burst that lies half in one second and half in the next.
	straddling = 2
)

// Busiest lists up to so many spans in which some prefix came nearest to its peak.
func (s *Survey) Busiest(count int) []traffic.Period {
	nearness := map[traffic.Period]float64{}
	for i := range s.histories {
		h := &s.histories[i]
		for _, span := range h.spans {
			period := traffic.Period{From: span.start, Until: span.end}
			for measure, rate := range span.rates {
				nearness[period] = max(nearness[period], rate/max(h.peaks[measure].Rate.Value, 1e-9))
			}
		}
	}
	periods := slices.SortedFunc(maps.Keys(nearness), func(a, b traffic.Period) int {
		return cmp.Or(cmp.Compare(nearness[b], nearness[a]), cmp.Compare(b.From, a.From))
	})
	return periods[:min(count, len(periods))]
}

type second struct {
	owner netip.Prefix
	start int64
}

// AddBursts follows the last Add. It looks for single seconds that were surely above every span's average, in samples
// that know their seconds.
func (s *Survey) AddBursts(digest *report.Digest, filter *traffic.Filter) {
	seconds := s.sumSeconds(digest, filter)
	inOrder := slices.SortedFunc(maps.Keys(seconds), func(a, b second) int { return cmp.Or(cmp.Compare(a.start, b.start), a.owner.Compare(b.owner)) })
	for _, at := range inOrder {
		s.eachHistory(at.owner, at.start, at.start+int64(time.Second), func(h *history) {
			for measure, rate := range seconds[at] {
				if rate.Value-sure*math.Sqrt(rate.Variance) <= h.highestSpan[measure] {
					continue
				}
				estimate := rate.Estimate()
				h.bursts[measure] = max(h.bursts[measure], estimate.High*straddling/calm)
				if estimate.Value > h.peaks[measure].Rate.Value {
					h.peaks[measure] = Peak{estimate, nameOf(at.owner), time.Unix(0, at.start).UTC(), 1}
				}
			}
		})
	}
}

func (s *Survey) sumSeconds(digest *report.Digest, filter *traffic.Filter) map[second][2]interval.Figure {
	seconds := map[second][2]interval.Figure{}
	var owners []netip.Prefix
	for i := range digest.Records {
		r := &digest.Records[i]
		start := digest.Start.Add(time.Duration(r.First) * time.Second).UnixNano()
		if r.Last > r.First || start < s.from || start >= s.to || !filter.Picks(r, digest, start) {
			continue
		}
		addr := r.Key.Dst
		if s.Outbound {
			addr = r.Key.Src
		}
		owners = s.Owners(addr.IP(), owners[:0])
		for _, owner := range owners {
			sums := seconds[second{owner, start}]
			for measure, value := range [2]float64{float64(r.Packets), 8 * float64(r.Bytes)} {
				// Each counts as one random sample: even where a flow's size is exact, its share of one second is not.
				sums[measure].Add(interval.Figure{Value: value, Variance: value * value, Below: value * float64(r.Below), Above: value * float64(r.Above)})
			}
			seconds[second{owner, start}] = sums
		}
	}
	return seconds
}
