package detect

import (
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/report"
)

// sample is traffic that some rule counts.
type sample struct {
	report.Record
	at    int64
	rules uint64 // a bit for each
	lane  uint32
	taps  []string
}

// recent is the latest samples, which explain an attack at the moment that it is found.
type recent struct {
	ring  []sample
	added int
}

func (r *recent) add(s *sample) {
	const size = 1 << 15
	if len(r.ring) < size {
		r.ring = append(r.ring, *s)
	} else {
		r.ring[r.added%size] = *s
	}
	r.added++
}

func (r *recent) all() []sample { return r.ring }

// reservoir keeps a bounded part of all that it is given, weighted so that sums stay right.
type reservoir struct {
	samples []sample
	limit   int
	least   float32 // a sample of fewer packets is kept only by chance
	source  rng.Source
}

func (r *reservoir) survives(s *sample) bool {
	if s.Packets >= r.least {
		return true
	} else if float32(r.source.Float())*r.least > s.Packets {
		return false
	}
	s.Variance = 1 - (1-s.Variance)*s.Packets/r.least
	s.Packets, s.Bytes = r.least, s.Bytes*r.least/s.Packets
	return true
}

func (r *reservoir) add(s sample) {
	if r.survives(&s) {
		r.samples = append(r.samples, s)
	}
	for len(r.samples) >= r.limit {
		all := r.samples
		r.least, r.samples = 2*max(r.least, 1), all[:0]
		for _, s := range all {
			if r.survives(&s) {
				r.samples = append(r.samples, s)
			}
		}
	}
}

// usual is what traffic was like over the last one or two periods, outside attacks.
type usual struct {
	period       int64
	older, newer reservoir
	since, split int64 // when each began
	// attacked has the baselines of recent attacks, during which nothing was added here.
	attacked map[place]*baseline
}

func newUsual(period int64) usual {
	const limit = 1 << 13
	return usual{period: period, older: reservoir{limit: limit}, newer: reservoir{limit: limit}, attacked: map[place]*baseline{}}
}

func (u *usual) advance(now int64) {
	if u.since == 0 || now < u.since-u.period {
		u.since, u.split, u.older.samples, u.newer.samples = now, now, u.older.samples[:0], u.newer.samples[:0]
	} else if now >= u.split+u.period {
		u.older, u.newer = u.newer, reservoir{samples: u.older.samples[:0], limit: u.older.limit, source: u.newer.source}
		u.since, u.split = u.split, now
	}
}
