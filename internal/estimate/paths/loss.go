package paths

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// evenShare is the least that a flow lacks if it is balanced packet by packet over a way with no tap.
const evenShare = 0.45

// surelyNotBalanced is for so many packets, of which so many are missing.
func surelyNotBalanced(tried, missing float64) bool {
	const deviations = 4.5
	return tried > 0 && (evenShare-missing/tried)*2*math.Sqrt(tried) > deviations
}

// losses adds up crossings, in packets.
type losses struct {
	tried, lost, variance float64
	coarseness            float64 // the sum of each tried packet's weight beyond 1
	exposed               float64 // of those tried
	lossy                 float64 // counted flows that lack packets

	// Samples between two that passed: all, those missing, and those that the near point did not see.
	inner, witnessed, unheralded float64

	// Of the counted flows: their packets and deficit, and their samples at the edges.
	counted, deficit, outer, strayed, appeared float64
}

// tally gives how many packets a crossing has tried and lost, and how many each of them stands for.
func (c *crossing) tally(chance float64) (tried, lost, weight float64) {
	if !c.counted {
		return float64(len(c.inner)), c.missing - c.appeared, 1 / chance
	}
	if tried = c.entered; c.passed == 1 { // that one had to pass for the hop to be known
		tried--
	}
	return tried, c.deficit, 1 / (1 - math.Pow(1-chance, c.entered))
}

func (l *losses) add(c *crossing, chance float64) {
	tried, lost, weight := c.tally(chance)
	l.tried, l.lost, l.coarseness, l.witnessed = l.tried+weight*tried, l.lost+weight*lost, l.coarseness+weight*tried*(weight-1), l.witnessed+c.missing
	if l.inner, l.unheralded = l.inner+float64(len(c.inner)), l.unheralded+c.appeared; c.exposed {
		l.exposed += weight * tried
	}
	if !c.counted {
		l.variance += (c.missing + c.appeared) * weight * (weight - 1)
		return
	}
	l.variance += lost * lost * weight * (weight - 1)
	l.counted, l.deficit, l.outer = l.counted+tried, l.deficit+lost, l.outer+c.outer
	if l.strayed, l.appeared = l.strayed+c.leading+float64(len(c.trailing)), l.appeared+c.appearedOuter; lost > 0 {
		l.lossy++
	}
}

// share is of the packets that entered the hop, of which there were about so many.
func (l losses) share(entered, chance float64) interval.Estimate {
	const escapes = 3
	if l.tried < 1 {
		return interval.Estimate{High: 1}
	}
	untried := max(0, 1-l.tried/entered)
	f := interval.Figure{Value: l.lost, Variance: l.variance + max(0, l.lost)*untried}
	if l.counted > 0 { // counters differ by what was on its way at the edges, and the samples show how much that is
		early := max(0, l.strayed-max(0, l.deficit)/l.counted*l.outer)
		noise := (interval.Z95*math.Sqrt((l.strayed+l.appeared)*(1-chance)) + escapes*(1-chance)) / chance
		if shift := (l.appeared - early) / chance; math.Abs(shift) > noise {
			f.Value, f.Below, f.Above = f.Value+shift, noise, noise
		} else {
			f.Below, f.Above = noise+max(0, -shift), noise+max(0, shift)
		}
	}
	if l.witnessed < 2 { // nothing speaks against a burst on an edge that the samples happen to have missed
		f.Below *= 3
	}
	if unit := l.coarseness/l.tried + untried; f.Value < escapes*unit {
		f.Above += escapes * unit
	}
	e := f.Estimate()
	const severalFlows = 5
	// Had the counters' deficit been lost along the way, some samples would be missing too.
	contradicted := l.witnessed < 2 && f.Value*chance > escapes
	if contradicted || l.witnessed == 0 && l.lossy < severalFlows {
		e.Low = 0
	}
	// The edges do not blur those samples, so they give a floor of their own.
	floor := interval.Figure{Value: (l.witnessed - l.unheralded) / chance, Variance: (l.witnessed + l.unheralded) / (chance * chance)}.Estimate().Low * chance / (l.inner + l.outer + 1)
	if l.witnessed < shortRun {
		floor = 0
	}
	return interval.Estimate{Value: e.Value / l.tried, Low: max(e.Low/l.tried, min(floor, e.Value/l.tried)), High: e.High / l.tried}
}

// verdict is a hop's loss, and the crossings that it rests on.
type verdict struct {
	share  interval.Estimate
	used   []*crossing
	uneven bool // some flows lack so much that they may be balanced over a way with no tap
}

// judgeLoss takes the share of the far point's frames that it dropped, and the most of its time that it may have missed.
func judgeLoss(list []*crossing, entered, chance, dropped, absent float64) verdict {
	var all, sure, likely losses
	var v verdict
	var small []*crossing
	var others, othersMissing float64 // in small flows, beside one that is missing
	for _, c := range list {
		tried, lost, _ := c.tally(chance)
		switch all.add(c, chance); {
		case surelyNotBalanced(tried, lost):
			sure.add(c, chance)
			v.used = append(v.used, c)
		case lost >= 5 && lost >= 0.3*tried:
			v.uneven = true
		default:
			if small = append(small, c); lost > 0 {
				others, othersMissing = others+tried-1, othersMissing+lost-1
			}
		}
	}
	// Where loss is rare, a flow that has lost one packet has seldom lost another. A balanced one lacks half.
	if likely = sure; !v.uneven && (surelyNotBalanced(others, othersMissing) || !slices.ContainsFunc(small, func(c *crossing) bool { _, lost, _ := c.tally(chance); return lost > 0 })) {
		for _, c := range small {
			likely.add(c, chance)
		}
		v.used = append(v.used, small...)
	}
	widest := all.share(entered, chance)
	if v.share = likely.share(entered, chance); likely.tried < all.tried/4 {
		v.share = interval.Estimate{Value: widest.Value, Low: v.share.Low * likely.tried / all.tried, High: widest.High}
	}
	if v.share.High = max(v.share.High, widest.High); all.exposed > 0 {
		part := all.exposed / all.tried
		v.share.Value -= part * dropped
		v.share.Low -= min(part, dropped*all.tried/max(likely.tried, 1)+part*absent)
	}
	v.share.Value = max(0, v.share.Value)
	v.share.Low = max(0, min(v.share.Low, v.share.Value))
	return v
}
