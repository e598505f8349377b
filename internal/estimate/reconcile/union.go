package reconcile

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// united is the packets of one identity.
type united struct {
	packets, variance float64
	least             float64
	doubt             interval.Leeway
}

// union counts the packets of one identity over the points that saw it. That is one, unless its flow
// repeats packets: then two points may have seen the same ones, or different ones.
func (s *Survey) union(seen []*Sighting, repeating bool) (u united) {
	if len(seen) == 0 || !repeating {
		return united{packets: 1, least: 1}
	}
	slices.SortStableFunc(seen, func(a, b *Sighting) int {
		return cmp.Or(cmp.Compare(b.packets, a.packets), cmp.Compare(a.doubt.Below, b.doubt.Below))
	})
	type cohort struct {
		busiest    *Sighting
		sum, alike float64
	}
	var cohorts []cohort
	unsure := 0.0
	for _, next := range seen {
		i := slices.IndexFunc(cohorts, func(c cohort) bool { return !s.sawOthers(c.busiest, next) })
		if i < 0 {
			cohorts = append(cohorts, cohort{next, next.packets, 1})
			u.doubt.Widen(next.doubt)
			continue
		}
		c := &cohorts[i]
		if !s.sawSame(c.busiest, next) {
			unsure += next.packets
		}
		// A flood's counts are from samples. They scatter, and the largest would be too high.
		if (c.busiest.Estimated || next.Estimated) && c.busiest.packets-next.packets <= interval.BeyondChance*math.Sqrt(2*s.noise.variance(c.busiest.packets)) {
			c.sum, c.alike = c.sum+next.packets, c.alike+1
		}
	}
	for _, c := range cohorts {
		packets, least := c.sum/c.alike, c.busiest.packets
		if c.busiest.Estimated {
			least *= float64(c.busiest.Probed) / float64(c.busiest.Frames)
			u.variance += s.noise.variance(packets+s.Rate) / c.alike
		}
		u.packets, u.least = u.packets+packets, u.least+least
	}
	u.doubt.Above += unsure / u.packets
	return u
}

// sawOthers reports whether two points saw different packets of one identity: at different times, or
// on ways that share no packet.
func (s *Survey) sawOthers(a, b *Sighting) bool {
	switch l := s.link(a.Point, b.Point); {
	case l.parallel():
		return true
	case l.serial() || a.packets == b.packets: // a queue between them may hold a burst for longer than it lasts
		return false
	}
	const fewest = 3
	offset := int64(s.clocks.between(a.tap, b.tap).micros)
	shorter, together := min(a.Last-a.First, b.Last-b.First), min(a.Last, b.Last-offset)-max(a.First, b.First-offset)
	return a.Timed && b.Timed && min(a.packets, b.packets) >= fewest && shorter > 0 && together < shorter/10
}

// sawSame reports whether they surely saw the same ones: their way is serial, or they began and ended together.
func (s *Survey) sawSame(a, b *Sighting) bool {
	if l := s.link(a.Point, b.Point); l.serial() || l.Rewrites() {
		return true
	}
	const delay = 1000 // microseconds
	offset := s.clocks.between(a.tap, b.tap).micros
	near := func(x, y int64) bool {
		return math.Abs(float64(y-x)-offset) <= min(delay, float64(a.Last-a.First)/a.packets/4+delay/max(1, a.packets*a.packets))
	}
	return a.Timed && b.Timed && a.packets == b.packets && near(a.First, b.First) && near(a.Last, b.Last)
}
