package distinct

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Merged samples do not say when in their range a flow or a pair was seen. So a filter cannot decide on one whose
// address has the wanted name for only a part of the range.
const changeOfNameNote = "a name in the filter is valid for only a part of this range, and samples of flows and peers have no times; " +
	"they are left out of the estimates where it matters, so ask for a range within the name's dates"

// undecidedFlows is the most flows that the filter cannot decide on.
func undecidedFlows(v *reconcile.View, filter *traffic.Filter) float64 {
	if !filter.DependsOnTime() || filter.Expression.NeedsPackets() {
		return 0
	}
	var known, held float64
	during := v.Period()
	for i := range v.Evidence {
		e := &v.Evidence[i]
		if e.Vanished || filter.OfKey(&e.Key, during) != traffic.Unknown {
			continue
		}
		known++
		if e.Held {
			held++
		}
	}
	if known == 0 || v.FromDevices() {
		return known
	}
	return max(known, scaledUp(held, v.FlowScale.Chance).High)
}

// NameNotes say so if CountMatching has left out flows for a change of name.
func NameNotes(v *reconcile.View, filter *traffic.Filter) []string {
	if !slices.ContainsFunc(v.Parts(), func(part *reconcile.View) bool { return undecidedFlows(part, filter) > 0 }) {
		return nil
	}
	return []string{changeOfNameNote}
}
