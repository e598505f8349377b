package vector

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
)

// narrowing is the work on one vector's rule.
type narrowing struct {
	*search
	class
	// size is the vector's attack, and allowance how much more of that may be let through.
	size, allowance float64
}

func (s *search) narrow(v vector) []piece {
	n := narrowing{search: s, class: v.class, size: v.attack(), allowance: mostLost * v.attack()}
	common := n.keepCommon(v.piece)
	const mostCuts = 6
	pieces := n.refine(common, mostCuts)
	harm := sumOver(pieces, mix.usual)
	if harm > 2*harmless {
		byPeer := n.splitByPeer(common)
		if len(byPeer) > 0 && sumOver(byPeer, mix.usual) < harm/2 {
			pieces = byPeer
		}
	}
	for i := range pieces {
		n.leaveOutPortZero(&pieces[i])
	}
	return pieces
}

// affords reports whether the attack in a part is within a limit, as far as the usual traffic lets one see.
func (n *narrowing) affords(lost mix, limit float64) bool {
	const deviations = 2.5
	return lost.attack() <= limit+min(deviations*n.noise(lost), mostLost*n.all.attack())
}

func (n *narrowing) spend(lost mix) { n.allowance -= max(0, lost.attack()-n.noise(lost)) }

// keepCommon adds to a rule what nearly all of its attack has in common. That also spares traffic which no sample has shown.
func (n *narrowing) keepCommon(p piece) piece {
	if p.during().count() < fewestAlike {
		return p
	}
	p = n.keepCommonPeer(p)
	// A reflection's target port is the attacker's to change, so it is used only for want of history, or by refine.
	if n.shape == reflection && n.subtracts {
		return p
	}
	for _, f := range n.names() {
		p = n.keepCommonValues(p, f)
	}
	if n.shape == otherSegments && len(p.mix) > 0 {
		const all = flowspec.URG<<1 - 1
		top := groupBy(p.mix, func(s *Sample) flowspec.Flags { return s.Flags & all })[0].key
		rule := p.Rule
		rule.TCPFlags = flowspec.TCPFlags{Set: top, Clear: all &^ top}
		p, _ = n.tryCommon(p, rule)
	}
	return p
}

func (n *narrowing) keepCommonValues(p piece, f field) piece {
	const most = 4
	var values []uint16
	for _, g := range f.top(p.mix, most) {
		if g.during().count() < fewestRepeats || !n.stands(g.mix) {
			break
		}
		values = append(values, g.key)
	}
	if len(values) == 0 {
		return p
	}
	rule := p.Rule
	*f.in(&rule) = flowspec.Only(values...)
	p, _ = n.tryCommon(p, rule)
	return p
}

// tryCommon takes a narrower rule if that loses only stragglers.
func (n *narrowing) tryCommon(p piece, rule flowspec.Rule) (piece, bool) {
	lost := p.where(func(s *Sample) bool { return !rule.Picks(&s.Packet) })
	if !n.affords(lost, stragglers*n.size) {
		return p, false
	}
	n.spend(lost)
	return p.under(rule), true
}

// refine cuts a rule where its usual traffic and its attack differ most, as a decision tree does. The side with the
// usual traffic is given up if it has little of the attack, and is otherwise refined in turn.
func (n *narrowing) refine(p piece, cuts int) []piece {
	p = n.leaveOutServices(p)
	if p.usual() <= harmless || cuts == 0 {
		return []piece{p}
	}
	best, found := n.bestCut(p)
	if !found {
		return []piece{p}
	}
	inside, outside := p.under(best.inside), p.under(best.outside)
	if n.givesUp(inside.mix) {
		n.spend(inside.mix)
		return n.refine(outside, cuts-1)
	}
	allowance := n.allowance
	parts := slices.Concat(n.refine(outside, cuts-1), n.refine(inside, cuts-1))
	// More rules must spare much, or save a part of a rule that would be left out whole.
	sparesMuch := sumOver(parts, mix.usual) <= p.usual()*0.75
	savesPart := p.usual() > harmful && outside.usual() <= harmless && outside.attack() >= leastVector*n.all.attack()
	if !sparesMuch && !savesPart {
		n.allowance = allowance
		return []piece{p}
	}
	return parts
}

// givesUp reports whether leaving a part out is affordable, and saves more than it loses.
func (n *narrowing) givesUp(part mix) bool {
	return n.affords(part, min(n.allowance, part.usual()*n.all.attack()))
}

// leaveOutServices takes from a rule the ports or protocols that the usual traffic has and the attack hardly has.
func (n *narrowing) leaveOutServices(p piece) piece {
	const most = 16
	const twice = 1.5 // a value that two samples share is no client's random port
	for _, f := range n.names() {
		if p.usual() <= harmless {
			break
		}
		groups := f.groups(p.mix)
		groups = slices.DeleteFunc(groups, func(g group[uint16]) bool { return g.usual() < harmless || g.before().count() < twice })
		slices.SortStableFunc(groups, func(a, b group[uint16]) int { return cmp.Compare(b.usual(), a.usual()) })
		for _, g := range groups[:min(len(groups), most)] {
			_, without, ok := f.split(p.Rule, flowspec.Range{From: g.key, To: g.key})
			if ok && n.givesUp(g.mix) {
				n.spend(g.mix)
				p = p.under(without)
			}
		}
	}
	return p
}

// leaveOutPortZero starts a range at port 1 unless the attack needs 0, which later fragments have in queries.
func (n *narrowing) leaveOutPortZero(p *piece) {
	if !n.hasPorts() {
		return
	}
	for _, f := range n.names() {
		_, without, ok := f.split(p.Rule, flowspec.Range{})
		atZero := p.where(func(s *Sample) bool { return f.of(s) == 0 })
		if ok && len(*f.in(&p.Rule)) > 0 && atZero.attack() < leastReflector*n.size {
			*p = p.under(without)
		}
	}
}
