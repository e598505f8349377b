package traffic

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Test is what an Expression asks.
type Test uint8

// The tests. Those from HasProto on need more than addresses, and those from HasFlags on more than a flow's key.
const (
	All Test = iota // of Operands
	Any
	Not
	IsIPv4
	InNetwork
	InNamed
	InAS
	InCountry
	HasDirection
	HasProto
	HasPort
	HasFlags
	IsFragment
	HasLength
	HasVLAN
	HasDSCP
	PassesTap
)

// Expression is a parsed filter.
type Expression struct {
	Test     Test
	Operands []*Expression

	Source    bool // else the destination, for a test of one end
	Network   netip.Prefix
	Low, High uint32 // a range of numbers; for flags, the bits that are looked at and their values
	Text      string
}

// Truth is ordered so that "and" is the least of two, and "or" the most.
type Truth uint8

// The verdicts of a filter. Unknown is for a test of something that a record does not tell,
// or of a name that changes within its time.
const (
	No Truth = iota
	Unknown
	Yes
)

func truthOf(holds bool) Truth {
	if holds {
		return Yes
	}
	return No
}

// Has reports whether any of its tests is one that wanted picks.
func (x *Expression) Has(wanted func(*Expression) bool) bool {
	return x != nil && (wanted(x) || slices.ContainsFunc(x.Operands, func(operand *Expression) bool { return operand.Has(wanted) }))
}

// Needs reports whether it has a test from this one on.
func (x *Expression) Needs(least Test) bool {
	return x.Has(func(x *Expression) bool { return x.Test >= least })
}

// NeedsPackets reports whether the flow's key is not enough for it.
// Needs reports whether it has a test from this one on.
func (x *Expression) NeedsPackets() bool { return x.Needs(HasFlags) }

func (x *Expression) within(number uint32) Truth { return truthOf(x.Low <= number && number <= x.High) }

// of takes nil routes, and traits with only their key, unless it NeedsPackets.
func (x *Expression) of(r *record.Traits, d *record.Routes, dir *Directory, during Period) (result Truth) {
	addr, port := &r.Key.Dst, r.Key.DstPort
	if x.Source {
		addr, port = &r.Key.Src, r.Key.SrcPort
	}
	switch x.Test {
	case All:
		result = Yes
		for i := 0; i < len(x.Operands) && result != No; i++ {
			result = min(result, x.Operands[i].of(r, d, dir, during))
		}
	case Any:
		for i := 0; i < len(x.Operands) && result != Yes; i++ {
			result = max(result, x.Operands[i].of(r, d, dir, during))
		}
	case Not:
		return Yes - x.Operands[0].of(r, d, dir, during)
	case IsIPv4:
		return truthOf(r.Key.Src.IP().Is4() || r.Key.Src == packet.Addr{} && r.Key.Dst.IP().Is4())
	case InNetwork:
		return truthOf(x.Network.Contains(addr.IP()))
	case InNamed:
		return dir.Names.has(addr.IP(), x.Text, during)
	case InAS:
		number, _ := dir.AS(addr.IP())
		return x.within(number)
	case InCountry:
		return truthOf(strings.EqualFold(dir.Country(addr.IP()), x.Text))
	case HasDirection:
		return x.within(uint32(dir.directionOf(&r.Key)))
	case HasProto:
		return x.within(uint32(r.Key.Proto))
	case HasPort:
		return min(truthOf(HasPorts(r.Key.Proto)), x.within(uint32(port)))
	case HasFlags:
		if r.Key.Proto == TCP && !r.HasFlags {
			return Unknown
		}
		return truthOf(r.Key.Proto == TCP && uint32(r.Flags)&x.Low == x.High)
	case IsFragment:
		if result = truthOf(seemsFragment(r)); result == No && !r.HasFlags {
			return Unknown
		}
	case HasLength:
		if result = x.within(r.Length); r.Length == 0 {
			return Unknown
		}
	default:
		return x.ofRoute(d.Hops[r.Route], d)
	}
	return result
}

// seemsFragment takes a lack of ports for one where the source tells no more.
func seemsFragment(r *record.Traits) bool {
	return r.Fragment || !r.HasFlags && HasPorts(r.Key.Proto) && r.Key.SrcPort == 0 && r.Key.DstPort == 0
}

// ofRoute holds if it does at any tap.
func (x *Expression) ofRoute(hops []report.Hop, d *record.Routes) (result Truth) {
	if len(hops) == 0 {
		return Unknown
	}
	for _, hop := range hops {
		switch {
		case x.Test == PassesTap:
			rest, ok := strings.CutPrefix(d.Taps[hop.Tap], x.Text)
			result = max(result, truthOf(ok && (rest == "" || rest[0] == ' ')))
		case !hop.Described:
			result = max(result, Unknown)
		case x.Test == HasVLAN:
			result = max(result, x.within(uint32(hop.VLAN)))
		default:
			result = max(result, x.within(uint32(hop.DSCP)))
		}
	}
	return result
}

// Check refuses a test that the flows' key or the directory cannot answer.
func (x *Expression) Check(kind packet.KeyKind, dir *Directory) (problem string) {
	have := FieldsOf(kind)
	x.Has(func(x *Expression) bool {
		end := map[bool]Fields{true: SrcField, false: DstField}[x.Source]
		switch {
		case x.Test >= InNetwork && x.Test <= InCountry && !have.Covers(end) || x.Test >= HasProto && x.Test <= HasFlags && have != allFields:
			problem = "flows were measured with --key " + kind.String() + ", which leaves a part of it out"
		case x.Test == HasDirection && !have.Covers(SrcField|DstField):
			problem = "flows were measured with --key " + kind.String() + ", and direction needs both addresses"
		case x.Test == HasDirection && !dir.TellsDirection():
			problem = noOwnPrefixes
		case x.Test == InNamed && dir.Names == nil:
			problem = "name needs a file of --names"
		case x.Test == InAS && dir.AS == nil:
			problem = noASFile
		case x.Test == InCountry && dir.Country == nil:
			problem = noCountryFile
		}
		return problem != ""
	})
	return problem
}

const (
	noASFile      = "AS numbers need an MMDB file, given with --asn-db"
	noCountryFile = "countries need an MMDB file, given with --country-db"
)
