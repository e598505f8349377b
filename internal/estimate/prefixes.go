package estimate

import (
	"net/netip"
	"slices"
)

// The prefix lengths of the hierarchy, longest first.
var ipv4Levels, ipv6Levels = []int{32, 24, 16, 8}, []int{128, 64, 48, 32, 16}

// Prefix is a heavy prefix.
type Prefix struct {
	Prefix  string   `json:"prefix"`
	Packets Estimate `json:"packets"`
	Bytes   Estimate `json:"bytes"`
	// Own is what is left of packets or bytes without the listed prefixes below this one.
	Own Estimate `json:"own"`
}

// Prefixes is the answer of the query prefixes. A prefix comes before those below it.
type Prefixes struct {
	Meta
	Threshold float64  `json:"threshold"` // in packets or bytes
	Prefixes  []Prefix `json:"prefixes"`
}

// member is a flow in the hierarchy.
type member struct {
	*evidence
	addr    netip.Addr
	claimed bool // by a listed prefix
}

// Prefixes finds the hierarchical heavy hitters.
func (v *View) Prefixes(r Selection) (Prefixes, error) {
	if err := v.checkFields(r, r.Side); err != nil {
		return Prefixes{}, err
	}
	var all group
	var families [2][]member
	for i := range v.flows {
		if e := &v.flows[i]; r.Filter.matches(&e.key) {
			v.addTo(&all, e)
			m := member{evidence: e, addr: e.key.Src.IP()}
			if r.Side == "dst" {
				m.addr = e.key.Dst.IP()
			}
			family := m.addr.BitLen() / 128
			families[family] = append(families[family], m)
		}
	}
	threshold := r.Threshold * v.groupSize(&all).by(r.By).value
	if r.Filter == NoFilter && r.By == "packets" {
		threshold = r.Threshold * v.Packets().Value
	}

	found, thinRows := map[netip.Prefix]Prefix{}, 0
	for family, members := range families {
		slices.SortStableFunc(members, func(a, b member) int { return a.addr.Compare(b.addr) })
		for _, length := range [][]int{ipv4Levels, ipv6Levels}[family] {
			for rest := members; len(rest) > 0; {
				prefix := netip.PrefixFrom(rest[0].addr, length).Masked()
				whole, own, count := v.prefixSizes(prefix, rest)
				deciding := whole
				if r.Discounted {
					deciding = own
				}
				if value := deciding.by(r.By).value; value >= threshold && value > 0 {
					found[prefix] = Prefix{prefix.String(), whole.packets.estimate(), whole.bytes.estimate(), own.by(r.By).estimate()}
					for i := range count {
						rest[i].claimed = true
					}
					if deciding.samples < thin {
						thinRows++
					}
				}
				rest = rest[count:]
			}
		}
	}
	answer := Prefixes{Meta: v.meta(fromBoth, thinNote(thinRows, len(found))...), Threshold: whole(threshold, 0, 0).Value, Prefixes: []Prefix{}}
	for _, prefix := range sortedPrefixes(found) {
		answer.Prefixes = append(answer.Prefixes, found[prefix])
	}
	return answer, nil
}

// prefixSizes sizes the members at the front that lie in prefix: all, and the unclaimed.
func (v *View) prefixSizes(prefix netip.Prefix, members []member) (whole, own size, count int) {
	var all, unclaimed group
	for ; count < len(members) && prefix.Contains(members[count].addr); count++ {
		v.addTo(&all, members[count].evidence)
		if !members[count].claimed {
			v.addTo(&unclaimed, members[count].evidence)
		}
	}
	if unclaimed != (group{}) {
		own = v.groupSize(&unclaimed)
	}
	return v.groupSize(&all), own, count
}

func sortedPrefixes(found map[netip.Prefix]Prefix) (prefixes []netip.Prefix) {
	for prefix := range found {
		prefixes = append(prefixes, prefix)
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return prefixes
}
