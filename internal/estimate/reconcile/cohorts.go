package reconcile

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// measure is what one point knows by itself of a flow's size.
type measure struct {
	*Witness
	packets, bytes interval.Figure
	exact          bool
	leeway         interval.Leeway // as a share, from a mirror or a tally that has lost rows

	// share is how much of each packet that passes the point is counted there, and weight what its figures are multiplied by.
	share, weight float64
	large         float64 // its share if the flow is taken for a large one
	// head is the measure that leads its cohort, and part its own part in that.
	head *measure
	part float64
}

// formCohorts is for a flow that shows its own size at each point. Points that may have seen the same packets form
// a cohort, which is sized by those that saw most. It returns what the others counted and may have had to themselves.
func (s *Survey) formCohorts(d *Dossier, measures []measure, exactOnly bool) (loose doubt) {
	slices.SortStableFunc(measures, func(a, b measure) int {
		return cmp.Or(cmp.Compare(b.packets.Value, a.packets.Value), cmp.Compare(a.bytes.Value, b.bytes.Value))
	})
	for i := range measures {
		m := &measures[i]
		m.head, m.part = nil, 0
		if m.packets.Value == 0 || exactOnly && !m.exact {
			continue
		}
		m.head = s.cohortOf(d, m, measures[:i])
		if m.head == m {
			m.part = 1
			continue
		}
		// The largest of several noisy figures would be too high.
		if m.head.packets.Value-m.packets.Value <= interval.BeyondChance*math.Sqrt(m.head.packets.Variance+m.packets.Variance) && !m.head.exact {
			m.part = 1
		}
		if !s.sawSamePackets(d, m.head.Witness, m.Witness) {
			loose.packets.Above += m.packets.Value
			loose.bytes.Above += m.bytes.Value
		}
	}
	for i := range measures {
		if head := &measures[i]; head.head == head {
			shareOut(head, measures[i:])
		}
	}
	return loose
}

// cohortOf gives the head of the first cohort that a measure can be in, or the measure itself.
func (s *Survey) cohortOf(d *Dossier, m *measure, larger []measure) *measure {
	for i := range larger {
		if head := &larger[i]; head.head == head && !s.sawOtherPackets(d, head.Witness, m.Witness) {
			return head
		}
	}
	return m
}

// shareOut gives a cohort's members equal parts, or all to one that has counted exactly.
func shareOut(head *measure, measures []measure) {
	isMember := func(m measure) bool { return m.head == head && m.part > 0 }
	exact := slices.IndexFunc(measures, func(m measure) bool { return isMember(m) && m.exact })
	members := 0.0
	for i := range measures {
		if m := &measures[i]; isMember(*m) && exact >= 0 && i != exact {
			m.part = 0
		} else if isMember(*m) {
			members++
		}
	}
	for i := range measures {
		if isMember(measures[i]) {
			measures[i].part = 1 / members
		}
	}
}

// sawOtherPackets reports whether two points are known to take different packets of a flow.
func (s *Survey) sawOtherPackets(d *Dossier, a, b *Witness) bool {
	switch {
	case s.knownLink(a.Point, b.Point).parallel():
		return true
	case d.Repeating:
		return s.anySightings(d, a, b, s.sawOthers)
	}
	return min(a.Samples, b.Samples) >= interval.WellSampled/2 && s.overlap(d, a.Point, b.Point).shared == 0
}

// sawSamePackets reports whether one of two points is known to take only packets that the other does.
func (s *Survey) sawSamePackets(d *Dossier, a, b *Witness) bool {
	switch l := s.knownLink(a.Point, b.Point); {
	case l.serial() || l.Rewrites():
		return true
	case d.Repeating:
		return s.anySightings(d, a, b, s.sawSame)
	}
	return a.mark != 0 && a.mark == b.mark && a.Frames == b.Frames && !s.Evidence[d.flow].Repeats
}

func (s *Survey) anySightings(d *Dossier, a, b *Witness, holds func(a, b *Sighting) bool) bool {
	return slices.ContainsFunc(d.Samples, func(i int) bool {
		atA, atB := s.Samples[i].At(a.Point), s.Samples[i].At(b.Point)
		return atA != nil && atB != nil && max(atA.packets, atB.packets) > 1 && holds(atA, atB)
	})
}
