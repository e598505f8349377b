// Package distinct counts in merged samples what does not add up: flows, peers, the sizes of flows, and their entropy.
package distinct

import (
	"fmt"
	"math"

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
	if len(v.Parts()) > 1 {
		return flowsOfParts(v.Parts(), &traffic.Filter{})
	}
	if v.FlowScale.Filled == 0 {
		return interval.Estimate{}
	}
	flows := sketchedFlows(v, scaledUp(float64(v.FlowScale.Filled), v.FlowScale.Chance))
	vanished := 0.0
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
		flows := 0.0
		for _, w := range s.Windows {
			flows += float64(w.Flows())
		}
		return interval.Whole(flows, flows, flows*(1+interval.MergedFingerprints))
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
	case len(v.Parts()) > 1:
		return flowsOfParts(v.Parts(), filter).Within(recorded.Low, math.Inf(1))
	}
	held := 0.0
	during := v.Period()
	for i := range v.Evidence {
		e := &v.Evidence[i]
		if e.Held && !e.Vanished && filter.OfKey(&e.Key, during) == traffic.Yes {
			held++
		}
	}
	flows := scaledUp(held, v.FlowScale.Chance)
	flows.High += undecidedFlows(v, filter)
	return flows.Within(recorded.Low, math.Inf(1))
}

// WindowNotes say what a count of flows from LSS or Jellyfish, or over several hashings, means.
func WindowNotes(v *reconcile.View) []string {
	if len(v.Parts()) > 1 {
		return []string{unionNote}
	}
	_, notes := structure(v)
	return notes
}

// checkWholeFlows refuses a source or a filter that cannot tell the sizes of flows.
func checkWholeFlows(v *reconcile.View, filter *traffic.Filter) error {
	err := v.NeedSamples("the sizes of small flows")
	if err != nil || filter.IsEmpty() {
		return err
	}
	if filter.Expression.NeedsPackets() {
		return &traffic.SelectionError{Name: "filter", Problem: "this query is about whole flows, so it takes only addresses, protocols and ports"}
	}
	return filter.CheckKey(v.Key)
}

func isThin(v *reconcile.View) bool {
	return v.FlowScale.Chance < 0.5 && v.FlowScale.Filled < interval.ThinFlowSample
}

// unseenFlow is the size of a flow that escapes every sample, as a standard deviation.
func unseenFlow(v *reconcile.View) float64 { return *v.Describe("").Unseen / interval.Z95 }

// scaledUp is how many distinct items there are, if a sample has so many.
func scaledUp(hits, chance float64) interval.Estimate {
	unit := 1/chance - 1
	value := hits / chance
	below, above := interval.Reach(value*unit, unit, unit)
	return interval.Whole(value, max(hits, value-below), value+above)
}
