package reconcile

import (
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// The prefix lengths of the hierarchy, longest first.
var ipv4Levels, ipv6Levels = []int{32, 24, 16, 8}, []int{128, 64, 48, 32, 16}

// Prefix is a heavy prefix.
type Prefix struct {
	Prefix  string            `json:"prefix"`
	Packets interval.Estimate `json:"packets"`
	Bytes   interval.Estimate `json:"bytes"`
	// Own is what is left of packets or bytes without the listed prefixes below this one.
	Own   interval.Estimate `json:"own"`
	Label string            `json:"label,omitempty"` // from the user's --names
	interval.Rates
}

// Prefixes is the answer of the query prefixes. A prefix comes before those below it.
type Prefixes struct {
	estimate.Meta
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
func (v *View) Prefixes(r traffic.Selection) (Prefixes, error) {
	if err := v.CheckFields(r, r.Side); err != nil {
		return Prefixes{}, err
	}
	v, r, err := v.Narrowed(r)
	if err != nil {
		return Prefixes{}, err
	}
	of, _ := v.BasisOf(r) // the filter has been checked
	var all group
	var families [2][]member
	for i := range v.Evidence {
		if e := &v.Evidence[i]; r.Filter.Matches(&e.Key) {
			v.addTo(&all, e)
			m := member{evidence: e, addr: e.Key.Src.IP()}
			if r.Side == "dst" {
				m.addr = e.Key.Dst.IP()
			}
			family := m.addr.BitLen() / 128
			families[family] = append(families[family], m)
		}
	}
	threshold := r.Threshold * v.groupSize(&all).By(r.By).Value
	if r.Filter.IsEmpty() && v.Picked == nil && r.By == "packets" {
		threshold = r.Threshold * v.Packets().Value
	}

	found, thinRows, rivals := map[netip.Prefix]Prefix{}, 0, v.newContest()
	for family, members := range families {
		slices.SortStableFunc(members, func(a, b member) int { return a.addr.Compare(b.addr) })
		for _, length := range [][]int{ipv4Levels, ipv6Levels}[family] {
			thinRows += v.listLevel(r, members, length, threshold, rivals, found)
		}
	}
	answer := Prefixes{Meta: v.Describe(estimate.FromBoth, estimate.ThinNote(thinRows, len(found))...), Threshold: interval.Whole(threshold, 0, 0).Value, Prefixes: []Prefix{}}
	for _, prefix := range sortedPrefixes(found) {
		row := found[prefix]
		if row.Rates = of.Rates(row.Packets, row.Bytes); r.Filter.Directory.Name != nil && prefix.IsSingleIP() {
			row.Label = r.Filter.Directory.Name(prefix.Addr())
		}
		answer.Prefixes = append(answer.Prefixes, row)
	}
	return answer, nil
}

// listLevel adds the heavy prefixes of one length, and returns how many of them are thin.
func (v *View) listLevel(r traffic.Selection, members []member, length int, threshold float64, all *interval.Contest, found map[netip.Prefix]Prefix) (thinRows int) {
	type candidate struct {
		prefix               netip.Prefix
		whole, own, deciding Size
		members              []member
	}
	var candidates []candidate
	rivals := &interval.Contest{UpTo: all.UpTo, PerSample: all.PerSample}
	for len(members) > 0 {
		c, count := candidate{prefix: netip.PrefixFrom(members[0].addr, length).Masked()}, 0
		c.whole, c.own, count = v.prefixSizes(c.prefix, members)
		if c.deciding = c.whole; r.Discounted {
			c.deciding = c.own
		}
		c.members, members = members[:count], members[count:]
		if rivals.Enter(c.deciding.By(r.By), c.deciding.Samples); c.deciding.By(r.By).Value >= threshold && c.deciding.By(r.By).Value > 0 {
			candidates = append(candidates, c)
		}
	}
	for _, c := range candidates {
		fair := v.judgeSize(rivals, c.deciding, r.By)
		if c.deciding.By(r.By).Value*fair.Value < threshold {
			continue
		}
		ofWhole, ofOwn := fair, fair
		if c.whole != c.own { // the other figure was not chosen for its luck
			ofWhole, ofOwn = fair, interval.Fairness{Low: 1, Value: 1}
			if r.Discounted {
				ofWhole, ofOwn = ofOwn, ofWhole
			}
		}
		found[c.prefix] = Prefix{Prefix: c.prefix.String(), Packets: ofWhole.Apply(c.whole.Packets), Bytes: ofWhole.Apply(c.whole.Bytes), Own: ofOwn.Apply(c.own.By(r.By))}
		for i := range c.members {
			c.members[i].claimed = true
		}
		if c.deciding.Samples < estimate.Thin {
			thinRows++
		}
	}
	return thinRows
}

// prefixSizes sizes the members at the front that lie in prefix: all, and the unclaimed.
func (v *View) prefixSizes(prefix netip.Prefix, members []member) (whole, own Size, count int) {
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
