package store

import (
	"slices"

	weighted "github.com/sketchtap/sketchtap/internal/record"
)

// An epoch that does not divide a minute reaches into the next one. If other agents have epochs of another
// length there, the two minutes' records may have the same packets, and nothing tells which.

const overhangNote = "agents had different --epoch, of which one does not divide a minute, so packets that passed both may count twice; " +
	"give all agents the same, or ask for one agent"

// placedSpan is a piece's span on its way into a set.
type placedSpan struct {
	*weighted.Span
	number *uint32 // in the set
	from   *piece
}

// overhanging lists the set's spans that share time with those of another step. It takes spans in the order of their starts.
func overhanging(spans []placedSpan) map[uint32]bool {
	numbers := map[uint32]bool{}
	var open []placedSpan
	for _, span := range spans {
		open = slices.DeleteFunc(open, func(earlier placedSpan) bool { return earlier.End <= span.Start })
		for _, earlier := range open {
			if earlier.from.step != span.from.step && earlier.Since < span.Until && span.Since < earlier.Until {
				numbers[*earlier.number] = true
				numbers[*span.number] = true
			}
		}
		open = append(open, span)
	}
	return numbers
}

// allowTwice lowers the bounds of some spans to half.
func allowTwice(set *weighted.Set, spans map[uint32]bool) {
	if len(spans) == 0 {
		return
	}
	halve := func(a *weighted.Amount) { a.Below = max(a.Below, float32(a.Value/2)) }
	for number := range spans {
		span := &set.Spans[number]
		halve(&span.Packets)
		halve(&span.Bytes)
		if !slices.Contains(span.Notes, overhangNote) {
			span.Notes = append(slices.Clip(span.Notes), overhangNote)
		}
	}
	for i, part := range set.Parts {
		set.Parts[i] = func(visit func(*weighted.Routes, []weighted.Record)) error {
			var changed []weighted.Record
			return part(func(routes *weighted.Routes, page []weighted.Record) {
				changed = append(changed[:0], page...)
				for i := range changed {
					if spans[changed[i].Span] {
						halve(&changed[i].Packets)
						halve(&changed[i].Bytes)
					}
				}
				visit(routes, changed)
			})
		}
	}
}
