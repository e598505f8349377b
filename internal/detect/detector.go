package detect

import (
	"cmp"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/report"
)

// Timing suits a detector to how its samples come.
type Timing struct {
	slice   time.Duration
	grain   time.Duration // of the samples' times
	windows []int64       // in slices. The longer ones serve where samples are few.
	check   time.Duration // between judgements
	lag     time.Duration // by which samples may be late
	// patience is the longest that evidence usually takes to come. An event is unknown after it.
	patience time.Duration
}

// The timings. At a tap, twice the threshold fills the first window in 0.375 s.
var (
	AtATap    = Timing{125 * time.Millisecond, 10 * time.Millisecond, []int64{6, kept}, 10 * time.Millisecond, 0, 15 * time.Second}
	OfEpochs  = Timing{time.Second, time.Second, []int64{1, 2, 4, 8, kept}, 10 * time.Second, 0, 15 * time.Second}
	OfSFlow   = Timing{time.Second, time.Second, []int64{1, 2, 4, 8, kept}, 10 * time.Second, 12 * time.Second, 45 * time.Second}
	OfNetFlow = Timing{10 * time.Second, 10 * time.Second, []int64{1, 2, 4}, 10 * time.Second, 80 * time.Second, 90 * time.Second}
)

func (t *Timing) ofDevices() bool { return t.lag > 0 }

// sustained is the share of the threshold above which an event goes on.
const sustained = 0.8

// MaxOpen bounds the events of one detector.
const MaxOpen = 256

// Options configure a Detector.
type Options struct {
	Timing Timing
	Name   string // for FoundBy
	// Instance keeps the ids of findings apart, where several detectors have one name.
	Instance string
	Replay   bool
	// Epoch is the length of the epochs that it is given, if it is given any.
	Epoch time.Duration
	// Found gets each event when it starts, now and then while it lasts, and when it ends.
	Found func(Finding)
}

// Detector applies rules to samples, in fixed memory. It is not safe for concurrent use, but for Overflows.
type Detector struct {
	Options
	rules *Rules

	counters *counters
	suspects []*counter
	recent   recent
	usual    usual
	measured measuredUntil
	alarms   []*alarm
	judged   int64
	endedAt  map[subject]int64 // when the latest event that has ended was last high
	device   string            // whose exports are being added

	// Overflows counts the judgements that would have opened an event beyond MaxOpen.
	Overflows atomic.Uint64
}

// NewDetector has seen nothing. The rules may be nil.
func NewDetector(rules *Rules, options Options) *Detector {
	return &Detector{
		Options: options, rules: cmp.Or(rules, &Rules{}), counters: newCounters(options.Replay), usual: newUsual(int64(30*time.Second + options.Timing.lag)),
		endedAt: map[subject]int64{},
	}
}

// add takes a sample whose Route is in the digest.
func (d *Detector) add(s *sample, digest *report.Digest) { d.addAsOf(s, digest, s.at) }

// addAsOf has filters look names up for another time than the sample's.
func (d *Detector) addAsOf(s *sample, digest *report.Digest, namesAt int64) {
	s.rules = 0
	isProtected := false
	for i := range d.rules.list {
		r := &d.rules.list[i]
		own := r.ownEnd(&s.Key)
		_, protected := r.prefixOf(own)
		isProtected = isProtected || protected
		if protected && r.filter.Picks(&s.Record, digest, namesAt) {
			s.rules |= 1 << i
		}
	}
	if s.rules == 0 {
		if isProtected { // a filter could take this too
			d.usual.newer.add(*s)
		}
		return
	}
	attacking := false
	for rest := s.rules; rest != 0; rest &= rest - 1 {
		if i := bits.TrailingZeros64(rest); d.rules.list[i].pps+d.rules.list[i].bps > 0 {
			attacking = d.count(s, i) || attacking
		}
	}
	if d.recent.add(s); !attacking {
		d.usual.newer.add(*s)
	}
}

func (d *Detector) subjectOf(s *sample, number int) subject {
	r := &d.rules.list[number]
	own := r.ownEnd(&s.Key)
	about := subject{addr: *own, lane: s.lane, rule: uint8(number)}
	if r.perPrefix {
		prefix, _ := r.prefixOf(own)
		about.addr = prefix.Addr().As16()
	}
	return about
}

