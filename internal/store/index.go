package store

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/report"
)

// levels are the lengths of the periods that Reports are rolled up into. The small steps keep a
// range with ragged ends to a few records.
var levels = [...]time.Duration{time.Minute, 5 * time.Minute, 15 * time.Minute, time.Hour, 6 * time.Hour}

const topLevel = len(levels) - 1

type tapName struct {
	agent, input string
}

func (r *record) tap() tapName { return tapName{r.Agent, r.Input} }

func (t tapName) compare(other tapName) int {
	return cmp.Or(cmp.Compare(t.agent, other.agent), cmp.Compare(t.input, other.input))
}

// reportName tells a repeated Report from a new one.
type reportName struct {
	tapName
	start int64
	id    uint64
}

func (r *record) name() reportName { return reportName{r.tap(), r.Start, r.ID} }

// rollup is a period, merged: a record for each tap, and one for all of them. That one is
// written last, so a set without it is unfinished.
type rollup struct {
	all  *record
	taps []*record
	// further are merges of all taps too, for each hash and seed but the first. A tap has a record for each as well.
	further []*record
	// digest was written by an earlier release. It is not read, and goes with the rest.
	digest *record
}

func (r *rollup) records() []*record {
	if r == nil {
		return nil
	} else if r.digest == nil {
		return slices.Concat([]*record{r.all}, r.further, r.taps)
	}
	return slices.Concat([]*record{r.all, r.digest}, r.further, r.taps)
}

func (r *rollup) size() (bytes int) {
	for _, part := range r.records() {
		bytes += part.size
	}
	return bytes
}

func (r *rollup) through() uint64 {
	if r == nil {
		return 0
	}
	return r.all.Rollup.Through
}

// period is an aligned stretch of time that has data. A Report belongs where its epoch starts.
type period struct {
	level    int
	start    int64
	parent   *period
	children map[int64]*period
	reports  []*record // only at level 0, in the order of arrival

	rollup      *rollup
	newest      uint64 // the sequence of its last Report
	lastArrival time.Time
}

func (p *period) end() int64 { return p.start + int64(levels[p.level]) }

func (p *period) sortedChildren() []*period { return sortedPeriods(p.children) }

func sortedPeriods(periods map[int64]*period) []*period {
	return slices.SortedFunc(maps.Values(periods), func(a, b *period) int { return cmp.Compare(a.start, b.start) })
}

// reportsAfter lists the period's Reports that arrived after a sequence.
func (p *period) reportsAfter(sequence uint64) []*record {
	if p.newest <= sequence {
		return nil
	}
	first, _ := slices.BinarySearchFunc(p.reports, sequence+1, func(r *record, s uint64) int { return cmp.Compare(r.last, s) })
	reports := slices.Clone(p.reports[first:])
	for _, child := range p.sortedChildren() {
		reports = append(reports, child.reportsAfter(sequence)...)
	}
	return reports
}

// late lists the Reports that the period's rollup lacks.
func (p *period) late() []*record { return p.reportsAfter(p.rollup.through()) }

// count is how many Reports the period stands for, and finer how many of those its parts do.
func (p *period) count() uint64 {
	if p.rollup == nil {
		return p.finer()
	}
	return p.rollup.all.Rollup.Reports + uint64(len(p.late()))
}

func (p *period) finer() uint64 {
	count := uint64(len(p.reports))
	for _, child := range p.children {
		count += child.count()
	}
	return count
}

// divisible reports whether none of the period's finer records has expired.
func (p *period) divisible() bool { return p.rollup == nil || p.finer() >= p.count() }

// index arranges the records by time.
type index struct {
	periods [len(levels)]map[int64]*period
	arrived []*record // all Reports, in order
	newest  uint64    // the sequence of the last one
	names   map[reportName]bool
	// lastLive is when each live tap's newest Report arrived.
	lastLive map[tapName]time.Time
	lengths  map[time.Duration]time.Time // likewise for each length of epoch

	unfinished map[uint64][]*record // the taps of rollups, by their set's ID
	garbage    []*record            // of rollups that have been replaced
	lost       []*record            // of damaged rollups, which the next start tries again
}

func newIndex() index {
	x := index{names: map[reportName]bool{}, lastLive: map[tapName]time.Time{}, unfinished: map[uint64][]*record{}}
	x.lengths = map[time.Duration]time.Time{}
	for level := range x.periods {
		x.periods[level] = map[int64]*period{}
	}
	return x
}

