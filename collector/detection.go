package collector

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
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
	rules   *detect.Rules
	found   func(detect.Finding)
	started time.Time
	network *detect.Detector
	skipped atomic.Uint64

	lock                sync.Mutex
	live                map[int64]*arrivals // by the epoch's start
	judged              int64               // the end of the last live epoch
	expected            int                 // its Reports
	past                map[int64]bool      // epochs of replays, and live ones with a late Report
	firstPast, lastPast time.Time

	devicesLock sync.Mutex
	devices     map[string]*detect.Detector // by protocol
}

type arrivals struct {
	reports int
	first   time.Time
}

// newDetection returns nil if there are no rules.
func newDetection(rules *detect.Rules, found func(detect.Finding)) *detection {
	if rules == nil {
		return nil
	}
	return &detection{
		rules: rules, found: found, started: time.Now(), live: map[int64]*arrivals{}, past: map[int64]bool{}, devices: map[string]*detect.Detector{},
		network: detect.NewDetector(rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Found: found}),
	}
}

func (d *detection) arrived(label bus.Label, at time.Time) {
	d.lock.Lock()
	defer d.lock.Unlock()
	switch offset := time.Unix(0, label.Start).Add(label.Length).Sub(at); {
	case at.Before(d.started):
	case len(d.live)+len(d.past) >= maxWaitingEpochs:
		d.skipped.Add(1)
	// An agent whose clock is ahead must not make the others seem late.
	case label.Replay || label.Start < d.judged || offset > time.Minute || offset < -time.Minute-label.Length:
		if d.lastPast = time.Now(); len(d.past) == 0 {
			d.firstPast = d.lastPast
		}
		d.past[label.Start] = true
	case d.live[label.Start] == nil:
		d.live[label.Start] = &arrivals{1, time.Now()}
	default:
		d.live[label.Start].reports++
	}
}

// due takes the epochs that have waited long enough, in order.
func (d *detection) due(epoch, spread time.Duration) (live, past []int64) {
	d.lock.Lock()
	defer d.lock.Unlock()
	for _, start := range slices.Sorted(maps.Keys(d.live)) {
		a, sinceEnd := d.live[start], time.Since(time.Unix(0, start).Add(epoch))
		if complete := d.expected > 0 && a.reports >= d.expected; sinceEnd < 0 || !complete && min(sinceEnd, time.Since(a.first)) < stragglers+spread {
			break
		}
		live, d.judged, d.expected = append(live, start), start+int64(epoch), a.reports
		delete(d.live, start)
	}
	if len(d.past) > 0 && (time.Since(d.lastPast) > replayPause || time.Since(d.firstPast) > replayPatience) {
		past, d.past = slices.Sorted(maps.Keys(d.past)), map[int64]bool{}
	}
	return live, past
}

func (d *detection) judge(ctx context.Context, s *store.Store) error {
	d.devicesLock.Lock()
	for _, detector := range d.devices {
		detector.Advance(time.Now().UnixNano())
	}
	d.devicesLock.Unlock()
	profile, err := s.Profile(ctx)
	if errors.Is(err, store.ErrEmpty) {
		return nil
	} else if err != nil {
		return err
	}
	spread := s.Spread(profile.Epoch)
	live, past := d.due(profile.Epoch, spread)
	if err = d.feed(ctx, s, d.network, live, profile.Epoch); len(past) > 0 {
		detector := detect.NewDetector(d.rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Replay: true, Found: d.found})
		err = errors.Join(err, d.feed(ctx, s, detector, past, profile.Epoch))
		detector.Finish()
	}
	if overdue := time.Now().Add(-2*profile.Epoch - spread - 2*stragglers).UnixNano(); overdue > d.judged && len(live)+len(past) == 0 { // every agent is silent
		d.network.Advance(overdue)
	}
	return err
}

func (d *detection) feed(ctx context.Context, s *store.Store, detector *detect.Detector, starts []int64, epoch time.Duration) (failure error) {
	for _, start := range starts {
		view, err := s.View(ctx, query.Scope{From: start, To: start + int64(epoch)})
		if err == nil && view.Start().UnixNano() == start && view.Seconds() <= 1.5*epoch.Seconds() { // else there is only its rollup
			detector.AddEpoch(view)
		} else if d.skipped.Add(1); err != nil {
			failure = err
		}
	}
	return failure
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
	if d == nil {
		return 0
	}
	d.devicesLock.Lock()
	defer d.devicesLock.Unlock()
	for _, detector := range d.devices {
		sum += detector.Overflows.Load()
	}
	return sum + d.network.Overflows.Load()
}
