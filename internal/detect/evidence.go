package detect

import (
	"maps"
	"slices"
	"time"
)

const (
	// stall is a step of a tap's clock in which it cannot have been watching.
	stall = 500 * time.Millisecond
	// setBack is by how much a clock must go back to be taken as changed.
	setBack = time.Minute
	// maxEnded bounds what a detector remembers of the events that have ended.
	maxEnded = 16 * MaxOpen
)

// calmness is the evidence that an attack is over. Time that passes unobserved adds nothing to it.
type calmness struct {
	low     int64 // how much time since the traffic was last high has been observed
	since   int64 // when that was
	through int64 // the end of the latest observation
	heard   int64 // the detector's time at the latest evidence, high or low
	news    bool  // there has been some since the last finding
}

// noteHigh takes the time at which the traffic was last high. A late sample cancels only the calm before it.
func (c *calmness) noteHigh(last, now int64) {
	if last <= c.since {
		return
	}
	c.low = max(0, c.low-(last-c.since))
	c.since = last
	c.through = max(c.through, last)
	c.heard = max(c.heard, now)
	c.news = true
}

func (c *calmness) observe(from, to int64) {
	if to <= c.through {
		return
	}
	c.low += to - max(from, c.through)
	c.through = to
	c.heard = max(c.heard, to)
	c.news = true
}

// observe says that all traffic of a time has been judged, for the alarms that it covers.
func (d *Detector) observe(from, to int64, covers func(*alarm) bool) {
	for _, a := range d.alarms {
		a.calm.noteHigh(a.last, to)
		if from < to && covers(a) {
			a.calm.observe(from, to)
		}
	}
}

func everyAlarm(*alarm) bool { return true }

// review moves the detector's time, tells what is due, and ends the events that have been calm for long enough.
func (d *Detector) review(now int64) {
	d.judged = now
	d.usual.advance(now)
	quiet := int64(d.rules.hold + d.Timing.lag + d.Timing.grain)
	for _, a := range d.alarms {
		a.calm.noteHigh(a.last, now)
		a.ended = a.calm.low > quiet
		if a.ended || a.isDue(now) {
			d.tell(a, now)
		}
	}
	d.removeEnded()
}

func (d *Detector) removeEnded() {
	for _, a := range d.alarms {
		if !a.ended {
			continue
		}
		d.rememberEnd(a)
		if !a.scan { // the longer windows must not find it again
			c := d.counters.find(&a.subject, a.last/int64(d.Timing.slice))
			*c.slices = [kept]tally{}
			c.load = 0
		}
	}
	d.alarms = slices.DeleteFunc(d.alarms, func(a *alarm) bool { return a.ended })
}

// rememberEnd keeps a later event from reaching back into this one, and so from getting its start and its ID.
func (d *Detector) rememberEnd(a *alarm) {
	if len(d.endedAt) >= maxEnded {
		median := slices.Sorted(maps.Values(d.endedAt))[maxEnded/2]
		maps.DeleteFunc(d.endedAt, func(_ subject, last int64) bool { return last <= median })
	}
	d.endedAt[a.subject] = a.last
}

// Expire makes room by forgetting the events that have had no evidence for too long. A Book has ended them by then.
func (d *Detector) Expire(now int64) {
	const margin = 10 * time.Second
	for _, a := range d.alarms {
		isTold := a.words > 0 // one that has opened since the last review has heard nothing yet
		a.ended = isTold && now-a.calm.heard > int64(d.patience()+UnknownLimit+margin)
	}
	d.removeEnded()
}

// patience is the longest gap between findings that does not mean silence.
func (d *Detector) patience() time.Duration {
	return max(d.Timing.patience, d.Epoch*3/2+10*time.Second)
}

// followClock takes the daemon's own time. Only that shows a clock that was set back; an old sample does not.
func (d *Detector) followClock(now int64) {
	if d.judged-now <= int64(setBack) {
		return
	}
	clear(d.endedAt)
	d.judged = now
	for _, a := range d.alarms {
		if d.Replay { // another capture begins
			a.ended = true
			d.tell(a, now)
			continue
		}
		a.last = now
		a.onset = min(a.onset, now)
		a.told = now
		a.calm = calmness{since: now, through: now, heard: now}
	}
	d.alarms = slices.DeleteFunc(d.alarms, func(a *alarm) bool { return a.ended })
}

// Rewind forgets the samples from a time on, so that those epochs can be added again with a Report that came late.
func (d *Detector) Rewind(from int64) {
	first := from / int64(d.Timing.slice)
	for c := range d.counters.all {
		if c.newest < first {
			continue
		}
		for slice := max(first, c.newest-kept+1); slice <= c.newest; slice++ {
			c.load = max(0, c.load-c.at(slice).load(&d.rules.list[c.rule], 1))
			*c.at(slice) = tally{}
		}
		c.newest = first - 1
		c.unjudged = first
	}
	isLater := func(s sample) bool { return s.at >= from }
	for i, s := range d.recent.all() {
		if isLater(s) {
			d.recent.all()[i].rules = 0
		}
	}
	d.usual.older.samples = slices.DeleteFunc(d.usual.older.samples, isLater)
	d.usual.newer.samples = slices.DeleteFunc(d.usual.newer.samples, isLater)
	for _, a := range d.alarms {
		a.evidence.samples = slices.DeleteFunc(a.evidence.samples, isLater)
		maps.DeleteFunc(a.arrivals.sums, func(key arrivalKey, _ arrivalSum) bool { return key.start >= from })
	}
	d.judged = min(d.judged, from)
}
