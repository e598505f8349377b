package paths

import (
	"cmp"
	"math"
	"slices"
)

// A missing packet may have been lost, or may have ended or taken a way with no tap. The packets around it tell which.

// grade is how sure it is that a missing sample was lost. The lower bound of a loss counts those that are
// certain, its estimate also those that are likely, and its upper bound also those that are possible.
type grade uint8

const (
	imputed grade = iota // at an end of its flow, where the rate of random loss stands for it
	certain
	likely
	possible
	never // on its way at an edge of the range
)

// verdict is a hop's samples with their grades. Those rest on all of its traffic, so that a filter hides no loss.
type verdict struct {
	*network
	*hop
	crossings []*crossing
	timeline  []*trial   // those that passed or are missing, in order of time
	outages   [][2]int64 // in which nothing passed
	stopped   int64      // since when none of the picked traffic has
	loses     bool

	balanced bool // some flows lack so much that they may be balanced over a way with no tap
	// The share of packets that the far point may have missed itself: likely, and at most.
	likelyMissed, mostMissed float64
}

func (n *network) judge(h *hop, useCounters bool) *verdict {
	v := &verdict{network: n, hop: h}
	for _, l := range h.legs {
		c := n.cross(h, l)
		n.readCounters(h, c)
		v.crossings = append(v.crossings, c)
		for i, t := range c.trials {
			if t.fate == passed || t.fate == missing && t.grade != never {
				v.timeline = append(v.timeline, &c.trials[i])
			}
		}
	}
	slices.SortStableFunc(v.timeline, func(a, b *trial) int { return cmp.Compare(a.at, b.at) })
	v.gradeLosses()
	v.weighOwnMisses()
	v.loses = v.showsLoss()
	for _, c := range v.crossings {
		c.gradeRuns(v.loses)
		c.counted = useCounters && c.entered*h.chance >= countedSamples && !c.mayBeBalanced(h.chance)
	}
	v.gradeStop(func(*trial) bool { return true })
	v.gradeStop(func(t *trial) bool { return t.picked })
	return v
}

// runs lists the missing samples between any two that passed, of whatever flows.
func (v *verdict) runs() (runs [][]*trial, o onset) {
	var run []*trial
	for i, t := range v.timeline {
		if t.fate == passed {
			o.passes++
		} else if !t.blind {
			run = append(run, t)
		}
		if len(run) > 0 && (t.fate == passed || i+1 == len(v.timeline)) {
			runs, run = append(runs, run), nil
		}
	}
	o.gaps = float64(len(runs))
	return runs, o
}

// isUnlikely is for a run that would not occur even once, if each packet were missing with some chance.
func (o onset) isUnlikely(run []*trial, chance float64) bool {
	return o.isRare() && o.passes*math.Pow(chance, float64(len(run))) < math.Exp2(-outageRun)
}

// gradeBurst gives a run the grade of its surest inner sample, and keeps it out of the rate of random loss.
func (v *verdict) gradeBurst(run []*trial) {
	surest := possible
	for _, t := range run {
		if t.inner {
			surest = min(surest, max(t.grade, certain))
		}
	}
	for _, t := range run {
		t.tried, t.grade = false, surest
	}
	if surest == certain {
		v.outages = append(v.outages, [2]int64{run[0].at, run[len(run)-1].at})
	}
}

// gradeLosses grades the samples that are missing between two that passed.
func (v *verdict) gradeLosses() {
	runs, o := v.runs()
	var shorter [][]*trial
	for _, run := range runs {
		if o.isUnlikely(run, 0.5) { // not even balancing gives it, and its samples have no grade yet, so it is certain
			v.gradeBurst(run)
		} else if o.isUnlikely(run, o.gaps/o.passes) {
			shorter = append(shorter, run)
		}
	}
	v.gradeGaps()
	for _, run := range shorter {
		v.gradeBurst(run)
	}
}

