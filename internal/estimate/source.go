package estimate

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// The structures that an estimate can come from.
const (
	FromExact     = "exact"
	FromAROMA     = "aroma"
	fromSampler   = "sampler"
	fromBoth      = "aroma+sampler"
	fromLSS       = "lss"
	fromJellyfish = "jellyfish"
	fromCountMin  = "countmin"
	fromKMV       = "kmv"
	// FromSFlow is plain sFlow from other devices.
	FromSFlow = "sflow"
	// FromNetFlow is their NetFlow and IPFIX.
	FromNetFlow = "netflow"
)

// Sources are those that a view can be told to answer from.
var Sources = []string{FromAROMA, fromSampler, fromLSS, fromJellyfish, fromCountMin, fromKMV, FromSFlow, FromNetFlow}

// Using returns a copy of the view that answers from one source, or from the best for "".
func (v *View) Using(source string) (*View, error) {
	chosen := *v
	chosen.notes = slices.Clip(v.notes)
	if v.exact && source != "" {
		return nil, &traffic.SelectionError{Name: "source", Problem: "an exact count has no sketches to choose from"}
	}
	if v.untallied > 0 && (source == "" || source == fromSampler) {
		chosen.notes = append(chosen.notes, fmt.Sprintf("%d of %d taps take no packet samples, so only aroma covers them all", v.untallied, v.taps))
		source = cmp.Or(source, FromAROMA)
	}
	chosen.source = source
	if chosen.perFlowSource() || source == fromKMV {
		if err := chosen.chooseSketch(); err != nil {
			return nil, err
		}
	}
	if (source == fromSampler || chosen.fromDevices()) && v.unlisted > 0.02*v.smallTallied {
		chosen.notes = append(chosen.notes, fmt.Sprintf("the tallies had no room for about %.0f packets of small flows, so a group of those may be missing, or far too low", v.unlisted))
	}
	if chosen.summed() {
		chosen.notes = append(chosen.notes, summedNote(source))
	}
	if source == FromNetFlow {
		chosen.notes = append(chosen.notes, "a flow record's IP packets and bytes are spread evenly over its time, and flows that are not yet exported are missing")
	}
	if chosen.fromDevices() {
		chosen.notes = append(chosen.notes, deviceNotes(v.tapList)...)
	}
	return &chosen, nil
}

// fromDevices reports whether the view is of what switches and routers export.
func (v *View) fromDevices() bool { return v.source == FromSFlow || v.source == FromNetFlow }

func summedNote(source string) string {
	return "not de-duplicated: with " + source + ", a packet counts at every tap that saw it"
}

// WantsWindows reports whether a source is LSS or Jellyfish.
func WantsWindows(source string) bool { return source == fromLSS || source == fromJellyfish }

// perFlowSource reports whether the source is a sketch that is asked one flow at a time.
func (v *View) perFlowSource() bool { return WantsWindows(v.source) || v.source == fromCountMin }

// summed reports whether the source can only add taps up.
func (v *View) summed() bool {
	return v.fromDevices() || v.perFlowSource() && (v.taps > 1 || v.mirrors)
}

// needSizes refuses to rank with a source that has no sizes, or cannot list what is in a group.
func (v *View) needSizes(ofGroups bool) error {
	switch {
	case v.source == fromKMV:
		return &traffic.SelectionError{Name: "source", Problem: "kmv only counts flows; see the query summary"}
	case ofGroups && v.perFlowSource():
		return &traffic.SelectionError{Name: "source", Problem: v.source + " sizes single flows, and cannot list those of a group or prefix"}
	}
	return nil
}

// meta describes an answer that, unless the user chose, comes from the given source.
func (v *View) meta(source string, notes ...string) Meta {
	if v.exact {
		source = FromExact
	}
	return Meta{
		From: v.start, To: v.end, Seconds: v.Seconds(), Source: cmp.Or(v.source, source), Deduplicated: !v.summed() && (!v.exact || v.inputs <= 1),
		Notes: append(append([]string{}, v.notes...), notes...),
	}
}

// needSamples refuses a question about distinct things to a source that has only packet samples.
func (v *View) needSamples(what string) error {
	if v.source == "" || v.source == FromAROMA {
		return nil
	}
	return &traffic.SelectionError{Name: "source", Problem: fmt.Sprintf("%s cannot tell %s; that takes the source aroma", v.source, what)}
}

// checkFields refuses a request for what the agents' --key has left out of their flows.
func (v *View) checkFields(r traffic.Selection, side string) error {
	if err := v.needSizes(side != "" || !traffic.Grouping(r.Group, v.key).Covers(traffic.FieldsOf(v.key))); err != nil {
		return err
	}
	hasSrc, hasDst, hasPorts := v.key != packet.Destination, v.key != packet.Source, v.key == packet.FiveTuple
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
			return &traffic.SelectionError{Name: need.name, Problem: fmt.Sprintf("flows were measured with --key %v, which leaves that out", v.key)}
		}
	}
	return nil
}

// thin is how few samples make an estimate little more than a guess.
const thin = 10

func thinNote(thinRows, rows int) []string {
	if thinRows == 0 {
		return nil
	}
	return []string{fmt.Sprintf("the sample is too thin for %d of %d rows: each rests on fewer than %d samples", thinRows, rows, thin)}
}
