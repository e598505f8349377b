package collector

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/report"
)

const (
	// stragglers is how long an epoch waits for a tap that reported in the one before.
	stragglers = 1200 * time.Millisecond
	// Replays go at their own speeds, so their epochs wait until all have paused, or for a minute.
	replayPause, replayPatience = time.Second, time.Minute
	maxWaitingEpochs            = 100_000
)

// detection applies the rules to each epoch of the network, and to what devices export.
type detection struct {
	wanted  atomic.Pointer[detect.Rules] // nil without rules
	rules   *detect.Rules                // that the detectors have; set under both locks
	found   func(detect.Finding)
	started time.Time
	skipped atomic.Uint64

	lock             sync.Mutex
	lanes            map[time.Duration]*lane
	retiredOverflows uint64

	devicesLock sync.Mutex
	devices     map[string]*detect.Detector // by protocol
}

func newDetection(found func(detect.Finding)) *detection {
	return &detection{found: found, started: time.Now(), lanes: map[time.Duration]*lane{}, devices: map[string]*detect.Detector{}}
}

func (d *detection) hasRules() bool { return d.wanted.Load() != nil }

// takeWantedRules is for the goroutine that judges, which owns the lanes' detectors.
func (d *detection) takeWantedRules() {
	wanted := d.wanted.Load()
	if wanted == d.rules {
		return
	}
	d.devicesLock.Lock()
	defer d.devicesLock.Unlock()
	d.lock.Lock()
	defer d.lock.Unlock()
	d.rules = wanted
	for _, detector := range d.devices {
		detector.SetRules(wanted)
	}
	for _, l := range d.lanes {
		l.network.SetRules(wanted)
	}
}

func (d *detection) arrived(label bus.Label, at time.Time) {
	d.lock.Lock()
	defer d.lock.Unlock()
	switch {
	case at.Before(d.started) || !d.hasRules():
		return
	case d.lanes[label.Length] != nil:
	case len(d.lanes) < store.MaxProfiles:
		d.lanes[label.Length] = d.newLane(label.Length)
	default:
		d.skipped.Add(1)
		return
	}
	d.lanes[label.Length].add(label, at)
}

func (d *detection) judge(ctx context.Context, s *store.Store) error {
	d.takeWantedRules()
	if d.rules == nil {
		return nil
	}
	d.devicesLock.Lock()
	for _, detector := range d.devices {
		detector.Advance(time.Now().UnixNano())
	}
	d.devicesLock.Unlock()
	active, retired := d.sortLanes()
	for _, l := range retired {
		l.network.Finish()
	}
	var err error
	for _, l := range active {
		err = errors.Join(err, l.judge(ctx, s))
	}
	return err
}

func (d *detection) addExports(protocol, device string, traffic *report.Digest) {
	d.devicesLock.Lock()
	defer d.devicesLock.Unlock()
	if d.devices[protocol] == nil {
		timing := map[string]detect.Timing{estimate.FromSFlow: detect.OfSFlow, estimate.FromNetFlow: detect.OfNetFlow}[protocol]
		d.devices[protocol] = detect.NewDetector(d.rules, detect.Options{Timing: timing, Name: protocol, Found: d.found})
	}
	d.devices[protocol].AddExports(device, traffic)
}

func (d *detection) overflows() (sum uint64) {
	d.devicesLock.Lock()
	defer d.devicesLock.Unlock()
	for _, detector := range d.devices {
		sum += detector.Overflows.Load()
	}
	d.lock.Lock()
	defer d.lock.Unlock()
	for _, l := range d.lanes {
		sum += l.network.Overflows.Load()
	}
	return sum + d.retiredOverflows
}