func (d *Detector) count(s *sample, number int) (attacking bool) {
	r, about, slice, one := &d.rules.list[number], d.subjectOf(s, number), s.at/int64(d.Timing.slice), tallyOf(&s.Record)
	c := d.counters.find(&about, slice)
	if c.moveTo(slice, r); slice == c.newest {
		c.latest = s.at
	}
	c.slices[slice&(kept-1)].add(&one)
	c.load, c.unjudged = c.load+one.load(r, 1), min(c.unjudged, slice)
	if c.alarm != nil && c.alarm.ended {
		c.alarm = nil
	}
	if !c.listed && (c.alarm != nil || c.load > sustained*d.seconds(d.Timing.windows[0])) {
		c.listed, d.suspects = true, append(d.suspects, c)
	}
	if c.alarm != nil {
		c.alarm.observe(s)
	}
	return c.alarm != nil
}

func (d *Detector) seconds(slices int64) float64 { return float64(slices) * d.Timing.slice.Seconds() }

// Advance judges what has been added, which is all the traffic up to a time in Unix nanoseconds.
func (d *Detector) Advance(now int64) {
	d.judgeSuspects()
	d.followClock(now)
	if d.Replay || now-d.judged < int64(stall) {
		d.observe(d.judged, now, everyAlarm)
	}
	d.review(now)
}

func (d *Detector) judgeSuspects() {
	if len(d.suspects) > 1 { // the worst get the room that is left
		slices.SortStableFunc(d.suspects, func(a, b *counter) int { return cmp.Compare(b.load, a.load) })
	}
	for _, c := range d.suspects {
		d.judge(c)
		c.listed, c.unjudged = false, c.newest
	}
	d.suspects = d.suspects[:0]
}

// Finish ends every event, because no more traffic will come.
func (d *Detector) Finish() {
	d.Advance(d.judged)
	for _, a := range d.alarms {
		a.ended, a.finding.Interrupted = true, d.judged-a.last < int64(time.Second+d.Timing.grain)
		a.finding.Final = a.finding.Interrupted
		d.tell(a, d.judged)
	}
	d.alarms = nil
}

func (d *Detector) judge(c *counter) {
	const wellMeasured = 300 // samples
	r, fresh := &d.rules.list[c.rule], false
	for end := c.unjudged; end <= c.newest; end++ {
		var sum, steady tally
		var summed, steadyLength int64
		over := false
		for i, length := range d.Timing.windows {
			for ; summed < length; summed++ {
				sum.add(c.at(end - summed))
			}
			if over = over || sum.exceeds(r, d.seconds(length)); steadyLength == 0 && (over || sum.packets.samples() >= wellMeasured || i+1 == len(d.Timing.windows)) {
				steady, steadyLength = sum, length
			}
		}
		until := min(c.latest, (end+1)*int64(d.Timing.slice)-1)
		if over && c.alarm == nil {
			if c.alarm, fresh = d.alarmFor(c.subject, until); fresh {
				c.alarm.last = until
			}
		}
		goesOn := steady.load(r, d.seconds(steadyLength)) >= sustained && c.at(end).load(r, d.seconds(1)) >= sustained
		if goesOn && c.alarm == nil { // the counter may be newer than its alarm
			c.alarm = d.alarmAbout(c.subject)
		}
		if a := c.alarm; a != nil && goesOn {
			from := (end + 1 - steadyLength) * int64(d.Timing.slice)
			if a.last = max(a.last, until); !fresh && from >= a.onset && (end < c.newest || d.Timing.grain >= d.Timing.slice) {
				a.measure(&steady, d.seconds(steadyLength), until, true)
			}
		}
	}
	if fresh {
		d.open(c.alarm)
		d.judge(c) // for its peak, where a whole epoch has come at once
	}
}

// alarmFor takes when the traffic was high. It returns nil if there is no room, or if that belongs to an event that has ended.
func (d *Detector) alarmFor(about subject, high int64) (a *alarm, fresh bool) {
	a = d.alarmAbout(about)
	if a != nil || d.hasEnded(about, high) {
		return a, false
	}
	if len(d.alarms) == MaxOpen {
		d.Overflows.Add(1)
		return nil, false
	}
	a = d.newAlarm(about)
	d.alarms = append(d.alarms, a)
	return a, true
}

func (d *Detector) hasEnded(about subject, at int64) bool {
	last, known := d.endedAt[about]
	return known && at <= last
}

func (d *Detector) alarmAbout(about subject) *alarm {
	i := slices.IndexFunc(d.alarms, func(a *alarm) bool { return a.subject == about })
	if i < 0 {
		return nil
	}
	return d.alarms[i]
}

func (d *Detector) newAlarm(about subject) *alarm {
	return &alarm{subject: about, rule: &d.rules.list[about.rule], evidence: reservoir{limit: evidenceLimit}, scope: cmp.Or(d.device, d.Instance)}
}
