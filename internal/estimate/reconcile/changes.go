package reconcile

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Change is how a flow or group differs between two ranges, in packets or bytes.
type Change struct {
	traffic.FlowKey
	traffic.Named
	Before interval.Estimate `json:"before"`
	After  interval.Estimate `json:"after"`
	Change interval.Estimate `json:"change"`
}

// Changes is the answer of the query changes. From and To are those of the later range.
type Changes struct {
	estimate.Meta
	BaseFrom time.Time `json:"base_from,omitzero"`
	BaseTo   time.Time `json:"base_to,omitzero"`
	Group    string    `json:"group"`
	Changes  []Change  `json:"changes"`
}

// ChangesSince lists what differs most from an earlier view.
func (v *View) ChangesSince(base *View, r traffic.Selection) (Changes, error) {
	if base.Chosen != v.Chosen { // only plain sFlow is that old
		base = Exact{Key: v.Key}.View()
	}
	if err := v.CheckFields(r, ""); err != nil {
		return Changes{}, err
	}
	by, err := traffic.NewGrouper(&r, v.Key)
	if err != nil {
		return Changes{}, err
	}
	before, _, _ := base.groupSizes(&r, by) // its source is the same
	after, notes, err := v.groupSizes(&r, by)
	if err != nil {
		return Changes{}, err
	}
	scores := make(map[traffic.GroupKey]float64, len(after))
	for _, sizes := range []map[traffic.GroupKey]Size{before, after} {
		for key := range sizes {
			if v.perFlowSource() { // a sketch knows the flows that were candidates only in the other range
				before[key], after[key] = base.sizeOf(key.Key), v.sizeOf(key.Key)
			}
			if change := math.Abs(after[key].By(r.By).Value - before[key].By(r.By).Value); change >= 0.5 {
				scores[key] = change
			}
		}
	}

	answer, unsure := Changes{BaseFrom: base.From, BaseTo: base.To, Group: r.Group, Changes: []Change{}}, 0
	keys, earlier, later := highest(scores, r.Top), base.newContest(), v.newContest()
	for key := range scores {
		earlier.Enter(before[key].By(r.By), before[key].Samples)
		later.Enter(after[key].By(r.By), after[key].Samples)
	}
	z := chosenZ(keys, scores, func(key traffic.GroupKey) float64 {
		return before[key].By(r.By).Variance + after[key].By(r.By).Variance
	})
	for _, key := range keys {
		wasSize, isSize := base.sizeIn(before, key, after[key]), v.sizeIn(after, key, before[key])
		was, is := wasSize.By(r.By), isSize.By(r.By)
		then, now := interval.Fairness{Low: base.judgeSize(earlier, wasSize, r.By).Low, Value: 1}.Apply(was.Wider(z)), interval.Fairness{Low: v.judgeSize(later, isSize, r.By).Low, Value: 1}.Apply(is.Wider(z))
		// Chance adds up as a square, and other doubts in full.
		reach := func(a, b, doubt float64) float64 { return max(math.Hypot(a, b), min(a+b, math.Hypot(a, b)+doubt)) }
		difference := is.Value - was.Value
		change := interval.Whole(difference, difference-reach(now.Value-now.Low, then.High-then.Value, is.Below+was.Above),
			difference+reach(now.High-now.Value, then.Value-then.Low, is.Above+was.Below))
		answer.Changes = append(answer.Changes, Change{by.Kept.Name(key.Key), by.Name(key), then, now, change})
		if change.Low <= 0 && change.High >= 0 {
			unsure++
		}
	}

	for _, note := range base.notes {
		if !slices.Contains(v.notes, note) {
			notes = append(notes, "in the earlier range, "+note)
		}
	}
	if earlier, later := base.To.Sub(base.From), v.To.Sub(v.From); earlier > 0 && math.Abs(float64(later)/float64(earlier)-1) > 0.1 {
		notes = append(notes, fmt.Sprintf("the ranges differ in length: %v, then %v", earlier, later))
	}
	if unsure > 0 {
		notes = append(notes, fmt.Sprintf("the sample is too thin for %d of %d rows: their change may be chance", unsure, len(answer.Changes)))
	}
	answer.Meta = v.Describe(estimate.FromBoth, notes...)
	return answer, nil
}

// chosenZ is how many standard deviations the listed rows' intervals must reach, given how many other
// rows chance could have put in their place (Benjamini and Yekutieli).
func chosenZ(listed []traffic.GroupKey, scores map[traffic.GroupKey]float64, variance func(traffic.GroupKey) float64) float64 {
	if len(listed) == 0 {
		return interval.Z95
	}
	const reach = 4
	rivals, lowest := 0.0, scores[listed[len(listed)-1]]
	for key, score := range scores {
		if score+reach*math.Sqrt(variance(key)) >= lowest {
			rivals++
		}
	}
	return max(interval.Z95, math.Sqrt2*math.Erfcinv(0.05*float64(len(listed))/rivals))
}

// sizeIn returns a group's size, or for one that was not seen, how large it may have been.
func (v *View) sizeIn(sizes map[traffic.GroupKey]Size, key traffic.GroupKey, elsewhere Size) Size {
	if s, seen := sizes[key]; seen && s.Packets.Value > 0 {
		return s
	}
	if v.perFlowSource() {
		return sizes[key]
	}
	return v.unseenSize(&key.Key, elsewhere.Bytes.Value/max(elsewhere.Packets.Value, 1))
}
