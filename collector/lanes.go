package collector

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/store"
)

// lane has the Reports whose epochs are of one length. Each length is judged by itself, so that an agent with
// a long epoch holds up no other. What several lanes find of one attack becomes one event.
type lane struct {
	*detection
	epoch   time.Duration
	network *detect.Detector

	// The rest is under the detection's lock.
	heard               time.Time
	live                map[int64]*arrivals // by the epoch's start
	judged              int64               // the end of the last live epoch
	expected            int                 // its Reports
	past                map[int64]bool      // epochs of replays, and live ones with a late Report
	firstPast, lastPast time.Time
}

type arrivals struct {
	reports int
	first   time.Time
}

func (d *detection) newLane(epoch time.Duration) *lane {
	return &lane{
		detection: d, epoch: epoch, live: map[int64]*arrivals{}, past: map[int64]bool{},
		network: detect.NewDetector(d.rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Instance: epoch.String(), Found: d.found}),
	}
}

func (l *lane) add(label bus.Label, at time.Time) {
	l.heard = time.Now()
	switch offset := time.Unix(0, label.Start).Add(label.Length).Sub(at); {
	case len(l.live)+len(l.past) >= maxWaitingEpochs:
		l.skipped.Add(1)
	// An agent whose clock is ahead must not make the others seem late.
	case label.Replay || label.Start < l.judged || offset > time.Minute || offset < -time.Minute-label.Length:
		l.lastPast = time.Now()
		if len(l.past) == 0 {
			l.firstPast = l.lastPast
		}
		l.past[label.Start] = true
	case l.live[label.Start] == nil:
		l.live[label.Start] = &arrivals{1, time.Now()}
	default:
		l.live[label.Start].reports++
	}
}

// due takes the epochs that have waited long enough, in order.
func (l *lane) due(spread time.Duration) (live, past []int64) {
	l.lock.Lock()
	defer l.lock.Unlock()
	for _, start := range slices.Sorted(maps.Keys(l.live)) {
		a, sinceEnd := l.live[start], time.Since(time.Unix(0, start).Add(l.epoch))
		complete := l.expected > 0 && a.reports >= l.expected
		if sinceEnd < 0 || !complete && min(sinceEnd, time.Since(a.first)) < stragglers+spread {
			break
		}
		live = append(live, start)
		l.judged = start + int64(l.epoch)
		l.expected = a.reports
		delete(l.live, start)
	}
	if len(l.past) > 0 && (time.Since(l.lastPast) > replayPause || time.Since(l.firstPast) > replayPatience) {
		past = slices.Sorted(maps.Keys(l.past))
		l.past = map[int64]bool{}
	}
	return live, past
}

func (l *lane) judge(ctx context.Context, s *store.Store) error {
	spread := s.Spread(l.epoch)
	live, past := l.due(spread)
	err := l.feed(ctx, s, l.network, live)
	if len(past) > 0 {
		detector := detect.NewDetector(l.rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Replay: true, Found: l.found})
		err = errors.Join(err, l.feed(ctx, s, detector, past))
		detector.Finish()
	}
	overdue := time.Now().Add(-2*l.epoch - spread - 2*stragglers).UnixNano()
	if overdue > l.judged && len(live)+len(past) == 0 { // every agent is silent
		l.network.Advance(overdue)
	}
	return err
}

func (l *lane) feed(ctx context.Context, s *store.Store, detector *detect.Detector, starts []int64) (failure error) {
	for _, start := range starts {
		view, err := s.View(ctx, query.Scope{From: start, To: start + int64(l.epoch), Epoch: l.epoch})
		if err == nil && view.Start().UnixNano() == start && view.Seconds() <= 1.5*l.epoch.Seconds() { // else there is only its rollup
			detector.AddEpoch(view)
			continue
		}
		l.skipped.Add(1)
		if err != nil {
			failure = err
		}
	}
	return failure
}

// sortLanes takes away those that no agent has used for long, unless one is all that is left.
func (d *detection) sortLanes() (active, retired []*lane) {
	const idle = time.Hour
	d.lock.Lock()
	defer d.lock.Unlock()
	for _, epoch := range slices.Sorted(maps.Keys(d.lanes)) {
		l := d.lanes[epoch]
		if len(d.lanes) == 1 || len(l.live)+len(l.past) > 0 || time.Since(l.heard) < idle+2*epoch {
			active = append(active, l)
			continue
		}
		retired = append(retired, l)
		d.retiredOverflows += l.network.Overflows.Load()
		delete(d.lanes, epoch)
	}
	return active, retired
}