func (x *index) period(level int, at int64) *period {
	start := at - at%int64(levels[level])
	p := x.periods[level][start]
	if p == nil {
		p = &period{level: level, start: start, children: map[int64]*period{}}
		x.periods[level][start] = p
		if level < topLevel {
			p.parent = x.period(level+1, at)
			p.parent.children[start] = p
		}
	}
	return p
}

func (p *period) note(sequence uint64, arrived time.Time) {
	for ; p != nil; p = p.parent {
		p.newest = max(p.newest, sequence)
		if arrived.After(p.lastArrival) {
			p.lastArrival = arrived
		}
	}
}

func (x *index) hear(r *record) {
	last, known := x.lastLive[r.tap()]
	if r.Agent != "" && !r.Replay && r.lastArrival().After(last) && (known || len(x.lastLive) < report.MaxTaps) {
		x.lastLive[r.tap()] = r.lastArrival()
	}
}

func (x *index) addReport(r *record) (isNew bool) {
	x.hear(r)
	if !r.Replay {
		maps.DeleteFunc(x.lengths, func(length time.Duration, last time.Time) bool { return r.arrived.Sub(last) > 2*length+remembered })
		if len(x.lengths) < MaxProfiles || !x.lengths[r.Length].IsZero() {
			x.lengths[r.Length] = r.arrived
		}
	}
	if x.newest = r.last; x.names[r.name()] {
		return false
	}
	x.names[r.name()], x.arrived = true, append(x.arrived, r)
	p := x.period(0, r.Start)
	p.reports = append(p.reports, r)
	p.note(r.last, r.arrived)
	return true
}

func (x *index) addRollup(r *record) {
	if x.hear(r); r.Rollup.DigestOf != 0 {
		if of := x.rollupOf(r); of != nil && of.digest == nil {
			of.digest = r
		} else {
			x.garbage = append(x.garbage, r)
		}
		return
	}
	level := slices.Index(levels[:], r.Length)
	if r.Agent != "" || level < 0 || r.Rollup.Through == 0 || r.Rollup.Further != 0 {
		x.unfinished[r.ID] = append(x.unfinished[r.ID], r)
		return
	}
	added := &rollup{all: r}
	for _, part := range x.unfinished[r.ID] {
		if part.Agent == "" && part.Rollup.Further != 0 {
			added.further = append(added.further, part)
		} else {
			added.taps = append(added.taps, part)
		}
	}
	delete(x.unfinished, r.ID)
	p := x.period(level, r.Start)
	if len(added.taps)+len(added.further) == int(r.Rollup.Taps) && added.through() >= p.rollup.through() {
		added, p.rollup = p.rollup, added
		p.note(0, time.Unix(0, int64(r.Rollup.Arrived)))
	}
	x.garbage = append(x.garbage, added.records()...)
	x.prune(p)
}

// dropReportsBefore forgets the Reports that have been purged.
func (x *index) dropReportsBefore(sequence uint64) {
	gone := func(r *record) bool { return r.last < sequence }
	for len(x.arrived) > 0 && gone(x.arrived[0]) {
		r := x.arrived[0]
		x.arrived[0], x.arrived = nil, x.arrived[1:]
		delete(x.names, r.name())
		p := x.period(0, r.Start)
		p.reports = p.reports[1:]
		x.prune(p)
	}
}

// rollupOf returns the rollup that a record belongs to, if that is still in use.
func (x *index) rollupOf(r *record) *rollup {
	if level := slices.Index(levels[:], r.Length); level >= 0 {
		if p := x.periods[level][r.Start]; p != nil && p.rollup != nil && p.rollup.all.ID == cmp.Or(r.Rollup.DigestOf, r.ID) {
			return p.rollup
		}
	}
	return nil
}

// forget takes away the rollup that a record belongs to, and returns it.
func (x *index) forget(r *record) *rollup {
	if x.rollupOf(r) == nil {
		return nil
	}
	p := x.periods[slices.Index(levels[:], r.Length)][r.Start]
	forgotten := p.rollup
	p.rollup = nil
	x.prune(p)
	return forgotten
}

// prune removes a period that has nothing left, and so on upwards.
func (x *index) prune(p *period) {
	for ; p != nil && p.rollup == nil && len(p.reports)+len(p.children) == 0; p = p.parent {
		delete(x.periods[p.level], p.start)
		if p.parent != nil {
			delete(p.parent.children, p.start)
		}
	}
}
