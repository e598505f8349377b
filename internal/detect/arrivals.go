package detect

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

// arrivals counts an alarm's traffic at each tap, step by step.
type arrivals struct {
	step  int64 // nanoseconds
	since int64 // nothing is known before this
	taps  []string
	sums  map[arrivalKey]arrivalSum
	// weight is how many packets a sample stands for, and so how many can go unseen.
	weight float64
}

type arrivalKey struct {
	tap   int
	start int64
}

type arrivalSum struct{ all, matching tally }

const maxArrivalSums = 128 * maxTaps

func (r *arrivals) add(s *sample, match flowspec.Match) {
	if r.sums == nil || s.at < r.since {
		return
	}
	one := tallyOf(&s.Record)
	matches := match.Picks(new(s.packet()))
	r.weight += (float64(one.packets.variance/one.packets.value) - r.weight) / 16
	for i, name := range s.taps {
		if len(r.taps) < maxTaps && !slices.Contains(r.taps, name) {
			r.taps = append(r.taps, name)
		}
		key := arrivalKey{slices.Index(r.taps, name), r.floor(s.at)}
		if key.tap < 0 || slices.Contains(s.taps[:i], name) {
			continue
		}
		sum := r.sums[key]
		sum.all.add(&one)
		if matches {
			sum.matching.add(&one)
		}
		r.sums[key] = sum
	}
	for len(r.sums) > maxArrivalSums { // the oldest make room
		r.since = math.MaxInt64
		for key := range r.sums {
			r.since = min(r.since, key.start+r.step)
		}
		maps.DeleteFunc(r.sums, func(key arrivalKey, _ arrivalSum) bool { return key.start < r.since })
	}
}

func (r *arrivals) floor(at int64) int64 { return at - at%r.step }

// startArrivals counts what came before the attack had a filter.
func (d *Detector) startArrivals(a *alarm) {
	since := max(a.onset, d.usual.since) // after a restart, the attack is older than the detector
	a.arrivals = arrivals{step: int64(max(d.Timing.grain, time.Second)), since: since, sums: map[arrivalKey]arrivalSum{}, weight: 1}
	all := d.recent.all()
	if d.recent.added > len(all) {
		oldest := all[d.recent.added%len(all)].at
		a.arrivals.since = max(since, a.arrivals.floor(oldest)+a.arrivals.step)
	}
	for i := range all {
		s := &all[i]
		if s.at >= a.onset && a.counts(s) && a.isOfVictim(s) {
			a.baseline.busyUntil = max(a.baseline.busyUntil, s.at)
			a.arrivals.add(s, a.finding.Match)
		}
	}
}

// tellArrivals gives the latest seconds while the alarm is open. At its end they are the last of the attack.
func (d *Detector) tellArrivals(a *alarm, now int64) {
	r, f := &a.arrivals, &a.finding
	span := int64(2 * time.Second)
	if d.Timing.lag > 0 { // devices' samples are few
		span = max(r.step, int64(10*time.Second))
	}
	complete := r.floor(now + 1 - int64(d.Timing.lag))
	lastHigh := r.floor(a.last)
	fallen := lastHigh + r.step + span
	if a.ended {
		f.Arriving = d.arrivalsUntil(r, min(lastHigh, complete), span)
		if fallen <= complete {
			f.Afterwards = d.arrivalsUntil(r, fallen, span)
		}
		return
	}
	f.Arriving = d.arrivalsUntil(r, complete, span)
	maps.DeleteFunc(r.sums, func(key arrivalKey, _ arrivalSum) bool {
		isLatest := key.start >= r.floor(d.measured.limit(r.taps[key.tap], complete))-span
		return !isLatest && (key.start < lastHigh-span || key.start >= fallen)
	})
}

func (d *Detector) arrivalsUntil(r *arrivals, until, span int64) (list []Arrival) {
	for tap, name := range r.taps {
		end := r.floor(d.measured.limit(name, until))
		from := max(end-span, r.since)
		if end-from < r.step/2 {
			continue
		}
		var all, matching tally
		for start := r.floor(from); start < end; start += r.step {
			sum := r.sums[arrivalKey{tap, start}]
			all.add(&sum.all)
			matching.add(&sum.matching)
		}
		seconds := float64(end-from) / 1e9
		one := Arrival{Tap: name, At: moment(end)}
		one.PacketsPerSecond, one.BitsPerSecond = r.rates(&all, seconds)
		one.Matching, _ = r.rates(&matching, seconds)
		list = append(list, one)
	}
	return list
}

// rates allows for traffic that left no sample, by the rule of three.
func (r *arrivals) rates(t *tally, seconds float64) (packets, bits interval.Estimate) {
	const fullFrame = 8 * 1514
	packets, bits = t.rates(seconds)
	unseen := math.Ceil(3 * r.weight / seconds)
	packets.High = max(packets.High, unseen)
	if t.packets.value == 0 {
		bits.High = unseen * fullFrame
	}
	return packets, bits
}

// measuredUntil says how far each tap has reported, so that its silence is not taken for a lack of traffic.
// It is nil for a tap's own detector.
type measuredUntil map[string]int64

func (m *measuredUntil) note(tap string, until int64) {
	const most = 1 << 14
	if *m == nil || len(*m) == most {
		*m = measuredUntil{}
	}
	(*m)[tap] = max((*m)[tap], until)
}

func (m *measuredUntil) noteTaps(view *reconcile.View) {
	for i := range view.Taps {
		until := view.To.UnixNano()
		if view.Taps[i].Until != 0 {
			until = min(until, time.UnixMicro(view.Taps[i].Until).UnixNano())
		}
		m.note(estimate.TapName(view.Taps, i), until)
	}
}

func (m *measuredUntil) noteExports(digest *report.Digest) {
	for _, tap := range digest.Taps {
		m.note(tap, digest.End.UnixNano())
	}
}

func (m measuredUntil) limit(tap string, until int64) int64 {
	if m == nil {
		return until
	}
	return min(until, m[tap])
}
