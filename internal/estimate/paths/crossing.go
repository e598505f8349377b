package paths

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

// fate is what became of a sample on a hop.
type fate uint8

const (
	passed   fate = iota
	missing       // at the far point and at every later one
	appeared      // at the far point, and at no earlier one
	diverted      // it went another way
)

// trial is a sample on a hop.
type trial struct {
	*sample
	at    int64 // at the near point, by its clock
	fate  fate
	grade grade // if it is missing
	// inner is for one that has packets of its flow going on before it and after it. One with none after it is trailing.
	inner, trailing bool
	// blind is for one that the other point could not have known: it was not measuring, or the packet changes on the way.
	blind bool
	// tried is for those that the rate of random loss is taken from.
	tried bool
}

// crossing is what one flow shows of one hop.
type crossing struct {
	leg
	trials []trial // in order of time
	// comparable says that the two points count the same packets of it, but for loss.
	comparable bool

	entered, deficit float64 // by the exact counters, or 0
	counted          bool    // those stand in for its samples
}

// cross follows a flow's samples over a hop.
func (n *network) cross(h *hop, l leg) *crossing {
	c := &crossing{leg: l, comparable: true}
	for _, s := range l.flow.samples {
		near, far := s.find(l.from), s.find(l.to)
		if near < 0 && far < 0 || s.loops || !n.canTell(h.needed, s) {
			continue
		}
		switch {
		case near < 0 && far == 0:
			c.trials = append(c.trials, trial{sample: s, at: s.seen[far].at - h.usualGap(), fate: appeared})
		case near < 0:
			c.comparable = false
		case far > near && h.skips(s.seen[near+1:far]):
			c.trials = append(c.trials, trial{sample: s, at: s.seen[near].at, fate: passed})
		case far < 0 && h.skips(s.seen[near+1:]):
			c.trials = append(c.trials, trial{sample: s, at: s.seen[near].at, fate: missing})
		default:
			c.trials = append(c.trials, trial{sample: s, at: s.seen[near].at, fate: diverted})
			c.comparable = false
		}
	}
	slices.SortStableFunc(c.trials, func(a, b trial) int { return cmp.Compare(a.at, b.at) })
	if h.guessed && c.count(appeared) > c.count(missing) {
		c.turnRound()
	}
	c.place()
	n.blindAltered(c)
	n.blindUnmeasured(h, c)
	return c
}

func (c *crossing) count(f fate) (count float64) {
	for _, t := range c.trials {
		if t.fate == f {
			count++
		}
	}
	return count
}

// turnRound is for a flow that went the other way than was guessed.
func (c *crossing) turnRound() {
	c.pair = c.reversed()
	for i := range c.trials {
		switch t := &c.trials[i]; t.fate {
		case missing:
			t.fate = appeared
		case appeared:
			t.fate = missing
		}
	}
}

// place finds the inner and the trailing samples. A missing one belongs to the hop that the packet before it took.
func (c *crossing) place() {
	wentOn := func(t trial) bool { return t.fate == passed || t.fate == diverted }
	first, last := slices.IndexFunc(c.trials, wentOn), -1
	for i, t := range c.trials {
		if wentOn(t) {
			last = i
		}
	}
	ours := first < 0 || c.trials[first].fate == passed
	kept := c.trials[:0]
	for i, t := range c.trials {
		t.inner, t.trailing = first < i && i < last, i > last
		if wentOn(t) {
			ours = t.fate == passed
		}
		if ours || t.fate == appeared {
			kept = append(kept, t)
		}
	}
	c.trials = kept
}