// gradeGaps grades the other inner samples by how likely their flow is to be balanced.
func (v *verdict) gradeGaps() {
	onsets := make([]onset, len(v.crossings))
	for i, c := range v.crossings {
		onsets[i] = c.onset()
	}
	balanced, someLoss := fitMixture(onsets)
	for i, c := range v.crossings {
		g := possible
		switch {
		case someLoss && balanced[i] < 0.05:
			g = certain
		case balanced[i] < 0.5:
			g = likely
		}
		v.balanced = v.balanced || g == possible && onsets[i].gaps >= strayRun
		for k, t := range c.trials {
			if t.tried {
				c.trials[k].grade = g
			}
		}
	}
}

// unclean is for a point that may itself have missed packets.
func (p *point) unclean() bool {
	return p.Counters.Dropped > 0 || p.Findings.Unsure > 0 || p.absent > 0
}

// weighOwnMisses allows for what the far point dropped, unless a later point would have shown those packets.
func (v *verdict) weighOwnMisses() {
	far := v.points[v.to]
	var passes, exposed float64
	untimed := false
	for _, t := range v.timeline {
		if t.fate != passed {
			continue
		}
		passes++
		if !slices.ContainsFunc(t.seen[t.find(v.to):], func(seen sighting) bool { return !v.points[seen.point].unclean() }) {
			exposed++
		}
		untimed = untimed || !t.seen[t.find(v.from)].timed || !t.seen[t.find(v.to)].timed
	}
	if untimed { // nothing shows which packets were on their way at the edges
		v.mostMissed = float64(v.margin) / 1e6 / v.survey.Seconds()
	}
	if exposed == 0 {
		return
	}
	dropped := float64(far.Counters.Dropped)
	v.likelyMissed = exposed / passes * dropped / (float64(far.Counters.Frames) + dropped)
	v.mostMissed += dropped * v.chance / passes // they may all have been on this hop
	if far.Findings.Unsure > 0 {
		v.mostMissed = math.MaxFloat32
	}
}

// showsLoss goes by samples alone, since counters cannot tell loss from a flow's leaving.
func (v *verdict) showsLoss() bool {
	var lost, fromNowhere, passes float64
	for _, c := range v.crossings {
		for _, t := range c.trials {
			switch {
			case t.fate == passed:
				passes++
			case t.fate == appeared && t.tried:
				fromNowhere++
			case t.fate == missing && t.grade == certain:
				lost++
			}
		}
	}
	excused := passes * v.mostMissed
	return lost-fromNowhere-excused > deviations*math.Sqrt(2*fromNowhere+excused)
}

// gradeRuns keeps a flow's runs of missing samples out of the rate of random loss. At an end of the flow, such a
// run may have gone another way. So may any sample there, if the hop shows no loss.
func (c *crossing) gradeRuns(hopLoses bool) {
	var run []*trial
	for i := range c.trials {
		if c.trials[i].fate == missing {
			run = append(run, &c.trials[i])
		}
		if c.trials[i].fate != passed && i+1 < len(c.trials) {
			continue
		}
		for _, t := range run {
			t.tried = t.tried && len(run) < strayRun
			if t.grade == imputed && (len(run) >= strayRun || !hopLoses) {
				t.grade = possible
			}
		}
		run = run[:0]
	}
}

// gradeStop looks for some traffic that goes on coming after the last of it has passed.
func (v *verdict) gradeStop(among func(*trial) bool) {
	var run []*trial
	for _, t := range v.timeline {
		if among(t) && t.fate == passed {
			run = run[:0]
		} else if among(t) && t.trailing {
			run = append(run, t)
		}
	}
	measured := slices.DeleteFunc(slices.Clone(run), func(t *trial) bool { return t.blind })
	if len(measured) < outageRun || v.points[v.to].absent > 0 {
		return
	}
	for _, t := range run {
		if t.grade != certain {
			t.grade = likely
		}
	}
	if v.stopped == 0 || run[0].at < v.stopped {
		v.stopped = run[0].at
	}
	v.outages = append(v.outages, [2]int64{v.stopped, math.MaxInt64})
}

// mayBeBalanced is for a flow whose counters lack much that no run of samples explains.
func (c *crossing) mayBeBalanced(chance float64) bool {
	lacking := c.deficit
	for _, t := range c.trials {
		if t.fate == missing && !t.tried && t.grade != imputed {
			lacking -= 1 / chance
		}
	}
	return lacking >= rareShare*c.entered && !c.onset().isNotBalancing()
}
