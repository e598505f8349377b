package event

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/report"
)

// Epochs is what a Judge needs of a store.
type Epochs struct {
	// Spread is how much longer than usual the Reports of one epoch take to come, in a large network.
	Spread func(length time.Duration) time.Duration
	// Read returns nil if the epoch is no longer kept by itself.
	Read func(start int64, length time.Duration) (*detect.Epoch, error)
}

// Judge applies a collector's rules to each epoch of the network, and to what devices export.
// One goroutine calls Run, and any may call the rest.
type Judge struct {
	// Skipped counts the epochs that the rules were not applied to.
	Skipped atomic.Uint64

	wanted   atomic.Pointer[detect.Rules] // nil without rules
	rules    *detect.Rules                // that the detectors have; set under both locks
	found    func(detect.Finding)
	unended  func() []detect.Finding
	started  time.Time
	maxLanes int

	lock             sync.Mutex
	lanes            map[time.Duration]*lane
	spreads          map[time.Duration]time.Duration // as of the last Run
	retiredOverflows uint64

	devicesLock sync.Mutex
	devices     map[string]*detect.Detector // by protocol
}

// JudgeOptions configure a Judge.
type JudgeOptions struct {
	Rules *detect.Rules
	Found func(detect.Finding)
	// Unended gives a new detector the findings to go on with.
	Unended func() []detect.Finding
	// MaxLanes bounds the lengths of epochs.
	MaxLanes int
}

// NewJudge ignores the Reports that were stored before now.
func NewJudge(options JudgeOptions, now time.Time) *Judge {
	j := &Judge{
		rules: options.Rules, found: options.Found, unended: options.Unended, started: now, maxLanes: options.MaxLanes,
		lanes: map[time.Duration]*lane{}, spreads: map[time.Duration]time.Duration{}, devices: map[string]*detect.Detector{},
	}
	j.wanted.Store(options.Rules)
	return j
}

// SetRules takes effect at the next Run. The rules may be nil.
func (j *Judge) SetRules(rules *detect.Rules) { j.wanted.Store(rules) }

// HasRules reports whether there is anything to look for.
func (j *Judge) HasRules() bool { return j.wanted.Load() != nil }

func (j *Judge) takeWantedRules() {
	wanted := j.wanted.Load()
	if wanted == j.rules {
		return
	}
	j.devicesLock.Lock()
	defer j.devicesLock.Unlock()
	j.lock.Lock()
	defer j.lock.Unlock()
	j.rules = wanted
	for _, detector := range j.devices {
		detector.SetRules(wanted)
	}
	for _, l := range j.lanes {
		if l.network != nil {
			l.network.SetRules(wanted)
		}
	}
}

// Arrived takes note of a Report.
func (j *Judge) Arrived(r Arrival, now time.Time) {
	j.lock.Lock()
	defer j.lock.Unlock()
	if r.At.Before(j.started) || !j.HasRules() {
		return
	}
	if j.lanes[r.Length] == nil && len(j.lanes) < j.maxLanes {
		j.lanes[r.Length] = newLane(r.Length, now)
	}
	l := j.lanes[r.Length]
	if l == nil || !l.add(r, j.spreads[r.Length], now) {
		j.Skipped.Add(1)
	}
}

// Run judges the epochs that are due. It should be called many times a second.
func (j *Judge) Run(epochs Epochs, now time.Time) (err error) {
	j.takeWantedRules()
	if j.rules == nil {
		return nil
	}
	j.devicesLock.Lock()
	for _, detector := range j.devices {
		detector.Expire(now.UnixNano())
	}
	j.devicesLock.Unlock()
	for _, l := range j.activeLanes(now) {
		err = errors.Join(err, j.runLane(l, epochs, now))
	}
	return err
}

// activeLanes takes away those that no agent has used for long, unless one is all that is left.
func (j *Judge) activeLanes(now time.Time) (active []*lane) {
	j.lock.Lock()
	defer j.lock.Unlock()
	for _, epoch := range slices.Sorted(maps.Keys(j.lanes)) {
		l := j.lanes[epoch]
		if l.network == nil {
			l.network = detect.NewDetector(j.rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Instance: epoch.String(), Epoch: epoch, Found: j.found})
			l.network.Resume(j.unended(), now.UnixNano())
		}
		if len(j.lanes) == 1 || now.Sub(l.heard) < forgetTaps+2*epoch {
			active = append(active, l)
			continue
		}
		j.retiredOverflows += l.network.Overflows.Load()
		delete(j.lanes, epoch)
		delete(j.spreads, epoch)
	}
	return active
}

func (j *Judge) runLane(l *lane, epochs Epochs, now time.Time) error {
	spread := epochs.Spread(l.epoch)
	j.lock.Lock()
	j.spreads[l.epoch] = spread
	w := l.due(spread, now)
	j.lock.Unlock()

	l.network.Expire(now.UnixNano())
	if w.revises {
		l.network.Rewind(w.live[0])
	}
	lastReport := func(tap string) int64 {
		j.lock.Lock()
		defer j.lock.Unlock()
		return max(l.reported[tap], l.began.UnixNano())
	}
	err := j.feed(l, epochs, w.live, func(e *detect.Epoch) { l.network.AddLiveEpoch(e, lastReport, now.UnixNano()) })
	if len(w.past) > 0 {
		replay := detect.NewDetector(j.rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Replay: true, Found: j.found})
		err = errors.Join(err, j.feed(l, epochs, w.past, replay.AddPastEpoch))
		replay.Finish()
	}
	return err
}

func (j *Judge) feed(l *lane, epochs Epochs, starts []int64, add func(*detect.Epoch)) (failure error) {
	for _, start := range starts {
		epoch, err := epochs.Read(start, l.epoch)
		if epoch != nil {
			add(epoch)
			continue
		}
		j.Skipped.Add(1)
		if err != nil {
			failure = err
		}
	}
	return failure
}

// AddExports judges what a device has sent about one epoch. Each protocol has a detector of its own.
func (j *Judge) AddExports(protocol string, timing detect.Timing, device string, traffic *report.Digest, now time.Time) {
	j.devicesLock.Lock()
	defer j.devicesLock.Unlock()
	if j.devices[protocol] == nil {
		j.devices[protocol] = detect.NewDetector(j.rules, detect.Options{Timing: timing, Name: protocol, Found: j.found})
		j.devices[protocol].Resume(j.unended(), now.UnixNano())
	}
	j.devices[protocol].AddLiveExports(device, traffic, now.UnixNano())
}

// Overflows is the sum over all detectors.
func (j *Judge) Overflows() (sum uint64) {
	j.devicesLock.Lock()
	defer j.devicesLock.Unlock()
	for _, detector := range j.devices {
		sum += detector.Overflows.Load()
	}
	j.lock.Lock()
	defer j.lock.Unlock()
	for _, l := range j.lanes {
		if l.network != nil {
			sum += l.network.Overflows.Load()
		}
	}
	return sum + j.retiredOverflows
}
