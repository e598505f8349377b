package sum

import (
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// The prefix lengths of the hierarchy, longest first.
var ipv4Levels, ipv6Levels = []int{32, 24, 16, 8}, []int{128, 64, 48, 32, 16}

// maxPrefixes is how many an answer has room for, however low its threshold.
const maxPrefixes = 1 << 16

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

// Prefixes finds the hierarchical heavy hitters.
func (t *Traffic) Prefixes(r traffic.Selection) (Prefixes, error) {
	q, err := t.read(&r, r.Side)
	if err != nil {
		return Prefixes{}, err
	}
	if !traffic.FieldsOf(q.set.Key).Covers(traffic.Grouping(r.Side, q.set.Key)) {
		return Prefixes{}, traffic.LeftOut("side", q.set.Key)
	}
	g, err := q.sumGroups(func() grouping { return q.prefixesOf }, maxPrefixes/2, r.Threshold)
	if err != nil {
		return Prefixes{}, err
	}
	g.overlap = false // an address is in a prefix of each length
	threshold := max(r.Threshold*q.sizeOfAll(&g.total), g.floor)
	rows, thinRows := q.listPrefixes(&g, threshold)
	answer := Prefixes{Meta: q.meta(&g.findings, estimate.ThinNote(thinRows, len(rows))...), Threshold: math.Round(threshold), Prefixes: []Prefix{}}
	for _, prefix := range slices.SortedFunc(maps.Keys(rows), netip.Prefix.Compare) {
		row := rows[prefix]
		row.Rates = q.basis(&g.total).Rates(row.Packets, row.Bytes)
		if prefix.IsSingleIP() {
			row.Label = r.Filter.Directory.Names.Label(prefix.Addr(), q.period())
		}
		answer.Prefixes = append(answer.Prefixes, row)
	}
	return answer, nil
}

func levelsOf(addr netip.Addr) []int {
	if addr.Is4() {
		return ipv4Levels
	}
	return ipv6Levels
}

func (q *reading) prefixesOf(t *record.Traits, _ *record.Routes, _ traffic.Period, groups []traffic.GroupKey) []traffic.GroupKey {
	addr := t.Key.Src.IP()
	if q.Side == "dst" {
		addr = t.Key.Dst.IP()
	}
	for _, length := range levelsOf(addr) {
		groups = append(groups, traffic.PrefixKey(netip.PrefixFrom(addr, length).Masked()))
	}
	return groups
}

// listPrefixes goes from the longest to the shortest, so that each knows what is listed below it.
func (q *reading) listPrefixes(g *groups, threshold float64) (rows map[netip.Prefix]Prefix, thinRows int) {
	heavy := func(c *cell) bool { return c.by(q.By).value > 0 && exactly(c.by(q.By).value) >= threshold }
	var candidates []netip.Prefix
	for i := range g.keys {
		if heavy(&g.cells[i]) {
			candidates = append(candidates, g.keys[i].Prefix())
		}
	}
	slices.SortFunc(candidates, func(a, b netip.Prefix) int { return b.Bits() - a.Bits() })

	rows = map[netip.Prefix]Prefix{}
	claimed, rivals := map[netip.Prefix]cell{}, map[int]*interval.Contest{}
	for _, prefix := range candidates {
		whole, below := g.get(traffic.PrefixKey(prefix)), claimed[prefix]
		own := *whole
		own.merge(&below, -1)
		if !q.Discounted || heavy(&own) {
			if rivals[prefix.Bits()] == nil {
				rivals[prefix.Bits()] = g.contest(q.By, func(key *traffic.GroupKey) bool { return key.Prefix().Bits() == prefix.Bits() })
			}
			rows[prefix], below = q.prefixRow(prefix, whole, &own, rivals[prefix.Bits()]), *whole
			if whole.isThin() {
				thinRows++
			}
		}
		levels := levelsOf(prefix.Addr())
		if next := slices.Index(levels, prefix.Bits()) + 1; next < len(levels) {
			parent := netip.PrefixFrom(prefix.Addr(), levels[next]).Masked()
			sum := claimed[parent]
			sum.merge(&below, 1)
			claimed[parent] = sum
		}
	}
	return rows, thinRows
}

func (q *reading) prefixRow(prefix netip.Prefix, whole, own *cell, rivals *interval.Contest) Prefix {
	row, a := Prefix{Prefix: prefix.String()}, q.allowance(&q.all)
	a.luck = whole.luck(a, rivals, q.By)
	row.Packets, row.Bytes = whole.estimates(a)
	a.luck = own.luck(a, rivals, q.By)
	packets, bytes := own.estimates(a)
	row.Own = packets
	if q.By == "bytes" {
		row.Own = bytes
	}
	return row
}
