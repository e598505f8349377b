package vector

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
)

// cut makes two rules of one.
type cut struct {
	inside, outside flowspec.Rule
	// gain is the inside's share of the usual traffic less its share of the attack: Kuiper's statistic.
	gain float64
}

// bestCut reports false if the attack and the usual traffic differ by no more than chance.
func (n *narrowing) bestCut(p piece) (best cut, found bool) {
	const critical = 2.0 // of Kuiper's test, at 1%
	const leastGain = 0.1
	const handicap = 0.05 // by which a field must beat those before it, which an attacker changes less easily
	attack := p.attack()
	if attack <= 0 {
		return best, false
	}
	var cuts []cut
	if n.hasPorts() {
		cuts = append(cuts, cutAt(p, destinationPortField, usualRange(p.mix, destinationPortField, false)))
		cuts = append(cuts, cutAt(p, sourcePortField, usualRange(p.mix, sourcePortField, false)))
	}
	var byFlag cut
	if p.TCPFlags != (flowspec.TCPFlags{}) {
		byFlag = cutByFlag(p)
		cuts = append(cuts, byFlag)
	}
	if knowsLengths(p.during()) && knowsLengths(p.before()) {
		cuts = append(cuts, cutAt(p, lengthField, usualRange(p.mix, lengthField, true)))
	}
	for _, c := range cuts {
		if c.gain > best.gain+handicap {
			best = c
		}
	}
	byChance := critical * math.Sqrt(p.variance()/(attack*attack)+1/p.before().count())
	if best.gain >= max(leastGain, byChance) {
		return best, true
	}
	// There are few flags to choose from, so one that the usual traffic never has is no accident.
	return byFlag, byFlag.gain >= leastGain && p.under(byFlag.outside).usual() <= harmless/2
}

func knowsLengths(m mix) bool {
	const least = 0.9
	known, _ := m.where(func(s *Sample) bool { return s.KnowsLength }).rates()
	all, _ := m.rates()
	return known >= least*all
}

func newCut(p piece, inside, outside flowspec.Rule) cut {
	part := p.under(inside)
	return cut{inside, outside, part.usual()/p.usual() - max(0, part.attack())/p.attack()}
}

func cutAt(p piece, f field, r flowspec.Range) cut {
	inside, outside, ok := f.split(p.Rule, r)
	if !ok {
		return cut{}
	}
	return newCut(p, inside, outside)
}

func cutByFlag(p piece) (best cut) {
	for flag := flowspec.FIN; flag <= flowspec.URG; flag <<= 1 {
		if (p.TCPFlags.Set|p.TCPFlags.Clear)&flag != 0 {
			continue
		}
		with, without := p.Rule, p.Rule
		with.TCPFlags.Set |= flag
		without.TCPFlags.Clear |= flag
		for _, c := range []cut{newCut(p, with, without), newCut(p, without, with)} {
			if c.gain > best.gain {
				best = c
			}
		}
	}
	return best
}

// usualRange finds the range with the highest gain, by Kadane's algorithm. With margins, it reaches halfway to the
// values beside it. It is open towards a side that has hardly any of the attack.
func usualRange(m mix, f field, margins bool) flowspec.Range {
	attack, usual := m.attack(), m.usual()
	groups := f.groups(m)
	var first, last, start int
	var best, sum float64
	for i, g := range groups {
		if sum <= 0 {
			start = i
			sum = 0
		}
		sum += g.usual()/usual - g.sum/attack
		if sum > best {
			best = sum
			first, last = start, i
		}
	}
	r := flowspec.Range{From: groups[first].key, To: groups[last].key}
	isEmpty := func(side []group[uint16]) bool {
		sum := 0.0
		for _, g := range side {
			sum += g.sum
		}
		return sum <= mostLost/2*attack
	}
	if isEmpty(groups[:first]) {
		r.From = 0
	} else if margins {
		r.From -= (r.From - groups[first-1].key) / 2
	}
	if isEmpty(groups[last+1:]) {
		r.To = math.MaxUint16
	} else if margins {
		r.To += (groups[last+1].key - r.To) / 2
	}
	return r
}
