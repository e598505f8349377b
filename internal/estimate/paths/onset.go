package paths

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// onset is how often a packet that passed is followed by a missing one. Balancing makes that common, and loss
// does not, be it random or in bursts.
type onset struct{ passes, gaps float64 }

func (o onset) isRare() bool { return o.gaps <= rareShare*o.passes }

// excess is by how many standard deviations the gaps are more than balancing gives at least.
func (o onset) excess() float64 {
	return (o.gaps - balancedShare*o.passes) / math.Sqrt(max(1, o.passes*balancedShare*(1-balancedShare)))
}

func (o onset) isNotBalancing() bool { return o.excess() < -deviations }

func (c *crossing) onset() (o onset) {
	afterPass := false
	for _, t := range c.trials {
		if t.fate == appeared {
			continue
		}
		if afterPass && (t.tried || t.fate == passed && !t.blind) {
			o.passes++
		}
		if afterPass && t.tried && t.fate == missing {
			o.gaps++
		}
		afterPass = t.fate == passed
	}
	// Counters know of every packet, but not which ones went missing together.
	counted := onset{c.entered, max(c.deficit, o.gaps)}
	if o.gaps > 0 && c.entered > 0 && counted.excess() < o.excess() {
		return counted
	}
	return o
}

// logLikelihood is of a rate of gaps.
func (o onset) logLikelihood(rate float64) float64 {
	return o.gaps*math.Log(rate) + (o.passes-o.gaps)*math.Log1p(-rate)
}

// fitMixture supposes that each flow either is balanced or loses packets at the hop's one rate, and fits that by
// expectation maximization. It gives each flow's chance of being balanced, and whether the rate is surely above zero.
func fitMixture(onsets []onset) (balanced []float64, someLoss bool) {
	const rounds, none = 20, 1e-12
	ifBalanced := make([]float64, len(onsets))
	for i, o := range onsets {
		ifBalanced[i] = o.logLikelihood(min(max(o.gaps/max(o.passes, 1), balancedShare), 1-balancedShare))
		if o.isNotBalancing() {
			ifBalanced[i] = math.Inf(-1)
		}
	}
	balanced = make([]float64, len(onsets))
	fit := func(mostRate, mostShare float64) (logLikelihood float64) {
		rate, share := min(mostRate, 0.01), min(mostShare, 0.1)
		for range rounds {
			var lossy onset
			var flows, balancedFlows float64
			logLikelihood = 0
			for i, o := range onsets {
				if o.passes == 0 {
					continue
				}
				a, b := math.Log(share)+ifBalanced[i], math.Log1p(-share)+o.logLikelihood(rate)
				balanced[i] = 1 / (1 + math.Exp(b-a))
				logLikelihood += max(a, b) + math.Log1p(math.Exp(-math.Abs(a-b)))
				flows++
				balancedFlows += balanced[i]
				lossy.passes += (1 - balanced[i]) * o.passes
				lossy.gaps += (1 - balanced[i]) * o.gaps
			}
			rate = min(max(lossy.gaps/max(lossy.passes, 1), none), mostRate)
			share = min((balancedFlows+none)/(flows+1), mostShare)
		}
		return logLikelihood
	}
	balancingAlone := fit(none, 1)
	both := fit(rareShare, 1)
	mixed := slices.Clone(balanced)
	someLoss = 2*(both-balancingAlone) > deviations*deviations
	lossAlone := fit(rareShare, none)
	if someLoss && 2*(both-lossAlone) < interval.Z95*interval.Z95 { // nothing shows any balancing
		return balanced, true
	}
	return mixed, someLoss
}
