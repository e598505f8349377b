package detect

import (
	"encoding/binary"
	"math"
	"math/rand/v2"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// amount is a sum of samples, in packets or bytes.
type amount struct {
	value float32
	// variance takes the traffic itself for random too, so that a few packets that come together prove nothing.
	variance float32
}

// samples is how many of equal weight would be as telling.
func (a amount) samples() float64 {
	return float64(a.value) * float64(a.value) / max(float64(a.variance), 1e-9)
}

// calm is the share of a threshold at which traffic must never be taken for an attack.
const calm = 0.7

// surelyAbove asks for more than the limit, and for more than calm traffic shows once in 10^10 looks (by Chernoff's bound).
func (a amount) surelyAbove(limit float64) bool {
	const surprise = 24
	ratio := calm * limit / float64(a.value)
	return limit > 0 && float64(a.value) > limit && a.samples()*(ratio-1-math.Log(ratio)) > surprise
}

type tally struct {
	packets, bytes amount
	below, above   float32 // packets that may be too many or too few, for reasons other than chance
}

func tallyOf(r *report.Record) tally {
	spread := r.Variance + 1/max(r.Packets, 1)
	return tally{amount{r.Packets, r.Packets * r.Packets * spread}, amount{r.Bytes, r.Bytes * r.Bytes * spread}, r.Packets * r.Below, r.Packets * r.Above}
}

func (t *tally) add(other *tally) {
	t.packets.value, t.packets.variance = t.packets.value+other.packets.value, t.packets.variance+other.packets.variance
	t.bytes.value, t.bytes.variance = t.bytes.value+other.bytes.value, t.bytes.variance+other.bytes.variance
	t.below, t.above = t.below+other.below, t.above+other.above
}

// certain is the share that cannot have been counted twice.
func (t *tally) certain() float64 { return max(0.01, 1-float64(t.below/max(t.packets.value, 1))) }

func (t *tally) exceeds(r *rule, seconds float64) bool {
	seconds /= t.certain()
	return t.packets.surelyAbove(r.pps*seconds) || t.bytes.surelyAbove(r.bps/8*seconds)
}

// load is in multiples of the threshold.
func (t *tally) load(r *rule, seconds float64) float64 {
	ofPackets, ofBits := r.load(float64(t.packets.value), float64(t.bytes.value))
	return max(ofPackets, ofBits) * t.certain() / seconds
}

// rates have wider intervals than usual, because a peak is the luckiest of many.
func (t *tally) rates(seconds float64) (packets, bits interval.Estimate) {
	const deviations = 3.5
	of := func(a amount, scale float64) interval.Estimate {
		value, reach := float64(a.value)*scale, deviations*math.Sqrt(float64(a.variance))*scale
		return interval.Estimate{
			Value: math.Round(value), Low: math.Floor(max(0, value*t.certain()-reach)), High: math.Ceil(value*float64(1+t.above/max(t.packets.value, 1)) + reach),
		}
	}
	return of(t.packets, 1/seconds), of(t.bytes, 8/seconds)
}

// subject is what a rule counts for.
type subject struct {
	addr packet.Addr // a host, the start of a prefix, or a scanner
	lane uint32      // traffic in different lanes may be the same, and is never added up
	rule uint8
	scan bool
}

// kept is how many slices of time a counter remembers.
const kept = 16

type counter struct {
	subject
	newest, unjudged int64 // numbers of slices; the first that has changed since it was judged
	latest           int64 // the time of a sample
	load             float64
	listed           bool // for judging
	alarm            *alarm
	slices           *[kept]tally
}

// at returns an empty tally for a slice that is forgotten.
func (c *counter) at(slice int64) *tally {
	if slice > c.newest || slice <= c.newest-kept {
		return &tally{}
	}
	return &c.slices[slice&(kept-1)]
}

func (c *counter) moveTo(slice int64, r *rule) {
	if slice <= c.newest && slice > c.newest-kept {
		return
	}
	if slice < c.newest || slice >= c.newest+kept { // also where a clock was set back
		*c.slices, c.load, c.newest, c.unjudged = [kept]tally{}, 0, slice, slice
	}
	for c.unjudged = max(min(c.unjudged, c.newest), slice-kept+1); c.newest < slice; c.newest++ {
		old := &c.slices[(c.newest+1)&(kept-1)]
		c.load, *old = max(0, c.load-old.load(r, 1)), tally{}
	}
}

const sets, ways = 2048, 4

// counters keeps the subjects with most traffic. One that loses its place starts again from nothing,
// so no count is ever too high.
type counters struct {
	seed uint64     // an attacker must not know which addresses share a set
	sets [sets]*set // each is made at its first use
}

type set struct {
	counters [ways]counter
	slices   [ways][kept]tally
}

func newCounters(repeatable bool) *counters {
	t := new(counters)
	if !repeatable {
		t.seed = rand.Uint64()
	}
	return t
}

func newSet() *set {
	s := new(set)
	for i := range ways {
		s.counters[i] = counter{slices: &s.slices[i], newest: math.MinInt32, subject: subject{scan: true}}
	}
	return s
}

// all visits the counters that are in use.
func (t *counters) all(visit func(*counter) bool) {
	for _, s := range &t.sets {
		for i := 0; s != nil && i < ways; i++ {
			if s.counters[i].newest != math.MinInt32 && !visit(&s.counters[i]) {
				return
			}
		}
	}
}

func (t *counters) find(s *subject, slice int64) *counter {
	hash := rng.Mix(rng.Mix(binary.LittleEndian.Uint64(s.addr[:])+t.seed) + binary.LittleEndian.Uint64(s.addr[8:]) + (uint64(s.lane)<<8|uint64(s.rule))*rng.Golden)
	if t.sets[hash%sets] == nil {
		t.sets[hash%sets] = newSet()
	}
	set := &t.sets[hash%sets].counters
	least, leastLoad := &set[0], math.Inf(1)
	for i := range set {
		c := &set[i]
		if c.subject == *s {
			return c
		}
		if load := c.load * float64(max(0, kept-max(slice-c.newest, c.newest-slice))); load < leastLoad {
			least, leastLoad = c, load
		}
	}
	least.subject, least.newest, least.alarm = *s, math.MinInt32, nil
	return least
}
