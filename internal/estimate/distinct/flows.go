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
		return interval.Whole(float64(len(v.Evidence)), float64(len(v.Evidence)), v.Packets().High)
	}
	if v.FlowScale.Filled == 0 {
		return interval.Estimate{}
	}
	flows, vanished := sketchedFlows(v, interval.FromSample(v.FlowScale.Estimate(v.FlowScale.Filled))), 0.0
	for i := range v.Evidence {
		if v.Evidence[i].Vanished && v.Evidence[i].Count.Held {
			vanished += 1 / v.FlowScale.Chance
		}
	}
	if vanished == 0 && v.TwiceShare == 0 {
		return flows
	}
	return interval.Whole(max(1, flows.Value-vanished), max(1, flows.Low-vanished)*(1-v.TwiceShare), flows.High)
}

// flowsMatching counts in the flow sample, or else gives the bounds that the sampled packets allow.
func flowsMatching(v *reconcile.View, r traffic.Selection, packets interval.Estimate) interval.Estimate {
	v, r, _ = v.Narrowed(r) // the filter has been checked
	seen, held := 0.0, 0
	for i := range v.Evidence {
		if e := &v.Evidence[i]; r.Filter.Matches(&e.Key) && !e.Vanished && (e.Direct == nil || e.Direct.Samples > 0) {
			if seen++; e.Count.Held {
				held++
			}
		}
	}
	switch {
	case v.IsExact:
		return interval.Exactly(seen)
	case v.Picked != nil || v.FromDevices() || v.FlowScale.Filled == 0:
		return interval.Whole(seen, seen, max(seen, packets.High))
	}
	return interval.FromSample(v.FlowScale.Estimate(held)).Within(seen, math.Inf(1))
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
