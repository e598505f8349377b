package event

import (
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

const (
	// stragglers is how long an epoch waits for the taps that are usually on time.
	stragglers = 1200 * time.Millisecond
	// liveLimit is how far from the clock a Report may be, and still count as live.
	liveLimit = time.Minute
	// revisionPause gathers late Reports, since each revision costs as much as its epochs did.
	revisionPause = time.Second
	// Replays go at their own speeds, so their epochs wait until all have paused, or for a minute.
	replayPause, replayPatience = time.Second, time.Minute
	maxWaitingEpochs            = 100_000
	// forgetTaps is how long a lane knows of a tap that sends nothing.
	forgetTaps = time.Hour
)

// Arrival says that a tap's Report can be read from the store.
type Arrival struct {
	Agent, Input string
	Start        int64 // Unix nanoseconds
	Length       time.Duration
	Replay       bool
	At           time.Time // when it was stored
}

// lane has the Reports whose epochs are of one length. Each length is judged by itself, so that an agent with
// a long epoch holds up no other. What several lanes find of one attack becomes one event.
type lane struct {
	epoch   time.Duration
	network *detect.Detector // nil until it first judges

	// The rest is under the Judge's lock.
	began, heard time.Time
	live         map[int64]*arrivals // by the epoch's start; those that have been judged too, for a while
	judged       int64               // the end of the last live epoch
	punctual     map[string]int64    // the taps to wait for, with the start of their latest epoch
	reported     map[string]int64    // the end of each tap's latest epoch, also by its agent's name
	revised      time.Time
	swept        time.Time

	past                map[int64]bool // epochs of replays
	firstPast, lastPast time.Time
}

type arrivals struct {
	first time.Time
	fresh bool // it has a Report that has not been judged
	taps  map[string]bool
}

func newLane(epoch time.Duration, now time.Time) *lane {
	return &lane{epoch: epoch, began: now, live: map[int64]*arrivals{}, past: map[int64]bool{}, punctual: map[string]int64{}, reported: map[string]int64{}}
}

// add reports false if there is no room.
func (l *lane) add(r Arrival, spread time.Duration, now time.Time) bool {
	l.heard = now
	if len(l.live)+len(l.past) >= maxWaitingEpochs {
		return false
	}
	end := time.Unix(0, r.Start).Add(l.epoch)
	late := r.At.Sub(end)
	if r.Replay || late < -liveLimit || late > liveLimit+l.epoch {
		l.lastPast = now
		if len(l.past) == 0 {
			l.firstPast = now
		}
		l.past[r.Start] = true
		return true
	}
	epoch := l.live[r.Start]
	if epoch == nil {
		epoch = &arrivals{first: now, taps: map[string]bool{}}
		l.live[r.Start] = epoch
	}
	tap := r.Agent + " " + r.Input
	epoch.fresh = true
	epoch.taps[tap] = true
	// A tap is waited for if that would have helped, whether or not this epoch did wait.
	if l.waited(r.Start, now) < stragglers+spread {
		l.punctual[tap] = max(l.punctual[tap], r.Start)
	}
	l.reported[tap] = max(l.reported[tap], end.UnixNano())
	l.reported[r.Agent] = max(l.reported[r.Agent], end.UnixNano())
	return true
}

// waited counts from an epoch's end or its first Report, whichever is later. So an agent whose clock is ahead
// does not make the others seem late.
func (l *lane) waited(start int64, now time.Time) time.Duration {
	return min(now.Sub(time.Unix(0, start).Add(l.epoch)), now.Sub(l.live[start].first))
}

// isComplete asks for the taps that were on time in either of the two epochs before.
func (l *lane) isComplete(start int64) bool {
	expected := false
	for tap, latest := range l.punctual {
		if latest < start-2*int64(l.epoch) {
			continue
		}
		if !l.live[start].taps[tap] {
			return false
		}
		expected = true
	}
	return expected && l.judged > 0
}

// work is the epochs to judge now, in order.
type work struct {
	live, past []int64
	revises    bool // the first of the live ones has been judged before, or is older than one that has
}

func (l *lane) due(spread time.Duration, now time.Time) (w work) {
	l.sweep(now)
	mayRevise := now.Sub(l.revised) >= revisionPause
	for _, start := range slices.Sorted(maps.Keys(l.live)) {
		epoch := l.live[start]
		if start < l.judged {
			w.revises = w.revises || epoch.fresh && mayRevise
			if !w.revises {
				continue
			}
		} else if l.waited(start, now) < 0 || l.waited(start, now) < stragglers+spread && !l.isComplete(start) {
			break
		}
		w.live = append(w.live, start)
		epoch.fresh = false
		l.judged = max(l.judged, start+int64(l.epoch))
	}
	if w.revises {
		l.revised = now
	}
	if len(l.past) > 0 && (now.Sub(l.lastPast) > replayPause || now.Sub(l.firstPast) > replayPatience) {
		w.past = slices.Sorted(maps.Keys(l.past))
		l.past = map[int64]bool{}
	}
	return w
}

// sweep forgets what no live Report can refer to any more.
func (l *lane) sweep(now time.Time) {
	if now.Sub(l.swept).Abs() < l.epoch {
		return
	}
	l.swept = now
	reach := int64(liveLimit + 3*l.epoch)
	isFar := func(start int64) bool { return max(now.UnixNano()-start, start-now.UnixNano()) > reach }
	maps.DeleteFunc(l.live, func(start int64, epoch *arrivals) bool {
		return isFar(start) && (!epoch.fresh || start > now.UnixNano())
	})
	maps.DeleteFunc(l.punctual, func(_ string, latest int64) bool { return isFar(latest) })
	maps.DeleteFunc(l.reported, func(_ string, end int64) bool { return now.UnixNano()-end > int64(forgetTaps) })
	l.judged = min(l.judged, now.UnixNano()) // the clock may have been set back
}
