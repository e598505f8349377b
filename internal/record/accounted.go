package record

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/wire"
)

// Accounted says whose flows are all on record in a span, so that what has no record did not happen. It is shared, and never changed.
type Accounted struct {
	// Prefixes are those that every tap accounts. Sources and Destinations are the hosts among them that have
	// only a sample of their flows at that end. Each list is in order, and its prefixes do not overlap.
	Prefixes, Sources, Destinations []netip.Prefix
}

// Bounds on the hosts with a sample that are named. Beyond them no host is known to be whole.
const (
	MaxSampledHosts = 256
	maxJoinedHosts  = 4096
)

// Has reports whether every flow with one of some ends in a prefix is on record.
func (a *Accounted) Has(prefix netip.Prefix, ends End) bool {
	if a == nil {
		return false
	}
	within, found := overlapping(a.Prefixes, prefix)
	_, asSource := overlapping(a.Sources, prefix)
	_, asDestination := overlapping(a.Destinations, prefix)
	isSampled := asSource && ends&Src != 0 || asDestination && ends&Dst != 0
	return found && within.Bits() <= prefix.Bits() && !isSampled
}

// overlapping finds a prefix of a list that overlaps another.
func overlapping(list []netip.Prefix, prefix netip.Prefix) (netip.Prefix, bool) {
	after, _ := slices.BinarySearchFunc(list, prefix.Masked(), netip.Prefix.Compare)
	for _, near := range list[max(0, after-1):min(after+1, len(list))] {
		if near.Overlaps(prefix) {
			return near, true
		}
	}
	return netip.Prefix{}, false
}

// Common lists the addresses that are in both of two lists of prefixes.
func Common(a, b []netip.Prefix) (both []netip.Prefix) {
	if slices.Equal(a, b) {
		return a
	}
	for _, lists := range [][2][]netip.Prefix{{a, b}, {b, a}} {
		for _, prefix := range lists[0] {
			outer, found := overlapping(lists[1], prefix)
			if found && outer.Bits() <= prefix.Bits() {
				both = append(both, prefix)
			}
		}
	}
	return outermost(both)
}

// outermost sorts prefixes in place, and leaves out those that lie in another.
func outermost(prefixes []netip.Prefix) []netip.Prefix {
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	kept := prefixes[:0]
	for _, prefix := range prefixes {
		if len(kept) == 0 || !kept[len(kept)-1].Overlaps(prefix) {
			kept = append(kept, prefix)
		}
	}
	return kept
}

// hostSet is some hosts at each end.
type hostSet struct {
	sources, destinations map[netip.Prefix]bool
}

func newHostSet() hostSet { return hostSet{map[netip.Prefix]bool{}, map[netip.Prefix]bool{}} }

func (h hostSet) addSampled(a *Accounted) {
	for _, host := range a.Sources {
		h.sources[host] = true
	}
	for _, host := range a.Destinations {
		h.destinations[host] = true
	}
}

func (h hostSet) isFull() bool { return len(h.sources)+len(h.destinations) > maxJoinedHosts }

func (h hostSet) asSampled(prefixes []netip.Prefix) *Accounted {
	if h.isFull() {
		return &Accounted{}
	}
	return &Accounted{prefixes, outermost(slices.Collect(maps.Keys(h.sources))), outermost(slices.Collect(maps.Keys(h.destinations)))}
}

func joinAccounted(spans []Span) *Accounted {
	isPlain := func(s Span) bool { return s.Accounted == nil }
	switch {
	case !slices.ContainsFunc(spans, func(s Span) bool { return !isPlain(s) }):
		return nil
	case slices.ContainsFunc(spans, isPlain):
		return &Accounted{}
	}
	prefixes, sampled := spans[0].Accounted.Prefixes, newHostSet()
	for i := 0; i < len(spans) && !sampled.isFull(); i++ {
		prefixes = Common(prefixes, spans[i].Accounted.Prefixes)
		sampled.addSampled(spans[i].Accounted)
	}
	return sampled.asSampled(prefixes)
}

// without is for hosts whose records are being thinned. It may change the set.
func (a *Accounted) without(hosts hostSet) *Accounted {
	if a == nil {
		return nil
	}
	hosts.addSampled(a)
	return hosts.asSampled(a.Prefixes)
}

func (a *Accounted) lists() [3]*[]netip.Prefix {
	return [...]*[]netip.Prefix{&a.Prefixes, &a.Sources, &a.Destinations}
}

var accountedFields = [...]wire.Number{accountedField, sampledSrcField, sampledDstField}

func (a *Accounted) write(w *wire.Writer) {
	if a == nil {
		return
	}
	w.Bool(hasAccountsField, true)
	for i, list := range a.lists() {
		for _, prefix := range *list {
			data, _ := prefix.MarshalBinary() // it never fails
			w.Bytes(accountedFields[i], data)
		}
	}
}

func readAccounted(m wire.Message) *Accounted {
	var a Accounted
	for i, list := range a.lists() {
		for data := range m.All(accountedFields[i]) {
			var prefix netip.Prefix
			m.Fail(prefix.UnmarshalBinary(data))
			*list = append(*list, prefix)
		}
	}
	if m.Uint(hasAccountsField) == 0 {
		return nil
	}
	return &a
}
