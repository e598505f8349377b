package traffic

import (
	"fmt"
	"math"
	"net/netip"
	"strings"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
)

// CheckKey refuses a filter that asks for what the agents' --key has left out of their flows, or the directory lacks.
func (f *Filter) CheckKey(key packet.KeyKind) error {
	for _, list := range []struct {
		name   string
		length int
		needs  Fields
	}{
		{"src", len(f.Src), SrcField}, {"dst", len(f.Dst), DstField}, {"proto", len(f.Proto), allFields},
		{"port", len(f.Port), allFields}, {"sport", len(f.SrcPort), allFields}, {"dport", len(f.DstPort), allFields},
	} {
		if list.length > 0 && !FieldsOf(key).Covers(list.needs) {
			return LeftOut(list.name, key)
		}
	}
	if problem := f.Expression.Check(key, &f.Directory); problem != "" {
		return &SelectionError{"filter", problem}
	}
	return nil
}

// LeftOut is the error for a parameter that asks for a field which flows' keys lack.
func LeftOut(parameter string, key packet.KeyKind) error {
	return &SelectionError{parameter, fmt.Sprintf("flows were measured with --key %v, which leaves that out", key)}
}

// Needs is what a question asks of a record.
type Needs struct {
	Ends record.End // whose addresses it looks at
	// Ports is for protocols too. Details are flags, lengths, VLANs and DSCP.
	Ports, Taps, Details bool
}

// Needs is what the filter asks.
func (f *Filter) Needs() (n Needs) {
	if len(f.Src)+len(f.Prefix) > 0 {
		n.Ends |= record.Src
	}
	if len(f.Dst)+len(f.Prefix) > 0 {
		n.Ends |= record.Dst
	}
	n.Ports = len(f.Proto)+len(f.Port)+len(f.SrcPort)+len(f.DstPort) > 0
	f.Expression.Has(func(x *Expression) bool {
		switch {
		case x.Test == PassesTap:
			n.Taps = true
		case x.Test >= HasFlags:
			n.Details = true
		case x.Test >= HasProto:
			n.Ports = true
		case x.Test == HasDirection:
			n.Ends = record.Src | record.Dst
		case x.Test >= InNetwork:
			n.Ends |= x.end()
		}
		return false
	})
	return n
}

func (x *Expression) end() record.End {
	if x.Source {
		return record.Src
	}
	return record.Dst
}

// Grouped adds what a grouping asks.
func (n Needs) Grouped(group string) Needs {
	kept := Grouping(group, packet.FiveTuple)
	n.Ports = n.Ports || kept.Covers(ProtoField)
	for name := range strings.SplitSeq(group, ",") {
		kind := dimensionKindOf(name)
		if kind == ofSource || kind == ofDirection || kept.Covers(SrcField) {
			n.Ends |= record.Src
		}
		if kind == ofDestination || kind == ofDirection || kept.Covers(DstField) {
			n.Ends |= record.Dst
		}
		n.Taps = n.Taps || kind == ofTap
		n.Details = n.Details || kind >= ofFlags && kind != ofTap
	}
	return n
}

// Within gives prefixes such that all that the filter matches has one of the ends in one of them, or nil.
func (f *Filter) Within() ([]netip.Prefix, record.End) {
	return narrowest(bound{f.Src, record.Src}, bound{f.Dst, record.Dst}, bound{f.Prefix, record.Src | record.Dst}, f.Expression.bound()).parts()
}

// bound is where matching traffic can be. It has no prefixes if that is anywhere.
type bound struct {
	prefixes []netip.Prefix
	ends     record.End
}

func (b bound) parts() ([]netip.Prefix, record.End) { return b.prefixes, b.ends }

func (b bound) share() (share float64) {
	for _, prefix := range b.prefixes {
		share += math.Exp2(-float64(prefix.Bits()))
	}
	return share
}

func narrowest(bounds ...bound) (best bound) {
	for _, b := range bounds {
		if len(b.prefixes) > 0 && (best.prefixes == nil || b.share() < best.share()) {
			best = b
		}
	}
	return best
}

func (x *Expression) bound() (b bound) {
	if x == nil {
		return b
	}
	if x.Test == InNetwork {
		return bound{[]netip.Prefix{x.Network}, x.end()}
	}
	for _, operand := range x.Operands {
		part := operand.bound()
		switch {
		case x.Test == All:
			b = narrowest(b, part)
		case x.Test == Any && part.prefixes != nil:
			b = bound{append(b.prefixes, part.prefixes...), b.ends | part.ends}
		default:
			return bound{}
		}
	}
	return b
}

// FlowKey reads the one flow that a filter names.
func (f *Filter) FlowKey(kind packet.KeyKind) (packet.Key, error) {
	have := FieldsOf(kind)
	usesPorts := len(f.Proto) > 0 && HasPorts(uint8(f.Proto.First()))
	for _, part := range []struct {
		name    string
		field   Fields
		missing bool
	}{
		{"src", SrcField, len(f.Src) == 0},
		{"dst", DstField, len(f.Dst) == 0},
		{"proto", ProtoField, len(f.Proto) == 0},
		{"sport", SrcPortField, len(f.SrcPort) == 0 && usesPorts},
		{"dport", DstPortField, len(f.DstPort) == 0 && usesPorts},
	} {
		if part.missing && have.Covers(part.field) {
			return packet.Key{}, &SelectionError{part.name, "it is needed to name a flow; to add up several, use the query top"}
		}
	}
	key := packet.Key{Src: f.Src.First(), Dst: f.Dst.First(), Proto: uint8(f.Proto.First()), SrcPort: f.SrcPort.First(), DstPort: f.DstPort.First()}
	return have.Narrow(&key), f.CheckKey(kind)
}
