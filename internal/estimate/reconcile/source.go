package reconcile

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Using returns a copy of the view that answers from one source, or from the best for "".
func (v *View) Using(source string) (*View, error) {
	chosen := *v
	chosen.notes = slices.Clip(v.notes)
	if v.IsExact && source != "" {
		return nil, &traffic.SelectionError{Name: "source", Problem: "an exact count has no sketches to choose from"}
	}
	if v.untallied > 0 && (source == "" || source == estimate.FromSampler) {
		chosen.notes = append(chosen.notes, fmt.Sprintf("%d of %d taps take no packet samples, so only aroma covers them all", v.untallied, v.PointCount))
		source = cmp.Or(source, estimate.FromAROMA)
	}
	chosen.Chosen = source
	if chosen.perFlowSource() || source == estimate.FromKMV {
		if err := chosen.chooseSketch(); err != nil {
			return nil, err
		}
	}
	if (source == estimate.FromSampler || chosen.FromDevices()) && v.unlisted > 0.02*v.smallTallied {
		chosen.notes = append(chosen.notes, fmt.Sprintf("the tallies had no room for about %.0f packets of small flows, so a group of those may be missing, or far too low", v.unlisted))
	}
	if chosen.summed() {
		chosen.notes = append(chosen.notes, estimate.SummedNote(source))
	}
	if source == estimate.FromNetFlow {
		chosen.notes = append(chosen.notes, "a flow record's IP packets and bytes are spread evenly over its time, and flows that are not yet exported are missing")
	}
	if chosen.FromDevices() {
		chosen.notes = append(chosen.notes, estimate.DeviceNotes(v.Taps)...)
	}
	return &chosen, nil
}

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

// needSizes refuses to rank with a source that has no sizes, or cannot list what is in a group.
func (v *View) needSizes(ofGroups bool) error {
	switch {
	case v.Chosen == estimate.FromKMV:
		return &traffic.SelectionError{Name: "source", Problem: "kmv only counts flows; see the query summary"}
	case ofGroups && v.perFlowSource():
		return &traffic.SelectionError{Name: "source", Problem: v.Chosen + " sizes single flows, and cannot list those of a group or prefix"}
	}
	return nil
}

// Describe describes an answer that, unless the user chose, comes from the given source.
func (v *View) Describe(source string, notes ...string) estimate.Meta {
	if v.IsExact {
		source = estimate.FromExact
	}
	return estimate.Meta{
		From: v.From, To: v.To, Seconds: v.Seconds(), Source: cmp.Or(v.Chosen, source), Deduplicated: !v.summed() && (!v.IsExact || v.inputs <= 1),
		Notes: append(append([]string{}, v.notes...), notes...),
	}
}

// NeedSamples refuses a question about distinct things to a source that has only packet samples.
func (v *View) NeedSamples(what string) error {
	if v.Chosen == "" || v.Chosen == estimate.FromAROMA {
		return nil
	}
	return &traffic.SelectionError{Name: "source", Problem: fmt.Sprintf("%s cannot tell %s; that takes the source aroma", v.Chosen, what)}
}

// CheckFields refuses a request for what the agents' --key has left out of their flows.
func (v *View) CheckFields(r traffic.Selection, side string) error {
	if err := v.needSizes(side != "" || !traffic.Grouping(r.Group, v.Key).Covers(traffic.FieldsOf(v.Key))); err != nil {
		return err
	}
	hasSrc, hasDst, hasPorts := v.Key != packet.Destination, v.Key != packet.Source, v.Key == packet.FiveTuple
	f := r.Filter
	for _, need := range []struct {
		name    string
		missing bool
	}{
		{"side", side == "src" && !hasSrc || side == "dst" && !hasDst},
		{"src", len(f.Src) > 0 && !hasSrc},
		{"dst", len(f.Dst) > 0 && !hasDst},
		{"proto", len(f.Proto) > 0 && !hasPorts},
		{"port", len(f.Port) > 0 && !hasPorts},
		{"sport", len(f.SrcPort) > 0 && !hasPorts},
		{"dport", len(f.DstPort) > 0 && !hasPorts},
	} {
		if need.missing {
			return &traffic.SelectionError{Name: need.name, Problem: fmt.Sprintf("flows were measured with --key %v, which leaves that out", v.Key)}
		}
	}
	return nil
}
