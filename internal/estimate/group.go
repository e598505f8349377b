package estimate

import (
	"github.com/sketchtap/sketchtap/packet"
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

// groupSizes sizes the groups of the flows that pass a filter.
func (v *View) groupSizes(r Selection, by fields) map[packet.Key]size {
	sizes, filter := map[packet.Key]size{}, &r.Filter
	if by.covers(fieldsOf(v.key)) {
		for _, e := range v.candidates(filter, r.Top) {
			if !e.vanished {
				sizes[e.key] = v.flowSize(e)
			}
		}
		return sizes
	}
	groups := map[packet.Key]*group{}
	for i := range v.flows {
		if e := &v.flows[i]; filter.matches(&e.key) {
			key := by.narrow(&e.key)
			if groups[key] == nil {
				groups[key] = &group{}
			}
			v.addTo(groups[key], e)
		}
	}
	for key, g := range groups {
		sizes[key] = v.groupSize(g)
	}
	return sizes
}

// KeyColumns says which of src, dst, proto, sport and dport a grouping keeps.
func KeyColumns(group string) (kept [5]bool) {
	by, known := groupings[group]
	for i := range kept {
		kept[i] = !known || by.covers(1<<i)
	}
	return kept
}
