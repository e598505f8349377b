package billing

import (
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
)

// group is what a row adds up.
type group struct {
	groupKey
	sides [2]*side
	// members has the hosts of a name.
	members []netip.Addr
}

// groupMaker keeps the sides of each direction apart, so that the two lanes share no cache line.
type groupMaker struct{ spare [2][]side }

// newGroup is told whether several rows of a step can belong to it.
func (m *groupMaker) newGroup(key groupKey, isSum bool) *group {
	const batch = 64
	g := &group{groupKey: key}
	for d := range g.sides {
		if len(m.spare[d]) == 0 {
			m.spare[d] = make([]side, batch)
			cold := make([]details, batch)
			for i := range cold {
				m.spare[d][i].details = &cold[i]
			}
		}
		g.sides[d] = &m.spare[d][0]
		g.sides[d].isSum = isSum
		m.spare[d] = m.spare[d][1:]
	}
	return g
}

// The indexes of a side's totals.
const inPackets, inBytes = 0, 1

// side is a group's traffic in one direction. It has only what every row needs, so that those of 10,000 hosts fit the cache.
type side struct {
	values  [2]float64
	lastTap int32 // in the coverage, plus 1
	isSum   bool
	touched bool // in the present step
	ranking ranking
	*details
}

type details struct {
	doubts [2]interval.Figure // of the totals, without their values
	rate   interval.Figure    // of the present step, in bits a second
	// carriers has a host for each tap that carried most of one in some step.
	carriers []carrier
	// beside is the rest of its prefix in the steps in which a host had a row of its own.
	beside [2]float64
	bytes  []interval.Figure // by step of the graph
}

type carrier struct {
	tap  int // in the coverage
	host netip.Addr
}

func (s *side) total(which int) interval.Figure {
	total := s.doubts[which]
	total.Value = s.values[which]
	return total
}

func (s *side) addTotals(row *usage.Row) {
	s.values[inPackets] += row.Packets.Value
	s.values[inBytes] += row.Bytes.Value
	if !row.IsExact() {
		addDoubt(&s.doubts[inPackets], &row.Packets, 1)
		addDoubt(&s.doubts[inBytes], &row.Bytes, 1)
	}
}

func (s *side) noteCarrier(tap int, host usage.Host) {
	s.lastTap = int32(tap + 1)
	if !slices.ContainsFunc(s.carriers, func(c carrier) bool { return c.tap == tap }) {
		s.carriers = append(s.carriers, carrier{tap, host.Prefix().Addr()})
	}
}

func add(sum *interval.Figure, a *record.Amount, factor float64) {
	sum.Value += factor * a.Value
	addDoubt(sum, a, factor)
}

func addDoubt(sum *interval.Figure, a *record.Amount, factor float64) {
	sum.Variance += factor * factor * float64(a.Variance)
	sum.Below += factor * float64(a.Below)
	sum.Above += factor * float64(a.Above)
}
