package traffic

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/packet"
)

// Fields is a set of the fields of a flow's key.
type Fields uint8

// The fields.
const (
	SrcField Fields = 1 << iota
	DstField
	ProtoField
	SrcPortField
	DstPortField

	allFields = SrcField | DstField | ProtoField | SrcPortField | DstPortField
)

// groupings maps the parameter group to fields. "flow" is whatever the agents' key has.
var groupings = map[string]Fields{
	"src": SrcField, "dst": DstField, "pair": SrcField | DstField, "proto": ProtoField,
	"port": ProtoField | DstPortField, "dport": ProtoField | DstPortField, "sport": ProtoField | SrcPortField,
}

// FieldsOf are those that a kind of key keeps.
func FieldsOf(kind packet.KeyKind) Fields {
	if kind == packet.FiveTuple {
		return allFields
	}
	return groupings[kind.String()]
}

// Covers reports whether it has all of the other's.
func (f Fields) Covers(other Fields) bool { return f&other == other }

// Narrow zeroes the fields that are not in the set.
func (f Fields) Narrow(key *packet.Key) (narrowed packet.Key) {
	f.copyKept(&narrowed, key)
	return narrowed
}

func (f Fields) copyKept(narrowed, key *packet.Key) {
	if f.Covers(SrcField) {
		narrowed.Src = key.Src
	}
	if f.Covers(DstField) {
		narrowed.Dst = key.Dst
	}
	if f.Covers(ProtoField) {
		narrowed.Proto = key.Proto
	}
	if f.Covers(SrcPortField) {
		narrowed.SrcPort = key.SrcPort
	}
	if f.Covers(DstPortField) {
		narrowed.DstPort = key.DstPort
	}
}

// KeyColumns says which of src, dst, proto, sport and dport a grouping keeps.
func KeyColumns(group string) (kept [5]bool) {
	by := Grouping(group, packet.FiveTuple)
	for i := range kept {
		kept[i] = by.Covers(1 << i)
	}
	return kept
}

// KeyIsEnough reports whether those columns name a grouping's rows.
func KeyIsEnough(group string) bool {
	return !slices.ContainsFunc(strings.Split(group, ","), func(name string) bool { return dimensionKindOf(name) != ofKey })
}

// FlowKey names a flow, or a group of them. A field that is left out is empty or zero.
type FlowKey struct {
	Src     string `json:"src"`
	Dst     string `json:"dst"`
	Proto   uint8  `json:"proto"`
	SrcPort uint16 `json:"sport"`
	DstPort uint16 `json:"dport"`
}

// Name spells out a narrowed key.
func (f Fields) Name(key packet.Key) FlowKey {
	name := FlowKey{Proto: key.Proto, SrcPort: key.SrcPort, DstPort: key.DstPort}
	if f.Covers(SrcField) {
		name.Src = key.Src.IP().String()
	}
	if f.Covers(DstField) {
		name.Dst = key.Dst.IP().String()
	}
	return name
}

// Key is the flow's key.
func (f FlowKey) Key() packet.Key {
	src, _ := netip.ParseAddr(f.Src) // the zero address, if it is left out
	dst, _ := netip.ParseAddr(f.Dst)
	return packet.Key{Src: src.As16(), Dst: dst.As16(), Proto: f.Proto, SrcPort: f.SrcPort, DstPort: f.DstPort}
}

// Grouping is the fields of the key that a group keeps.
func Grouping(group string, key packet.KeyKind) (kept Fields) {
	for name := range strings.SplitSeq(group, ",") {
		if name != "" && dimensionKindOf(name) == ofKey {
			kept |= cmp.Or(groupings[name], FieldsOf(key))
		}
	}
	return kept
}

// HasPorts is for the protocols whose ports are in a flow's key.
func HasPorts(proto uint8) bool { return proto == TCP || proto == UDP || proto == SCTP }

// The numbers of the protocols that have ports.
const (
	TCP  = 6
	UDP  = 17
	SCTP = 132
)
