package vector

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
)

// field is a number that a sample has and a rule can test.
type field struct {
	of func(*Sample) uint16
	in func(*flowspec.Rule) *flowspec.Ranges
}

var (
	protocolField = field{
		func(s *Sample) uint16 { return uint16(s.Proto) },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.Protocol },
	}
	sourcePortField = field{
		func(s *Sample) uint16 { return s.SrcPort },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.SourcePort },
	}
	destinationPortField = field{
		func(s *Sample) uint16 { return s.DstPort },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.DestinationPort },
	}
	lengthField = field{
		func(s *Sample) uint16 { return s.Length },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.PacketLength },
	}
)

// groups are in the order of their values.
func (f field) groups(m mix) []group[uint16] {
	order := make([]uint64, len(m)) // plain numbers sort several times as fast
	for i, p := range m {
		order[i] = uint64(f.of(p.Sample))<<32 | uint64(i)
	}
	slices.Sort(order)
	sorted := make(mix, len(m))
	groups := make([]group[uint16], 0, len(m))
	for i, entry := range order {
		sorted[i] = m[uint32(entry)]
		value := uint16(entry >> 32)
		if i == 0 || groups[len(groups)-1].key != value {
			groups = append(groups, group[uint16]{key: value})
		}
		g := &groups[len(groups)-1]
		g.mix = sorted[i-len(g.mix) : i+1]
		g.sum += sorted[i].ofAttack
	}
	return groups
}

// top gives so many groups with most of the attack, the largest first.
func (f field) top(m mix, count int) (top []group[uint16]) {
	for _, g := range f.groups(m) {
		place := len(top)
		for place > 0 && top[place-1].sum < g.sum {
			place--
		}
		if place < count {
			top = slices.Insert(top[:min(len(top), count-1)], place, g)
		}
	}
	return top
}

// topShare is the share of the attack that so many values have.
func (f field) topShare(m mix, values int) float64 {
	sum := 0.0
	for _, g := range f.top(m, values) {
		sum += g.sum
	}
	return sum / m.attack()
}

// split makes two rules of one. It reports false if either would be empty or too long.
func (f field) split(rule flowspec.Rule, r flowspec.Range) (inside, outside flowspec.Rule, ok bool) {
	within, beyond := f.in(&rule).Split(r)
	inside = rule
	*f.in(&inside) = within
	outside = rule
	*f.in(&outside) = beyond
	return inside, outside, len(within) > 0 && len(beyond) > 0 && inside.IsShort() && outside.IsShort()
}

func (c class) hasPorts() bool { return c.shape != fragments && (c.proto == tcp || c.proto == udp) }

// names are the fields whose values name something, such as a service.
func (c class) names() []field {
	switch {
	case c.shape == rareProtocols:
		return []field{protocolField}
	case c.hasPorts():
		return []field{destinationPortField, sourcePortField}
	}
	return nil
}
