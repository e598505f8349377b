package traffic

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"math"
	"net/netip"
	"slices"
	"sort"
	"strings"
)

// Assignment is a name that a prefix has for some time.
type Assignment struct {
	Name string
	Period
}

// Names are the user's own. At any time, the longest prefix that holds an address and has a name then names it.
type Names struct {
	byPrefix   map[netip.Prefix][]Assignment
	ipv4, ipv6 []int // the lengths that occur, longest first
	addresses  *addressSet
	// holders has each name that a prefix ever has. It is nil if no name has dates.
	holders map[holder]bool
}

type holder struct {
	prefix netip.Prefix
	folded string
}

// fold makes texts the same that strings.EqualFold finds equal.
func fold(name string) string { return strings.ToLower(strings.ToUpper(name)) }

// NewNames keeps the map. Each prefix's assignments must be in order of time, and must not overlap.
func NewNames(byPrefix map[netip.Prefix][]Assignment) *Names {
	n := &Names{byPrefix: byPrefix, addresses: newAddressSet(slices.Collect(maps.Keys(byPrefix)))}
	dated := false
	for prefix, assignments := range byPrefix {
		lengths := n.lengthsFor(prefix.Addr())
		if !slices.Contains(*lengths, prefix.Bits()) {
			*lengths = append(*lengths, prefix.Bits())
			slices.SortFunc(*lengths, func(a, b int) int { return b - a })
		}
		dated = dated || assignments[0].Period != Always
	}
	if !dated {
		return n
	}
	n.holders = map[holder]bool{}
	for prefix, assignments := range byPrefix {
		for _, a := range assignments {
			n.holders[holder{prefix, fold(a.Name)}] = true
		}
	}
	return n
}

// HaveDates reports whether any name depends on the time. n may be nil.
func (n *Names) HaveDates() bool { return n != nil && n.holders != nil }

func (n *Names) lengthsFor(addr netip.Addr) *[]int {
	if addr.Is4() {
		return &n.ipv4
	}
	return &n.ipv6
}

func (n *Names) at(addr netip.Addr, at int64) (name string, until int64) {
	until = math.MaxInt64
	if n == nil {
		return "", until
	}
	for _, bits := range *n.lengthsFor(addr) {
		assignments := n.byPrefix[netip.PrefixFrom(addr, bits).Masked()]
		if len(assignments) > 1 {
			assignments = assignments[sort.Search(len(assignments), func(i int) bool { return assignments[i].Until > at }):]
		}
		if len(assignments) == 0 || assignments[0].Until <= at {
			continue
		}
		next := &assignments[0]
		if next.From <= at {
			return next.Name, min(until, next.Until)
		}
		until = min(until, next.From)
	}
	return "", until
}

// during gives the names that an address has in a period, one after another, with "" for a time without one.
// A name may come twice in a row.
func (n *Names) during(addr netip.Addr, p Period) iter.Seq[string] {
	return func(yield func(string) bool) {
		name, until := n.at(addr, p.From)
		for yield(name) && until < p.Until {
			name, until = n.at(addr, until)
		}
	}
}

// has is Unknown if the address has the name for only a part of the period.
func (n *Names) has(addr netip.Addr, wanted string, p Period) Truth {
	name, until := n.at(addr, p.From)
	atFirst := strings.EqualFold(name, wanted)
	if until >= p.Until {
		return truthOf(atFirst)
	}
	// An address can have hundreds of names in a thinned span, and most addresses never have the wanted one.
	if wanted != "" && !n.everHas(addr, wanted) {
		return No
	}
	for until < p.Until {
		name, until = n.at(addr, until)
		if strings.EqualFold(name, wanted) != atFirst {
			return Unknown
		}
	}
	return truthOf(atFirst)
}

func (n *Names) everHas(addr netip.Addr, name string) bool {
	folded := fold(name)
	return slices.ContainsFunc(*n.lengthsFor(addr), func(bits int) bool {
		return n.holders[holder{netip.PrefixFrom(addr, bits).Masked(), folded}]
	})
}

// overlap reports whether any address of a network ever has a name. n may be nil.
func (n *Names) overlap(network netip.Prefix) bool {
	switch {
	case n == nil:
		return false
	case network.Addr().Is4():
		return anyOverlaps(n.addresses.ipv4, rangeOf(network))
	}
	return anyOverlaps(n.addresses.ipv6, rangeOf(network))
}

// mostSpelledOut is how many names a row shows of an address that has had several.
const mostSpelledOut = 3

// Label is what an address is called in some periods, such as "Acme" or "Acme, then Bolt". n may be nil.
func (n *Names) Label(addr netip.Addr, periods ...Period) string {
	var names []string
	for _, p := range periods {
		names = slices.AppendSeq(names, n.during(addr, p))
	}
	names = slices.Compact(names)
	if len(names) <= 1 {
		return strings.Join(names, "")
	}
	for i := range names {
		names[i] = cmp.Or(names[i], "no name")
	}
	if len(names) > mostSpelledOut {
		return fmt.Sprintf("%s, and %d changes later %s", names[0], len(names)-1, names[len(names)-1])
	}
	return strings.Join(names, ", then ")
}
