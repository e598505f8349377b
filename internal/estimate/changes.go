package estimate

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/packet"
)

// Change is how a flow or group differs between two ranges, in packets or bytes.
type Change struct {
	FlowKey
	Before Estimate `json:"before"`
	After  Estimate `json:"after"`
	Change Estimate `json:"change"`
}

// Changes is the answer of the query changes. From and To are those of the later range.
type Changes struct {
	Meta
	BaseFrom time.Time `json:"base_from,omitzero"`
	BaseTo   time.Time `json:"base_to,omitzero"`
	Group    string    `json:"group"`
	Changes  []Change  `json:"changes"`
}

// ChangesSince lists what differs most from an earlier view.
func (v *View) ChangesSince(base *View, r Selection) (Changes, error) {
	if base.source != v.source { // only plain sFlow is that old
		base = &View{key: v.key, exact: true}
	}
	if err := v.checkFields(r, ""); err != nil {
		return Changes{}, err
	}
	by := v.grouping(r)
	before, after := base.groupSizes(r, by), v.groupSizes(r, by)
	scores := make(map[packet.Key]float64, len(after))
	for _, sizes := range []map[packet.Key]size{before, after} {
		for key := range sizes {
			if v.perFlowSource() { // a sketch knows the flows that were candidates only in the other range
				before[key], after[key] = base.sizeOf(key), v.sizeOf(key)
			}
			if change := math.Abs(after[key].by(r.By).value - before[key].by(r.By).value); change >= 0.5 {
				scores[key] = change
			}
		}
	}

	answer, unsure := Changes{BaseFrom: base.start, BaseTo: base.end, Group: r.Group, Changes: []Change{}}, 0
	for _, key := range highest(scores, r.Top) {
		was, is := base.sizeIn(before, key, after[key]).by(r.By), v.sizeIn(after, key, before[key]).by(r.By)
		difference, half := is.value-was.value, z95*math.Sqrt(is.variance+was.variance)
		change := whole(difference, difference-half-was.above-is.below, difference+half+is.above+was.below)
		answer.Changes = append(answer.Changes, Change{by.name(key), was.estimate(), is.estimate(), change})
		if change.Low <= 0 && change.High >= 0 {
			unsure++
		}
	}

	var notes []string
	for _, note := range base.notes {
		if !slices.Contains(v.notes, note) {
			notes = append(notes, "in the earlier range, "+note)
		}
	}
	if earlier, later := base.end.Sub(base.start), v.end.Sub(v.start); earlier > 0 && math.Abs(float64(later)/float64(earlier)-1) > 0.1 {
		notes = append(notes, fmt.Sprintf("the ranges differ in length: %v, then %v", earlier, later))
	}
	if unsure > 0 {
		notes = append(notes, fmt.Sprintf("the sample is too thin for %d of %d rows: their change may be chance", unsure, len(answer.Changes)))
	}
	answer.Meta = v.meta(fromBoth, notes...)
	return answer, nil
}

// sizeIn returns a group's size, or for one that was not seen, how large it may have been.
func (v *View) sizeIn(sizes map[packet.Key]size, key packet.Key, elsewhere size) size {
	if s, seen := sizes[key]; seen && s.packets.value > 0 {
		return s
	}
	if v.perFlowSource() {
		return sizes[key]
	}
	return v.unseenSize(elsewhere.bytes.value / max(elsewhere.packets.value, 1))
}
