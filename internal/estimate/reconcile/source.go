package reconcile

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// FromDevices reports whether the view is of what switches and routers export.
func (v *View) FromDevices() bool {
	return v.Chosen == estimate.FromSFlow || v.Chosen == estimate.FromNetFlow
}

// perFlowSource reports whether the source is a sketch that is asked one flow at a time.
func (v *View) perFlowSource() bool {
	return estimate.WantsWindows(v.Chosen) || v.Chosen == estimate.FromCountMin
}

// summed reports whether the source can only add taps up.
func (v *View) summed() bool {
	return v.FromDevices() || v.perFlowSource() && (v.PointCount > 1 || v.mirrors)
}

// Describe describes an answer that, unless the user chose, comes from the given source.
func (v *View) Describe(source string, notes ...string) estimate.Meta {
	if v.IsExact {
		source = estimate.FromExact
	}
	unseen := min(interval.Unseen(v.unit), v.uncounted)
	if v.To.IsZero() {
		unseen = interval.Unknown.High
	}
	return estimate.Meta{
		From: v.From, To: v.To, Seconds: v.Seconds(), Source: cmp.Or(v.Chosen, source), Deduplicated: !v.summed() && (!v.IsExact || len(v.Taps) <= 1),
		Notes: append(append([]string{}, v.notes...), notes...), Unseen: &unseen, NoData: v.To.IsZero(),
	}
}

// NeedSamples refuses a question about distinct things to a source that has only packet samples.
func (v *View) NeedSamples(what string) error {
	if v.Chosen == "" || v.Chosen == estimate.FromAROMA {
		return nil
	}
	return &traffic.SelectionError{Name: "source", Problem: fmt.Sprintf("%s cannot tell %s; that takes the source aroma", v.Chosen, what)}
}

// Using returns a copy of the view that answers from one source, or from the best for "".
func (v *View) Using(source string) (*View, error) {
	if v.IsExact && source != "" {
		return nil, &traffic.SelectionError{Name: "source", Problem: "an exact count has no sketches to choose from"}
	}
	if v.parts != nil {
		return v.partsUsing(source)
	}
	chosen := *v
	chosen.Chosen, chosen.notes = source, slices.Clip(v.notes)
	switch {
	case source == estimate.FromAROMA:
		chosen.resize(record.Counted|record.Sampled, v.hitUnit())
	case source == estimate.FromSampler:
		const unseenUnits = 3 // what the tallies have lost may all be one group's
		chosen.resize(record.Picked, v.Rate-1+v.Floor+v.unlisted/unseenUnits)
		chosen.uncounted = float64(v.Summed.Packets())
		chosen.noteLostPicks()
	case chosen.perFlowSource() || source == estimate.FromKMV:
		if err := chosen.chooseSketch(); err != nil {
			return nil, err
		}
	}
	if chosen.summed() {
		chosen.Note(estimate.SummedNote(source))
	}
	if source == estimate.FromNetFlow {
		chosen.Note("a flow record's IP packets and bytes are spread evenly over its time, and flows that are not yet exported are missing")
	}
	if chosen.FromDevices() {
		chosen.Note(estimate.DeviceNotes(v.Taps)...)
	}
	return &chosen, nil
}

// resize sizes the flows as one paper does, and keeps the totals.
func (v *View) resize(uses record.Evidence, unit float64) {
	if v.Surveyed != nil {
		v.Evidence, v.unit = slices.Clone(v.Evidence), unit
		v.Surveyed.sizeFlows(v.Evidence, uses)
	}
}

func (v *View) noteLostPicks() {
	if v.untallied > 0 {
		v.Note(fmt.Sprintf("%d of %d taps take no packet samples, so only aroma covers them all", v.untallied, v.PointCount))
	}
	if v.unlisted > 0.02*v.small {
		v.Note(fmt.Sprintf("the tallies had no room for about %.0f packets of small flows, so a group of those may be missing, or far too low", v.unlisted))
	}
}
