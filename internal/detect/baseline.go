package detect

import (
	"maps"
	"time"

	"github.com/sketchtap/sketchtap/packet"
)

// baseline is what a victim got before an attack, whether or not the rule counts it.
type baseline struct {
	samples []sample
	seconds float64
	// busyUntil is the time of the last sample that came while the attack's event was open.
	busyUntil int64
}

func (b *baseline) isKnown() bool { return b.seconds >= 0.5 }

// place is a subject, whichever rule it is for.
type place struct {
	addr                packet.Addr
	lane                uint32
	outbound, perPrefix bool
}

// baselineOf leaves out the time of an earlier attack, and takes that one's baseline if little has come since.
func (d *Detector) baselineOf(a *alarm) *baseline {
	const enough = 10 // seconds
	u := &d.usual
	maps.DeleteFunc(u.attacked, func(_ place, b *baseline) bool { return b.busyUntil < u.since })
	where := place{a.addr, a.lane, a.rule.outbound, a.rule.perPrefix}
	earlier, from := u.attacked[where], u.since
	if earlier != nil {
		from = earlier.busyUntil + 1
	}
	kept := reservoir{limit: evidenceLimit}
	b := &baseline{busyUntil: a.last}
	b.seconds = u.collect(&kept, from, d.calmUntil(from, a.onset), a.isOfVictim)
	if earlier != nil && earlier.isKnown() && b.seconds < enough {
		for _, s := range earlier.samples {
			kept.add(s)
		}
		b.seconds += earlier.seconds
	}
	b.samples = kept.samples
	if !a.scan && (earlier != nil || len(u.attacked) < 2*MaxOpen) {
		u.attacked[where] = b
	}
	return b
}

// calmUntil keeps clear of an attack's onset, since it may have begun gently, or late in the grain before.
func (d *Detector) calmUntil(from, onset int64) int64 {
	grain := int64(d.Timing.grain)
	margin := grain
	if onset-from >= int64(2*time.Second) {
		margin = max(grain, (onset-from)/4)
	}
	until := onset - margin
	return until - until%grain
}

// isOfVictim is wider than the victim where that is still to be found within a prefix.
func (a *alarm) isOfVictim(s *sample) bool {
	own := a.rule.ownEnd(&s.Key)
	if s.lane != a.lane {
		return false
	}
	if a.scan && a.rule.outbound || !a.scan && !a.rule.perPrefix {
		return *own == a.addr
	}
	prefix, protected := a.rule.prefixOf(own)
	return protected && (a.scan || prefix.Addr().As16() == a.addr)
}

// collect adds the samples of a range of time, and gives the seconds that they span.
func (u *usual) collect(into *reservoir, from, until int64, wanted func(*sample) bool) (seconds float64) {
	const many = 20
	first, count := until, int64(0)
	for _, part := range [][]sample{u.older.samples, u.newer.samples} {
		for i := range part {
			s := &part[i]
			if from <= s.at && s.at < until && wanted(s) {
				into.add(*s)
				first = min(first, s.at)
				count++
			}
		}
	}
	if count >= many { // their source may have begun later than the detector
		from = max(from, first-(until-first)/count)
	}
	return float64(max(0, until-from)) / 1e9
}
