package store

import (
	"slices"
	"time"

	weighted "github.com/sketchtap/sketchtap/internal/record"
)

// step is where the records of one period or epoch come from.
type step struct {
	edition *record // nil if it has none
	grade   grade
	// fresh is what has to be reconciled: a rollup, an epoch, or the epochs that the edition lacks Reports of.
	fresh []*plan
	// rollup, unless nil, has the sample of all taps for the edition's time.
	rollup *record
}

// itinerary is the steps that have the traffic of a range, each packet once.
type itinerary struct {
	store    *Store
	from, to int64 // the epochs that overlap this range
	lead     int64 // how much earlier one of them can start
	agent    string
	kind     weighted.Kind
	grade    grade // it takes this one, or the nearest that is finer
	// within, if it names prefixes, has their records read as each edition is opened, while the server has it at hand.
	within weighted.Want
	// rolledUp is how many levels' rollups stand in for what has no edition, to save reading.
	rolledUp int
	// unstored passes over the editions, since some have no records of the agent's own.
	unstored bool
	// fresh is nil unless a query is waiting, for which a crowd's Reports are too many to read.
	fresh *cache[*reconciled]

	steps     []step
	editions  int
	records   int  // about how many the editions have
	bytes     int  // of what has to be reconciled
	coarsened bool // a rollup stands in for something finer
	stuck     bool // it needs to be unstored
}

// What it takes to open an edition, to hold a span, and to read any Report, as records and bytes.
const editionCost, spanCost, reportCost = 2000, 20, 16 << 10

func (it *itinerary) cost() int { return it.records + it.editions*editionCost }

func (it itinerary) fill(s *Store) *itinerary {
	filled := it
	for _, n := range s.topNodes() {
		filled.visit(n)
	}
	if filled.stuck {
		it.unstored = true
		return it.fill(s)
	}
	return &filled
}

func (it *itinerary) contains(r *record) bool {
	first, last := r.extent()
	return it.from <= first && last <= it.to
}

func (it *itinerary) canUse(edition *record) bool {
	return it.agent == "" || edition.Edition.Agents > 0
}

func (it *itinerary) visit(n node) {
	if it.unstored {
		n.folder = nil
	}
	switch {
	case n.end() <= it.from-it.lead || n.start >= it.to || it.stuck:
	case n.isCurrent() && grades[n.level][0] <= it.grade && it.contains(n.edition()) && it.canUse(n.edition()):
		it.addEdition(n, gradeFor(grades[n.level], it.grade))
	case n.folder.isFinest():
		it.stuck = !it.canUse(n.edition())
		it.addEdition(n, it.finestGrade(n))
	case n.needsRollup():
		it.addRollup(n.period)
	case it.prefersRollup(n):
		it.coarsened = true
		it.addRollup(n.period)
	case n.level == 0:
		for _, epoch := range it.epochsOf(n.unreconciled()) {
			it.add(step{fresh: []*plan{epoch}})
		}
	default:
		for _, child := range n.children() {
			it.visit(child)
		}
	}
}

// finestGrade takes the records that a longer period has spared, if the itinerary asks for whole ones.
func (it *itinerary) finestGrade(n node) grade {
	if it.grade == whole {
		return whole
	}
	return grades[n.level][0]
}

func (it *itinerary) prefersRollup(n node) bool {
	if n.folder != nil || n.rollup() == nil || n.start < it.from || n.end() > it.to {
		return false
	}
	return n.level < it.rolledUp || n.level == 0 && it.isBacklog(n)
}

// isBacklog is for a crowd's minute that has been rolled up but not reconciled, as after an upgrade.
func (it *itinerary) isBacklog(n node) bool {
	if it.fresh == nil || it.agent != "" || len(n.rollup().taps) <= crowdTaps || len(n.period.late()) > 0 {
		return false
	}
	return slices.ContainsFunc(byEpoch(n.unreconciled()), func(epoch *plan) bool { return !it.fresh.has(epoch.freshKey()) })
}

func (it *itinerary) epochsOf(reports []*record) []*plan {
	isOthers := func(r *record) bool { return it.agent != "" && r.Agent != it.agent }
	if sameLength(reports) { // else other agents' Reports have a say in where an epoch ends
		reports = slices.DeleteFunc(reports, isOthers)
	}
	epochs := byEpoch(overlapping(reports, it.from, it.to))
	for _, epoch := range epochs {
		epoch.agent = it.agent
		epoch.taps = slices.DeleteFunc(epoch.taps, isOthers)
	}
	return slices.DeleteFunc(epochs, func(epoch *plan) bool { return len(epoch.taps) == 0 })
}

func (it *itinerary) addRollup(p *period) {
	pl := &plan{from: p.start, to: p.end(), agent: it.agent}
	pl.visit(p)
	if len(pl.taps)+len(pl.merged) > 0 {
		it.add(step{fresh: []*plan{pl}})
	}
}

func (it *itinerary) addEdition(n node, g grade) {
	edition := n.edition()
	st := step{edition: edition, grade: g}
	if !n.isCurrent() && n.period != nil {
		left := n.period.reportsAfter(0)
		expired := uint64(len(left)) < n.count()
		st.fresh = slices.DeleteFunc(it.epochsOf(left), func(epoch *plan) bool {
			return epoch.taps[len(epoch.taps)-1].last <= edition.Rollup.Through
		})
		st.rollup = holder(n.period)
		for _, epoch := range st.fresh {
			it.store.prepareLate(epoch, st.rollup, expired)
		}
	}
	it.add(st)

	records := int(edition.Edition.Flows)
	if it.kind == weighted.Packets {
		records = int(edition.Edition.Packets)
	}
	if g == whole {
		records += spanCost * int(edition.Rollup.Epochs)
	} else {
		_, room := roomIn(edition.Length, g)
		records = min(records, room)
	}
	it.editions, it.records = it.editions+1, it.records+records
}

// holder is the merge of all taps in the finest rollup that has all of a period's older Reports.
func holder(p *period) (all *record) {
	for own := p; p != nil; p = p.parent {
		if p.rollup != nil && (all == nil || p != own && !p.divisible()) {
			all = p.rollup.all
		}
	}
	return all
}

func (it *itinerary) add(st step) {
	it.steps = append(it.steps, st)
	for _, pl := range st.fresh {
		it.bytes += it.costOf(pl)
	}
}

// costOf spares the network's Reports: a rollup is far less sharp, and reconciling them is due anyway.
func (it *itinerary) costOf(pl *plan) int {
	const leniency = 8
	switch {
	case it.agent != "" || pl.hasRollups():
		return pl.bytes()
	case pl.isCrowd():
		return 0
	}
	return pl.bytes() / leniency
}

func (pl *plan) bytes() (sum int) {
	for _, r := range slices.Concat(pl.taps, pl.merged) {
		sum += max(r.size, reportCost)
	}
	return sum
}

// isCrowd is for an epoch of a large network.
func (pl *plan) isCrowd() bool {
	return len(pl.taps) > crowdTaps && pl.agent == "" && !pl.hasRollups() && len(pl.byTapName()) > crowdTaps
}

// lastArrival is when the plan's newest Report reached the store.
func (pl *plan) lastArrival() (last time.Time) {
	for _, r := range pl.taps {
		if r.arrived.After(last) {
			last = r.arrived
		}
	}
	return last
}
