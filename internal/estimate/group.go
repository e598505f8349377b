package estimate

import (
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// fields is a set of the fields of a flow's key.
type fields uint8

const (
	srcField fields = 1 << iota
	dstField
	protoField
	srcPortField
	dstPortField

	allFields = srcField | dstField | protoField | srcPortField | dstPortField
)

// groupings maps the parameter group to fields. "flow" is whatever the agents' key has.
var groupings = map[string]fields{
	"src": srcField, "dst": dstField, "pair": srcField | dstField, "proto": protoField,
	"port": protoField | dstPortField, "dport": protoField | dstPortField, "sport": protoField | srcPortField,
}

func fieldsOf(kind packet.KeyKind) fields {
	if kind == packet.FiveTuple {
		return allFields
	}
	return groupings[kind.String()]
}

func (f fields) covers(other fields) bool { return f&other == other }

func (f fields) narrow(key *packet.Key) (narrowed packet.Key) {
	if f.covers(srcField) {
		narrowed.Src = key.Src
	}
	if f.covers(dstField) {
		narrowed.Dst = key.Dst
	}
	if f.covers(protoField) {
		narrowed.Proto = key.Proto
	}
	if f.covers(srcPortField) {
		narrowed.SrcPort = key.SrcPort
	}
	if f.covers(dstPortField) {
		narrowed.DstPort = key.DstPort
	}
	return narrowed
}

// groupSizes sizes the groups of what passes a filter.
func (v *View) groupSizes(r *Selection, by *grouper) (sizes map[groupKey]size, notes []string, err error) {
	if r.NeedsPackets() {
		sizes, notes = v.recordSizes(r, by)
		return sizes, notes, v.needRecords("group")
	}
	sizes, filter := map[groupKey]size{}, &r.Filter
	if by.kept.covers(fieldsOf(v.key)) {
		for _, e := range v.candidates(filter, r.Top) {
			if !e.vanished {
				sizes[by.groupOf(&report.Record{Key: e.key})] = v.flowSize(e)
			}
		}
		return sizes, nil, nil
	}
	groups := map[groupKey]*group{}
	for i := range v.flows {
		if e := &v.flows[i]; filter.matches(&e.key) {
			key := by.groupOf(&report.Record{Key: e.key})
			if groups[key] == nil {
				groups[key] = &group{}
			}
			v.addTo(groups[key], e)
		}
	}
	for key, g := range groups {
		sizes[key] = v.groupSize(g)
	}
	return sizes, nil, nil
}

// KeyColumns says which of src, dst, proto, sport and dport a grouping keeps.
func KeyColumns(group string) (kept [5]bool) {
	by := (&View{key: packet.FiveTuple}).grouping(Selection{Group: group})
	for i := range kept {
		kept[i] = by.covers(1 << i)
	}
	return kept
}

// KeyIsEnough reports whether those columns name a grouping's rows.
func KeyIsEnough(group string) bool {
	return !slices.ContainsFunc(strings.Split(group, ","), func(name string) bool { return dimensionKindOf(name) != ofKey })
}
