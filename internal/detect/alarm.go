package detect

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"net/netip"
	"slices"
	"time"
)

const evidenceLimit = 1024

// alarm is an event while a detector has it open.
type alarm struct {
	subject
	rule        *rule
	onset, last int64
	ended       bool
	suspended   bool
	calm        calmness
	scope       string

	peak     float64 // in multiples of the threshold
	measured bool    // over a whole window
	byBits   bool

	evidence reservoir
	baseline *baseline
	arrivals arrivals

	victim  netip.Prefix
	finding Finding
	told    int64
	words   int // how often it has been told of

	// inherited says that the description is from before a restart, when the usual traffic was known.
	inherited     bool
	inheritedRate float64 // in packets a second
}

// refresh is how often an open event is told of again, as long as there is evidence.
const refresh = 5 * time.Second

func (a *alarm) isDue(now int64) bool {
	wait := refresh
	if a.words == 1 { // the first word rested on little
		wait = time.Second
	}
	return a.words == 0 || a.calm.news && now-a.told >= int64(wait)
}

func (a *alarm) measure(sum *tally, seconds float64, at int64, whole bool) {
	if load := sum.load(a.rule, seconds); load > a.peak || whole && !a.measured {
		a.peak, a.measured, a.finding.Peak = load, whole, moment(at)
		a.finding.PacketsPerSecond, a.finding.BitsPerSecond = sum.rates(seconds)
		ofPackets, ofBits := a.rule.load(float64(sum.packets.value), float64(sum.bytes.value))
		a.byBits = ofBits > ofPackets
	}
}

// open looks back for when the attack began: the time since which its traffic is furthest above the threshold.
func (d *Detector) open(a *alarm) {
	belongs := func(s *sample) bool {
		return s.rules>>a.subject.rule&1 != 0 && d.subjectOf(s, int(a.subject.rule)) == a.subject
	}
	var own []*sample
	for all, i := d.recent.all(), 0; i < len(all); i++ {
		if s := &all[i]; s.at <= a.last && belongs(s) && !d.hasEnded(a.subject, s.at) {
			own = append(own, s)
		}
	}
	slices.SortStableFunc(own, func(a, b *sample) int { return cmp.Compare(b.at, a.at) })
	var sum, since tally
	most, count := 0.0, 0
	a.onset = a.last
	for i, s := range own {
		one := tallyOf(&s.Record)
		sum.add(&one)
		if excess := sum.load(a.rule, 1) - float64(own[0].at-s.at)/1e9; excess >= most {
			most, count, since, a.onset = excess, i+1, sum, s.at
		}
	}
	for _, s := range own[:count] {
		a.evidence.add(*s)
	}
	if count > 0 {
		a.last = own[0].at
	}
	a.measure(&since, d.length(a), a.last, false)
}

// length is in seconds.
func (d *Detector) length(a *alarm) float64 {
	const shortest = 50 * time.Millisecond // of which a rate is worth giving
	if d.Timing.grain < d.Timing.slice {
		return max(time.Duration(a.last-a.onset), shortest).Seconds()
	}
	return (time.Duration(a.last-a.onset).Truncate(d.Timing.grain) + d.Timing.grain).Seconds()
}

func (d *Detector) tell(a *alarm, now int64) {
	f := &a.finding
	if a.words == 0 {
		id := fnv.New64a() // the same when a capture is replayed again
		fmt.Fprint(id, d.Name+d.Instance, a.subject, a.onset)
		f.ID, f.Rule, f.FoundBy, f.Replay, f.Start = fmt.Sprintf("%016x", id.Sum64()), a.rule.name, []string{d.Name}, d.Replay, moment(a.onset)
		f.Noticed, f.Direction = time.Now().UTC(), map[bool]string{false: Inbound, true: Outbound}[a.rule.outbound]
	}
	const grown = 1.5 // an attack that has grown by so much needs a new description, even a worse one
	a.inherited = a.inherited && f.PacketsPerSecond.Value <= grown*a.inheritedRate
	d.describe(a, now)
	a.words++
	a.told = now
	a.calm.news = false
	f.Revision = d.nextRevision(a, now)
	f.Scope = a.scope
	f.Patience = int(d.patience().Seconds())
	f.State = Ongoing
	f.Last = moment(a.onset + int64(d.length(a)*1e9))
	switch {
	case a.ended:
		f.State = Ended
		f.End = f.Last
	case a.suspended:
		f.State = Unknown
	}
	d.Found(*f)
}

// nextRevision follows the clock. So two collectors that find the same stay in step, and a detector that
// was killed goes on above all that it had said.
func (d *Detector) nextRevision(a *alarm, now int64) int {
	const tick = 100 * time.Millisecond
	if d.Replay {
		return a.finding.Revision + 1
	}
	return max(a.finding.Revision+1, int((now-a.onset)/int64(tick)))
}
