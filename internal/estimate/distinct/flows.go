// Package distinct counts in merged samples what does not add up: flows, peers, the sizes of flows, and their entropy.
package distinct

import (
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// CountFlows estimates the number of distinct flows.
func CountFlows(v *reconcile.View) interval.Estimate {
	if v.FromDevices() {
		return interval.Whole(float64(len(v.Evidence)), float64(len(v.Evidence)), v.Overall().Packets.Estimate().High)
	}
	if v.FlowScale.Filled == 0 {
		return interval.Estimate{}
	}
	flows, vanished := sketchedFlows(v, interval.FromSample(v.FlowScale.Estimate(v.FlowScale.Filled))), 0.0
	for i := range v.Evidence {
		if v.Evidence[i].Vanished && v.Evidence[i].Held {
			vanished += 1 / v.FlowScale.Chance
		}
	}
	if vanished == 0 && v.TwiceShare == 0 {
		return flows
	}
	return interval.Whole(max(1, flows.Value-vanished), max(1, flows.Low-vanished)*(1-v.TwiceShare), flows.High)
}

// structure returns the windows that sizes, entropy and cardinality should come from, or nil.
// Unasked, that is only where one window has everything.
func structure(v *reconcile.View) (s *reconcile.Sketch, notes []string) {
	for _, s := range v.Sketches {
		switch n := len(s.Windows); {
		case v.Chosen == "" && n == 1 && s.Complete() && v.Plain && !s.Windows[0].Bytes:
			return s, nil
		case v.Chosen != s.Name || n == 0:
			continue
		case n > 1:
			notes = append(notes, fmt.Sprintf("a flow counts apart in each of the %d windows that it is in", n))
		}
		if s.Windows[0].Bytes {
			notes = append(notes, "sizes are in bytes")
		}
		return s, notes
	}
	return nil, nil
}

// eachSketched visits the size of every flow of every window.
func eachSketched(s *reconcile.Sketch, visit func(interval.Figure)) {
	for _, w := range s.Windows {
		for estimate := range w.Sizes() {
			visit(interval.Figure{Value: max(estimate.Value, 1), Variance: estimate.Variance})
		}
	}
}

// sketchedFlows counts flows from the chosen sketch, or from one that beats AROMA's count.
func sketchedFlows(v *reconcile.View, byAROMA interval.Estimate) interval.Estimate {
	if s, _ := structure(v); s != nil {
		const merged = 1.0 / 8000 // the most that fingerprints take for one another
		flows := 0.0
		for _, w := range s.Windows {
			flows += float64(w.Flows())
		}
		return interval.Whole(flows, flows, flows*(1+merged))
	}
	if s := v.SketchNamed(estimate.FromKMV); s != nil {
		byKMV := interval.Whole(v.Optional.KMV.Count())
		if v.Chosen == estimate.FromKMV || v.Chosen == "" && s.Complete() && byKMV.High-byKMV.Low < byAROMA.High-byAROMA.Low {
			return byKMV
		}
	}
	return byAROMA
}

// CountMatching is CountFlows for a filter. recorded is what the records tell, which is all there is if the filter is not about whole flows.
func CountMatching(v *reconcile.View, filter *traffic.Filter, recorded interval.Estimate) interval.Estimate {
	switch {
	case v.FromDevices() || filter.Expression.NeedsPackets():
		return recorded
	case filter.IsEmpty():
		return CountFlows(v)
	}
	held := 0
	for i := range v.Evidence {
		if e := &v.Evidence[i]; e.Held && !e.Vanished && filter.Matches(&e.Key) {
			held++
		}
	}
	return interval.FromSample(v.FlowScale.Estimate(held)).Within(recorded.Low, math.Inf(1))
}

// WindowNotes say what a count of flows from LSS or Jellyfish means.
func WindowNotes(v *reconcile.View) []string {
	_, notes := structure(v)
	return notes
}

// wholeFlows is a view of the flows that a filter picks. Its totals are still those of all.
func wholeFlows(v *reconcile.View, r traffic.Selection) (*reconcile.View, error) {
	if err := v.NeedSamples("the sizes of small flows"); err != nil || r.Filter.IsEmpty() {
		return v, err
	}
	if r.Filter.Expression.NeedsPackets() {
		return nil, &traffic.SelectionError{Name: "filter", Problem: "this query is about whole flows, so it takes only addresses, protocols and ports"}
	}
	if err := r.Filter.CheckKey(v.Key); err != nil {
		return nil, err
	}
	picked := *v
	picked.Index = nil
	picked.Evidence = slices.DeleteFunc(slices.Clone(v.Evidence), func(e reconcile.Evidence) bool { return !r.Filter.Matches(&e.Key) })
	return &picked, nil
}