// blindAltered rules out the samples that may have had another identity at the other point.
func (n *network) blindAltered(c *crossing) {
	longest := n.longestComparable(c)
	for i := range c.trials {
		t := &c.trials[i]
		seen := t.seen[max(t.find(c.from), t.find(c.to))]
		t.blind = c.flow.repeats || seen.fragment || seen.length > longest
	}
	// Many packets from nowhere say that something rewrites them, or that they come by a way with no tap.
	fromNowhere := 0.0
	for _, t := range c.trials {
		if t.fate == appeared && t.inner && !t.blind && n.measured(c.from, t.at, t.seen[0].timed) {
			fromNowhere++
		}
	}
	rewritten := fromNowhere > max(1, rareShare*c.count(passed))
	c.comparable = c.comparable && !rewritten && longest > bareACK && !slices.ContainsFunc(c.trials, func(t trial) bool { return t.blind })
	for i := range c.trials {
		c.trials[i].blind = c.trials[i].blind || rewritten
	}
	c.trials = slices.DeleteFunc(c.trials, func(t trial) bool { return t.blind && t.fate != passed })
}

// longestComparable is the length up to which the two points would know a packet of the flow for the same.
func (n *network) longestComparable(c *crossing) uint32 {
	near, far := n.points[c.from], n.points[c.to]
	merges := near.Mtu+far.Mtu > 0 && c.flow.key.Proto == traffic.TCP
	longestPassed := uint32(0)
	for _, t := range c.trials {
		for _, seen := range t.seen {
			merges = merges || seen.merged && (seen.point == c.from || seen.point == c.to)
			if t.fate == passed {
				longestPassed = max(longestPassed, seen.length)
			}
		}
	}
	_, farCounted := c.flow.countAt(c.to)
	switch {
	case c.past && !farCounted && !merges:
		return math.MaxUint32
	case merges:
		return bareACK
	case near.Findings.Cut+far.Findings.Cut+far.Findings.Fragments > 0: // those happen to the longer packets
		return longestPassed
	}
	return math.MaxUint32
}

// blindUnmeasured rules out the samples that the other point may have had outside the range, or while it was not measuring.
func (n *network) blindUnmeasured(h *hop, c *crossing) {
	for i := range c.trials {
		t := &c.trials[i]
		other, at := c.to, t.at+h.usualGap()
		if t.fate == appeared {
			other, at = c.from, t.at
		}
		timed := t.seen[max(t.find(c.from), t.find(c.to))].timed
		switch {
		case timed && (at < n.survey.From.UnixMicro() || at >= n.survey.To.UnixMicro()):
			t.blind, t.grade = true, never
		case !n.measured(other, at, timed):
			t.blind, t.grade = true, possible
		}
		t.tried = t.inner && !t.blind
	}
}

// measured reports whether a point was surely measuring at a moment, or in all of that moment's epoch if it is not timed.
func (n *network) measured(point int, at int64, timed bool) bool {
	p, epoch := n.points[point], n.survey.Epoch.Microseconds()
	since, until := at-n.margin, at+n.margin
	if !timed {
		since = at - at%epoch
		until = since + epoch - 1
	}
	if p.absent > 0 && (!p.heard[since/epoch] || !p.heard[until/epoch]) {
		return false
	}
	return slices.ContainsFunc(p.spans, func(span [2]int64) bool { return span[0] <= since && until <= span[1] })
}

// readCounters takes a flow's exact counters, if both points count the same packets and its samples agree.
func (n *network) readCounters(h *hop, c *crossing) {
	near, far := n.points[c.from], n.points[c.to]
	entered, atNear := c.flow.countAt(c.from)
	arrived, atFar := c.flow.countAt(c.to)
	plain := !h.guessed && near.absent+far.absent == 0 && !near.Findings.Mirrors() && !far.Findings.Mirrors()
	if !atNear || !atFar || !plain || !c.comparable {
		return
	}
	expected := (entered - arrived) * h.chance
	deviation := math.Sqrt(1 + max(math.Abs(expected), c.count(missing)+c.count(appeared)))
	if math.Abs(c.count(missing)-c.count(appeared)-expected) <= deviations*deviation {
		c.entered, c.deficit = entered, entered-arrived
	}
}
