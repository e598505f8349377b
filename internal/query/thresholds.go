package query

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/limits"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/record"
)

const (
	// burstSpans is how many spans are searched for bursts. Each takes a merge of its samples.
	burstSpans = 12
	// guessedPrefixes is how many are listed where none is named or known.
	guessedPrefixes = 10
)

// Thresholds is the answer of the query thresholds.
type Thresholds struct {
	estimate.Meta
	Direction  string              `json:"direction"`
	Per        string              `json:"per"`
	Thresholds []limits.Suggestion `json:"thresholds"`
}

func thresholds(ctx context.Context, b Backends, r Request) (Thresholds, error) {
	answer := Thresholds{Direction: cmp.Or(r.Direction, detect.Inbound), Per: cmp.Or(r.Per, "host")}
	m, err := b.measureOverTime(ctx, r)
	if err != nil {
		return answer, err
	}
	options := limits.Options{Outbound: answer.Direction == detect.Outbound, PerPrefix: answer.Per == "prefix"}
	options.Exempt, err = b.exemptFor(r)
	if err != nil {
		return answer, err
	}
	if b.Events != nil && !r.WithAttacks {
		around := r.Scope.Surroundings() // the spans may reach beyond the range
		options.Attacks, err = b.Events(ctx, around.From, around.To)
		if err != nil {
			return answer, err
		}
	}
	end, own := record.Dst, &r.Filter.Dst
	if options.Outbound {
		end, own = record.Src, &r.Filter.Src
	}
	var notes []string
	options.Prefixes, notes, err = b.prefixesToSurvey(m, r, end)
	if err != nil {
		return answer, err
	}
	r.Filter.Prefix = nil
	*own = options.Prefixes

	survey := limits.NewSurvey(options)
	answer.Meta, err = m.Loads(r.Selection, end, survey.Owners, survey.Add)
	if err != nil {
		return answer, err
	}
	notes = append(notes, m.findBursts(ctx, survey, r)...)
	answer.Thresholds = survey.Suggestions()
	for i := range answer.Thresholds {
		answer.Thresholds[i].Rule = answer.ruleFor(&answer.Thresholds[i], r.FilterText)
	}
	answer.Notes = slices.Concat(answer.Notes, notes, answer.explain(survey.Longest))
	return answer, ctx.Err()
}

// exemptFor takes the request's list, or else the collector's own.
func (b Backends) exemptFor(r Request) (detect.Exempt, error) {
	if len(r.Trial.Ignore) == 0 {
		return b.Exempt, nil
	}
	return r.Trial.Exempt()
}

// prefixesToSurvey takes those that are named, or else protected, or else accounted, or else busiest.
func (b Backends) prefixesToSurvey(m *measured, r Request, end record.End) (prefixes []netip.Prefix, notes []string, err error) {
	for _, known := range [][]netip.Prefix{r.Filter.Prefix, b.Rules.Prefixes(), b.Directory.Own} {
		if len(known) == 0 {
			continue
		}
		prefixes = slices.Compact(slices.SortedFunc(slices.Values(known), netip.Prefix.Compare))
		if len(prefixes) > maxItems {
			notes = append(notes, fmt.Sprintf("only the first %d of %d prefixes are listed; name the others with --prefix", maxItems, len(prefixes)))
		}
		return prefixes[:min(len(prefixes), maxItems)], notes, nil
	}
	packets := map[netip.Prefix]float64{}
	_, err = m.Loads(r.Selection, end, appendNetwork, func(_ *record.Span, loads []sum.Load) {
		for _, load := range loads {
			packets[load.Of] += load.Packets.Value
		}
	})
	prefixes = slices.SortedFunc(maps.Keys(packets), func(a, b netip.Prefix) int { return cmp.Or(cmp.Compare(packets[b], packets[a]), a.Compare(b)) })
	if len(prefixes) > 0 {
		notes = append(notes, "these are the busiest networks, which may not be yours; name your own with --prefix")
	}
	return prefixes[:min(len(prefixes), guessedPrefixes)], notes, err
}

func appendNetwork(addr netip.Addr, owners []netip.Prefix) []netip.Prefix {
	bits := 48
	if addr.Is4() {
		bits = 24
	}
	return append(owners, netip.PrefixFrom(addr, bits).Masked())
}

// findBursts reads the samples of the whole range and of its busiest spans, since records do not know their seconds.
func (m *measured) findBursts(ctx context.Context, survey *limits.Survey, r Request) (notes []string) {
	busiest := survey.Busiest(burstSpans)
	if len(busiest) == 0 {
		return nil
	}
	view, err := m.view()
	if err == nil {
		survey.AddBursts(view.Timed(), &r.Filter)
	}
	for i := 0; i < len(busiest) && err == nil && m.backend != nil; i++ {
		view, err = m.backend.View(ctx, Scope{From: busiest[i].From, To: busiest[i].Until, Agent: r.Scope.Agent})
		if err == nil {
			survey.AddBursts(view.Timed(), &r.Filter)
		}
	}
	if err != nil {
		return []string{fmt.Sprintf("the search for short bursts is incomplete: %v", err)}
	}
	return nil
}
