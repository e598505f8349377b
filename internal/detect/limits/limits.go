// Package limits suggests thresholds from the traffic that prefixes have had.
package limits

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/record"
)

const (
	// window is the shortest time over which a detector judges a rate, in seconds.
	window = 0.75
	// burstiness is how a peak grows as it is averaged over less time: by the ratio of the times, to this power.
	// It is 1 - H for self-similar traffic with a Hurst parameter H of 0.8, which is an assumption.
	burstiness = 0.2
	// calm is the share of a threshold up to which a detector never takes traffic for an attack.
	calm = 0.7
	// standsOut is how many times the usual rate makes a peak look like an attack.
	standsOut = 5
)

// The measures.
const (
	packets = iota
	bits
)

// floors keep a nearly idle host from getting a limit that one download would pass.
var floors = [2]float64{packets: 100, bits: 1e6}

// Peak is the highest rate that a host had, or a prefix as a whole.
type Peak struct {
	Rate interval.Estimate `json:"rate"`
	Of   string            `json:"of"`
	// It is the average over so many seconds from Start.
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
}

// Limit is a suggestion in packets or bits a second.
type Limit struct {
	Limit float64 `json:"limit"`
	Peak  Peak    `json:"peak"`
	// Usual is the median, over the spans with traffic, of the busiest host's rate.
	Usual float64 `json:"usual"`
	// WithoutOutliers is set if the peak stands out. It is the limit if the spans that do were attacks.
	WithoutOutliers float64 `json:"without_outliers,omitempty"`
}

// Suggestion is for one prefix. It has no limits if no traffic is on record.
type Suggestion struct {
	Prefix  string `json:"prefix"`
	Packets *Limit `json:"packets_per_second"`
	Bits    *Limit `json:"bits_per_second"`
	// AttacksLeftOut counts the events whose time was left out for their victims.
	AttacksLeftOut int    `json:"attacks_left_out"`
	Rule           string `json:"rule,omitempty"`
}

// Options say what limits are wanted.
type Options struct {
	Prefixes            []netip.Prefix
	Outbound, PerPrefix bool
	Exempt              detect.Exempt
	// Attacks are left out.
	Attacks []detect.Event
}

// Survey takes in a history, span by span.
type Survey struct {
	Options
	attacks   attacks
	histories []history // by prefix

	from, to int64 // enclose the spans, in Unix nanoseconds
	// Longest is the length of the longest span, in seconds.
	Longest float64
}

// history is what is known of one prefix.
type history struct {
	spans       []busiest
	peaks       [2]Peak
	highestSpan [2]float64 // the peaks before any burst was found
	bursts      [2]float64 // the limits that single seconds call for
	leftOut     map[string]bool
}

// busiest has the highest rates in one span, and the limits that they call for.
type busiest struct {
	start, end    int64
	rates, limits [2]float64
}

// NewSurvey has seen nothing.
func NewSurvey(options Options) *Survey {
	s := &Survey{Options: options, attacks: indexAttacks(options), histories: make([]history, len(options.Prefixes)), from: math.MaxInt64}
	for i := range s.histories {
		s.histories[i].leftOut = map[string]bool{}
	}
	return s
}

// Owners implements sum.Owners.
func (s *Survey) Owners(addr netip.Addr, owners []netip.Prefix) []netip.Prefix {
	if s.Exempt.Has(addr) {
		return owners
	}
	for _, prefix := range s.Prefixes {
		switch {
		case !prefix.Contains(addr):
		case s.PerPrefix:
			owners = append(owners, prefix)
		default:
			return append(owners, netip.PrefixFrom(addr, addr.BitLen()))
		}
	}
	return owners
}

// eachHistory visits those that an owner's traffic in some time belongs to, unless it was under attack.
func (s *Survey) eachHistory(owner netip.Prefix, start, end int64, visit func(*history)) {
	attack := s.attacks.on(owner, start, end)
	for i, prefix := range s.Prefixes {
		switch {
		case prefix != owner && (s.PerPrefix || !prefix.Contains(owner.Addr())):
		case attack != "":
			s.histories[i].leftOut[attack] = true
		default:
			visit(&s.histories[i])
		}
	}
}

// Add takes the next span.
func (s *Survey) Add(span *record.Span, loads []sum.Load) {
	seconds := max(span.Seconds(), 1) // the last epoch of a recording may have only a few frames
	s.from = min(s.from, span.Start)
	s.to = max(s.to, span.End)
	s.Longest = max(s.Longest, seconds)
	margin := Margin(seconds)
	for _, load := range loads {
		amounts := [2]interval.Estimate{load.Packets, load.Bytes}
		s.eachHistory(load.Of, span.Start, span.End, func(h *history) {
			if len(h.spans) == 0 || h.spans[len(h.spans)-1].start != span.Start {
				h.spans = append(h.spans, busiest{start: span.Start, end: span.End})
			}
			top := &h.spans[len(h.spans)-1]
			for measure, scale := range [2]float64{1 / seconds, 8 / seconds} {
				rate := amounts[measure].Value * scale
				top.rates[measure] = max(top.rates[measure], rate)
				top.limits[measure] = max(top.limits[measure], amounts[measure].High*scale*margin)
				if rate > h.peaks[measure].Rate.Value {
					h.highestSpan[measure] = rate
					h.peaks[measure] = Peak{amounts[measure].Times(scale), nameOf(load.Of), time.Unix(0, span.Start).UTC(), seconds}
				}
			}
		})
	}
}

// Margin is how far a limit lies above the upper bound of an average over so many seconds.
func Margin(seconds float64) float64 { return math.Pow(seconds/window, burstiness) / calm }

// Suggestions has one for each prefix.
func (s *Survey) Suggestions() []Suggestion {
	list := make([]Suggestion, len(s.Prefixes))
	for i, prefix := range s.Prefixes {
		h := &s.histories[i]
		list[i] = Suggestion{Prefix: nameOf(prefix), AttacksLeftOut: len(h.leftOut)}
		if h.peaks[packets].Rate.Value > 0 {
			list[i].Packets = h.limit(packets)
			list[i].Bits = h.limit(bits)
		}
	}
	return list
}

func (h *history) limit(measure int) *Limit {
	spans := slices.SortedFunc(slices.Values(h.spans), func(a, b busiest) int { return cmp.Compare(a.rates[measure], b.rates[measure]) })
	usual := spans[(len(spans)-1)/2].rates[measure]
	ordinary := floors[measure]
	all := max(ordinary, h.bursts[measure])
	for _, span := range spans {
		all = max(all, span.limits[measure])
		if span.rates[measure] <= standsOut*usual {
			ordinary = max(ordinary, span.limits[measure])
		}
	}
	limit := &Limit{Limit: roundUp(all), Peak: h.peaks[measure], Usual: interval.Exactly(usual).Times(1).Value}
	if limit.Peak.Rate.Low > standsOut*usual && roundUp(ordinary) < limit.Limit {
		limit.WithoutOutliers = roundUp(ordinary)
	}
	return limit
}

// roundUp keeps two digits.
func roundUp(value float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(value))-1)
	return math.Ceil(value/unit) * unit
}

func nameOf(prefix netip.Prefix) string {
	if prefix.IsSingleIP() {
		return prefix.Addr().String()
	}
	return prefix.String()
}
