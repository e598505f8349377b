package paths

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// part is some of a hop's traffic.
type part struct {
	crossings []*crossing
	// during, unless nil, picks a time. Counters are of the whole range, so they are then of no use.
	during func(at int64) bool
	// unsampled are packets that passed and have no trials. orphans are samples of flows that began and ended in an outage.
	unsampled, orphans float64
}

func (p *part) has(t *trial) bool { return t.picked && (p.during == nil || p.during(t.at)) }

// tally counts a crossing's samples, with the missing ones up to some grade taken for lost.
type tally struct {
	passed, triedPassed, blindPassed float64
	random, apart                    float64 // lost: among those tried, and otherwise
	kept                             float64 // missing, and not taken for lost
	triedAppeared, otherAppeared     float64
}

func (p *part) tally(c *crossing, upTo grade) (n tally) {
	for i := range c.trials {
		t := &c.trials[i]
		switch {
		case !p.has(t) || t.fate == passed && c.flow.tallied:
		case t.fate == passed && t.tried:
			n.passed++
			n.triedPassed++
		case t.fate == passed && t.blind:
			n.passed++
			n.blindPassed++
		case t.fate == passed:
			n.passed++
		case t.fate == appeared && t.tried && upTo < possible: // it offsets a missing one that only changed on the way
			n.triedAppeared++
		case t.fate == appeared:
			n.otherAppeared++
		case t.grade > upTo:
			n.kept++
		case t.tried:
			n.random++
		case t.grade != imputed:
			n.apart++
		}
	}
	return n
}

// losses add up crossings, in packets.
type losses struct {
	weight, spread float64 // what a sample stands for, and the variance of that

	passed           interval.Figure
	apart            interval.Figure // lost in outages and runs
	random           float64         // lost among the tried
	tried, untried   float64         // that passed
	sampledTried     float64         // of the tried, those that only samples know of
	noisy, splitting float64         // samples that make random unsure, and those that only part it from apart
	counted          float64
}

func (l *losses) addSampled(n tally) {
	l.passed.Add(interval.Figure{Value: n.passed * l.weight, Variance: n.passed * l.spread})
	l.apart.Add(interval.Figure{Value: n.apart * l.weight, Variance: n.apart * l.spread})
	l.random += (n.random - n.triedAppeared) * l.weight
	l.noisy += n.random + n.triedAppeared
	l.tried += n.triedPassed * l.weight
	l.sampledTried += n.triedPassed * l.weight
	l.untried += (n.passed - n.triedPassed) * l.weight
}

// addCounted takes out of a flow's deficit what its samples show not to be loss.
func (l *losses) addCounted(c *crossing, n tally) {
	arrived := c.entered - c.deficit
	blind := min(arrived, n.blindPassed*l.weight)
	l.passed.Value += arrived
	l.apart.Add(interval.Figure{Value: n.apart * l.weight, Variance: (n.kept + n.otherAppeared) * l.spread})
	l.random += c.deficit + (n.otherAppeared-n.kept-n.apart)*l.weight
	l.splitting += n.apart
	l.tried += arrived - blind
	l.untried += blind
	l.counted += c.entered
}

// sum gives the packets that passed, and those that were lost if missing samples up to some grade were.
func (v *verdict) sum(p *part, upTo grade) (passes, lost interval.Figure) {
	l := losses{weight: 1 / v.chance, spread: (1 - v.chance) / (v.chance * v.chance), untried: p.unsampled}
	l.passed.Value = p.unsampled
	for _, c := range p.crossings {
		if c.counted && p.during == nil && c.flow.samples[0].picked {
			l.addCounted(c, p.tally(c, upTo))
		} else {
			l.addSampled(p.tally(c, upTo))
		}
	}
	if upTo >= likely {
		l.apart.Add(interval.Figure{Value: p.orphans * l.weight, Variance: p.orphans * l.spread})
	}
	lost = l.total()
	// Counters also differ by the packets that were on their way at the edges, and that no sample shows.
	onTheWay := l.counted / v.survey.Seconds() * math.Abs(float64(v.usualGap())) / 1e6
	lost.Variance += onTheWay * min((onTheWay+2)*(1-v.chance), 2*(l.weight-1))
	return l.passed, lost
}

// total supposes that the untried packets were lost at the rate of the tried ones.
func (l *losses) total() interval.Figure {
	tried, random := max(l.tried, l.weight), max(l.random, 0)
	ratio := l.untried / tried
	// unit is the variance for each packet that is lost at random.
	unit := l.sampledTried/tried*(l.weight-1)*(1+ratio) + ratio
	if l.tried == 0 {
		unit = ratio * l.weight
	}
	sampling := max(l.noisy, random*l.sampledTried/tried/l.weight) * l.spread
	lost := l.apart
	lost.Value += l.random + random*ratio
	lost.Variance += sampling*(1+ratio)*(1+ratio) + random*ratio*(1+ratio) + l.splitting*l.spread*ratio*ratio
	if random == 0 {
		lost.Above = interval.Unseen(unit)
	}
	return lost
}

// outcome is what happened to a part.
type outcome struct {
	entered, lost, share interval.Estimate
}

func (v *verdict) outcome(p *part) outcome {
	passes, lost := v.sum(p, likely)
	_, least := v.sum(p, certain)
	_, most := v.sum(p, possible)
	lost.Value = max(0, lost.Value-v.likelyMissed*(passes.Value+lost.Value))
	least.Below = v.mostMissed * passes.Value
	if !v.loses {
		least.Value = 0
	}
	if most.Value <= 0 {
		most.Above += interval.Z95 * math.Sqrt(most.Variance)
	}
	// A share is also as unsure as the packets that passed.
	bounds := func(ofPasses float64) interval.Estimate {
		low, high := least, most
		low.Variance += low.Value * low.Value * ofPasses
		high.Variance += high.Value * high.Value * ofPasses
		return interval.Whole(lost.Value, low.Estimate().Low, high.Estimate().High)
	}
	share := func(lost float64) float64 { return lost / max(1, lost+passes.Value) }
	odds := bounds(passes.Variance / max(1, passes.Value*passes.Value))
	entered := interval.Figure{Value: passes.Value + lost.Value, Variance: passes.Variance + lost.Variance}
	return outcome{
		entered: entered.Estimate(),
		lost:    bounds(0),
		share:   interval.Estimate{Value: share(odds.Value), Low: share(odds.Low), High: share(odds.High)}.Times(1),
	}
}

// orphans estimates the picked samples that were lost in outages, of flows that never passed. It supposes that
// the hop would have had its usual share of the near point's traffic.
func (v *verdict) orphans() float64 {
	if len(v.outages) == 0 {
		return 0
	}
	inOutage := func(at int64) bool {
		return slices.ContainsFunc(v.outages, func(span [2]int64) bool { return span[0] <= at && at <= span[1] })
	}
	var usual, during, ending, passes, known float64
	for _, s := range v.points[v.from].samples {
		near := s.find(v.from)
		switch {
		case !s.picked || s.loops || s.flow.repeats || !v.canTell(v.needed, s):
		case !inOutage(s.seen[near].at):
			usual++
		case v.skips(s.seen[near+1:]) && v.measured(v.to, s.seen[near].at+v.usualGap(), s.seen[near].timed):
			during++
			ending++
		default:
			during++
		}
	}
	for _, t := range v.timeline {
		if t.picked && t.fate == passed && !t.flow.repeats {
			passes++
		} else if t.picked && t.fate == missing && inOutage(t.at) {
			known++
		}
	}
	return max(0, min(ending, during*passes/max(usual, 1))-known)
}
