package detect

import (
	"cmp"
	"math"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Tap is a detector for the queues of one input. Inputs are never added up, since they may see the same packets.
type Tap struct {
	*Detector
	// Scale is how many packets each frame stands for, where a switch has sampled them already.
	Scale float32
	// Blind, unless nil, says that the input sees nothing for now, as when its link is down. It is asked only during an attack.
	Blind func() bool
	// Headers, unless nil, gets the start of each sampled frame that a rule counts. It must be set before Watch is called.
	Headers func(g *dataplane.Glimpse, link packet.Link, header []byte)

	pending atomic.Pointer[Rules]
	watches []*dataplane.Watch
	digest  report.Digest
	sample  sample

	checked int64
	asked   time.Time
	blind   bool
	dropped uint64
}

// NewTap takes the name that filters know it by, and the one for events.
func NewTap(rules *Rules, fullName string, options Options) *Tap {
	options.Timing = AtATap
	return &Tap{
		Detector: NewDetector(rules, options), Scale: 1,
		digest: report.Digest{Taps: []string{fullName}, Routes: [][]report.Hop{{{}}}}, sample: sample{taps: []string{options.Name}},
	}
}

// Watch returns the sample for one more queue's Meter.
func (t *Tap) Watch(seed uint64) *dataplane.Watch {
	w := dataplane.NewWatch(t.samplingRate(), t.Replay, seed)
	if t.Headers != nil {
		w.KeepHeaders()
	}
	t.watches = append(t.watches, w)
	return w
}

func (t *Tap) samplingRate() int { return int(float32(t.rules.SamplingRate()) / t.Scale) }

// Reload has Run call SetRules. Any goroutine may call it.
func (t *Tap) Reload(rules *Rules) { t.pending.Store(cmp.Or(rules, &Rules{})) }

func (t *Tap) takePendingRules() {
	rules := t.pending.Swap(nil)
	if rules == nil {
		return
	}
	t.SetRules(rules)
	for _, w := range t.watches {
		w.SetRate(t.samplingRate())
	}
}

// Dropped is how many samples were lost because Run fell behind.
func (t *Tap) Dropped() (sum uint64) {
	for _, w := range t.watches {
		sum += w.Dropped()
	}
	return sum
}

// Add takes a packet.
func (t *Tap) Add(g *dataplane.Glimpse) {
	weight := float32(g.Weight) * t.Scale
	t.digest.Routes[0][0] = report.Hop{VLAN: g.VLAN, DSCP: g.DSCP, Described: true}
	t.sample.at, t.sample.Record = g.At, report.Record{
		Key: g.Key, Flags: g.TCPFlags, HasFlags: true, Fragment: g.Traits&packet.Fragment != 0, Length: g.Length, IPLength: uint16(min(g.IPLength, math.MaxUint16)),
		Packets: weight, Bytes: weight * float32(g.Length), Variance: 1 - 1/weight,
	}
	t.keepUpWith(g.At)
	t.add(&t.sample, &t.digest)
}

// keepUpWith judges in the samples' own time, since many may have been waiting.
func (t *Tap) keepUpWith(at int64) {
	isEarlier := t.judged-at >= int64(kept*t.Timing.slice+t.Timing.check)
	switch {
	case t.Replay && (isEarlier || at-t.judged >= int64(t.Timing.check)):
		t.Advance(at)
	case !t.Replay && max(at-t.checked, t.checked-at) >= int64(t.Timing.check):
		t.checked = at
		t.judgeSuspects()
	}
}

// Tick judges live traffic, once all samples up to a time have been added.
func (t *Tap) Tick(now time.Time) {
	if len(t.alarms) > 0 && t.Blind != nil && now.Sub(t.asked) >= time.Second {
		t.asked = now
		t.blind = t.Blind()
	}
	dropped := t.Dropped()
	if t.blind || dropped != t.dropped {
		t.judged = max(t.judged, now.UnixNano()) // so that the time does not count as observed
	}
	t.dropped = dropped
	t.Expire(now.UnixNano())
	t.Advance(now.UnixNano())
}

// Run judges the samples until done is closed and none is left. A replay goes by its own clock alone,
// and its events end with it.
func (t *Tap) Run(done <-chan struct{}) {
	pause := AtATap.check
	if t.Replay {
		pause = time.Millisecond
	}
	ticker := time.NewTicker(pause)
	defer ticker.Stop()
	for ending := false; !ending; {
		select {
		case <-done:
			ending = true
		case <-ticker.C:
		}
		t.takePendingRules()
		for _, w := range t.watches {
			t.drain(w)
		}
		if !t.Replay {
			t.Tick(time.Now())
		}
	}
	if t.Replay {
		t.Finish()
	} else {
		t.Suspend()
	}
}
