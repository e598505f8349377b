package store

import (
	"slices"

	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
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

// halve is for packets that are in at most one other span.
func halve(a *weighted.Amount) { a.Below = max(a.Below, float32(a.Value/2)) }

// allowOverhang is allowTwice for an epoch's usage, which may be nil. Steps of usage are never compared
// with each other, so an epoch that may overlap others bears the doubt whether it does or not.
func (s *Store) allowOverhang(t *usage.Table, epoch *plan) {
	isOdd := func(r *record) bool { return levels[0]%r.Length != 0 }
	if t == nil || !s.mixesEpochs() || !slices.ContainsFunc(epoch.taps, isOdd) {
		return
	}
	isMixed := !sameLength(epoch.taps)
	if !isMixed && !s.endsAmongOthers(epoch.taps[0]) {
		return
	}
	lower := halve
	isLong := slices.ContainsFunc(epoch.taps, func(r *record) bool { return r.Length > levels[0] })
	if isLong || !isMixed { // the epochs that it reaches into count in full
		lower = func(a *weighted.Amount) { a.Below = float32(a.Value) }
	}
	for _, hosts := range t.Hosts {
		for i := range hosts {
			lower(&hosts[i].Packets)
			lower(&hosts[i].Bytes)
		}
	}
	t.Notes = append(slices.Clip(t.Notes), overhangNote)
}

// endsAmongOthers is for a Report that ends in a later minute, which has epochs of another length.
func (s *Store) endsAmongOthers(r *record) bool {
	s.lock.Lock()
	defer s.lock.Unlock()
	for level := range levels {
		n := s.node(level, r.end()-1)
		if level == 0 && n.start <= r.Start {
			return false
		}
		if n.period == nil {
			continue
		}
		records := slices.Clone(n.period.reports)
		if n.rollup() != nil {
			records = append(records, n.rollup().all)
		}
		_, isMixed := s.longestEpoch(append(records, r))
		return isMixed
	}
	return false
}

// allowTwice lowers the bounds of some spans to half.
func allowTwice(set *weighted.Set, spans map[uint32]bool) {
	if len(spans) == 0 {
		return
	}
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
