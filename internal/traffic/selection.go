// Package traffic has the words for traffic: filters, dimensions to group by, and names. Detection and queries both use it.
package traffic

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Selection says which flows to estimate, and how to add them up and rank them.
type Selection struct {
	Top        int
	By         string
	Group      string
	Filter     Filter
	Side       string
	Threshold  float64
	Discounted bool
	Bins       string
	Names      Namer
}

// Filter picks the flows that match something in each of its lists. An empty list matches all.
type Filter struct {
	Prefix, Src, Dst              Networks
	Proto, Port, SrcPort, DstPort Numbers

	Expression *Expression // nil matches all
	Directory  Directory
}

// Networks is a list of prefixes.
type Networks []netip.Prefix

// Numbers is a list of ranges, each with its first and last number.
type Numbers [][2]int

func (n Networks) have(addr *packet.Addr) bool {
	return len(n) == 0 || slices.ContainsFunc(n, func(prefix netip.Prefix) bool { return prefix.Contains(addr.IP()) })
}

func (n Numbers) have(value uint16) bool {
	return len(n) == 0 || slices.ContainsFunc(n, func(r [2]int) bool { return r[0] <= int(value) && int(value) <= r[1] })
}

// First is the address that a list of one names.
func (n Networks) First() (addr packet.Addr) {
	if len(n) > 0 {
		addr = n[0].Addr().As16()
	}
	return addr
}

// First is the number that a list of one names.
func (n Numbers) First() uint16 {
	if len(n) == 0 {
		return 0
	}
	return uint16(n[0][0])
}

// IsEmpty reports whether the filter matches every flow.
func (f *Filter) IsEmpty() bool { return !f.hasLists() && f.Expression == nil }

func (f *Filter) hasLists() bool {
	return len(f.Prefix)+len(f.Src)+len(f.Dst)+len(f.Proto)+len(f.Port)+len(f.SrcPort)+len(f.DstPort) > 0
}

// OfKey is Of for a filter that needs no more than the key.
func (f *Filter) OfKey(key *packet.Key, during Period) Truth {
	return f.Of(&record.Traits{Key: *key}, nil, during)
}

// DependsOnTime reports whether the filter asks for a name, and names have dates.
func (f *Filter) DependsOnTime() bool {
	return f.Directory.Names.HaveDates() && f.Expression.Has(func(x *Expression) bool { return x.Test == InNamed })
}

// Check says what the directory lacks for the filter, if anything.
func (f *Filter) Check() (problem string) { return f.Expression.Check(packet.FiveTuple, &f.Directory) }

func (f *Filter) inLists(key *packet.Key) bool {
	return f.Proto.have(uint16(key.Proto)) && f.SrcPort.have(key.SrcPort) && f.DstPort.have(key.DstPort) &&
		(f.Port.have(key.SrcPort) || f.Port.have(key.DstPort)) &&
		f.Src.have(&key.Src) && f.Dst.have(&key.Dst) && (f.Prefix.have(&key.Src) || f.Prefix.have(&key.Dst))
}

// CheckOneFlow refuses a filter that could match several values of a field.
func (f *Filter) CheckOneFlow() *SelectionError {
	several := func(n Networks) bool { return len(n) > 1 || len(n) == 1 && !n[0].IsSingleIP() }
	switch {
	case several(f.Src) || len(f.Src)+len(f.Dst) == 0:
		return &SelectionError{"src", "a flow needs one address here"}
	case several(f.Dst):
		return &SelectionError{"dst", "a flow needs one address here"}
	}
	for i, n := range []Numbers{f.Proto, f.SrcPort, f.DstPort} {
		if len(n) > 1 || len(n) == 1 && n[0][0] != n[0][1] {
			return &SelectionError{[]string{"proto", "sport", "dport"}[i], "a flow needs one number here; to add up several, use the query top"}
		}
	}
	return nil
}

// SelectionError says that the Report cannot give what was chosen.
type SelectionError struct {
	Name, Problem string
}

func (e *SelectionError) Error() string { return fmt.Sprintf("%s: %s", e.Name, e.Problem) }

// Picks reports whether a record of a digest surely matches, at a time in Unix nanoseconds.
func (f *Filter) Picks(r *report.Record, d *report.Digest, at int64) bool {
	traits, routes := record.TraitsOf(r), record.RoutesOf(d)
	return f.Of(&traits, &routes, Instant(at)) == Yes
}

// Of gives the filter's verdict on some packets, which passed at some time in a period.
func (f *Filter) Of(t *record.Traits, routes *record.Routes, during Period) Truth {
	switch {
	case f.hasLists() && !f.inLists(&t.Key):
		return No
	case f.Expression == nil:
		return Yes
	}
	return f.Expression.of(t, routes, &f.Directory, during)
}
