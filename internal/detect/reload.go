package detect

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// gone is the successor of a rule that has none.
const gone = -1

// SetRules replaces the rules, or removes them all if nil. A rule that is still there keeps its counts and its
// open events, even if it has moved or has other thresholds. The other events end as interrupted.
func (d *Detector) SetRules(rules *Rules) {
	rules = cmp.Or(rules, &Rules{})
	d.Advance(d.judged) // the suspects are judged by the rules that counted them
	next := d.rules.successorsIn(rules)
	for _, a := range d.alarms {
		number := next[a.subject.rule]
		if number == gone || !rules.list[number].covers(&a.subject) {
			a.ended = true
			a.finding.Interrupted = true
			a.finding.Final = true
			d.tell(a, d.judged)
			continue
		}
		a.subject.rule = uint8(number)
		a.rule = &rules.list[number]
		a.peak = max(a.rule.load(a.finding.PacketsPerSecond.Value, a.finding.BitsPerSecond.Value/8))
	}
	d.alarms = slices.DeleteFunc(d.alarms, func(a *alarm) bool { return a.ended })
	d.counters = d.counters.renumbered(next, rules, d.Replay)
	for _, samples := range [][]sample{d.recent.all(), d.usual.older.samples, d.usual.newer.samples} {
		for i := range samples {
			samples[i].rules = renumberBits(samples[i].rules, next)
		}
	}
	d.endedAt = renumberEnds(d.endedAt, next)
	d.rules = rules
}

func renumberEnds(old map[subject]int64, next []int) map[subject]int64 {
	fresh := map[subject]int64{}
	for about, last := range old {
		if next[about.rule] != gone {
			about.rule = uint8(next[about.rule])
			fresh[about] = last
		}
	}
	return fresh
}

// successorsIn gives each rule's number among the new ones. The most alike are paired first.
func (rules *Rules) successorsIn(fresh *Rules) []int {
	type pair struct{ old, fresh, likeness int }
	var pairs []pair
	for i := range rules.list {
		for j := range fresh.list {
			pairs = append(pairs, pair{i, j, rules.list[i].likeness(&fresh.list[j])})
		}
	}
	slices.SortStableFunc(pairs, func(a, b pair) int { return cmp.Compare(b.likeness, a.likeness) })
	next := slices.Repeat([]int{gone}, len(rules.list))
	for _, p := range pairs {
		if p.likeness > 0 && next[p.old] == gone && !slices.Contains(next, p.fresh) {
			next[p.old] = p.fresh
		}
	}
	return next
}

// likeness is 0 for a rule that cannot be an edit of this one.
func (r *rule) likeness(other *rule) int {
	sameName := r.named && other.named && r.name == other.name // a default name is only a position
	sameFilter := r.filterText == other.filterText
	if r.outbound != other.outbound || r.perPrefix != other.perPrefix || !sameName && !sameFilter {
		return 0
	}
	if !r.protectsStartOf(other) && !other.protectsStartOf(r) {
		return 0
	}
	sameLimits := r.pps == other.pps && r.bps == other.bps && r.peers == other.peers
	score := 0
	for _, same := range []bool{sameName, sameFilter, slices.Equal(r.prefixes, other.prefixes), sameLimits, r.name == other.name} {
		score *= 2
		if same {
			score++
		}
	}
	return score
}

// protectsStartOf is true one way round or the other for rules that share an address.
func (r *rule) protectsStartOf(other *rule) bool {
	for _, prefix := range other.prefixes {
		start := packet.Addr(prefix.Addr().As16())
		_, protected := r.listedPrefixOf(&start)
		if protected {
			return true
		}
	}
	return false
}

// covers reports whether the rule could have raised an alarm about the subject.
func (r *rule) covers(s *subject) bool {
	isHost := s.scan || !r.perPrefix
	if isHost && r.exempt.Has(s.addr.IP()) {
		return false
	}
	prefix, protected := r.listedPrefixOf(&s.addr)
	if s.scan {
		return r.peers > 0 && (protected || !r.outbound)
	}
	return r.pps+r.bps > 0 && protected && (!r.perPrefix || prefix.Addr() == s.addr.IP())
}

// renumbered makes a new table, because a counter's place depends on its rule's number.
func (t *counters) renumbered(next []int, rules *Rules, repeatable bool) *counters {
	fresh := newCounters(repeatable)
	for counted := range t.all {
		old := *counted
		if next[old.rule] == gone {
			continue
		}
		old.rule = uint8(next[old.rule])
		c := fresh.find(&old.subject, old.newest)
		*c.slices = *old.slices
		old.slices = c.slices
		*c = old
		c.load = 0
		for j := range c.slices {
			c.load += c.slices[j].load(&rules.list[c.rule], 1)
		}
	}
	return fresh
}

func renumberBits(old uint64, next []int) (fresh uint64) {
	for ; old != 0; old &= old - 1 {
		number := next[bits.TrailingZeros64(old)]
		if number != gone {
			fresh |= 1 << number
		}
	}
	return fresh
}
