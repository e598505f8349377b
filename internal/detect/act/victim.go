package act

import (
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

// victim has what should be in force for one address or prefix, and what has been done about it.
type victim struct {
	key    string
	events []wanted // that have not had their end
	record Record

	unsaved bool
	busy    bool // from Next to Saved
	// unsure says that a start has failed in a way that may have left it in force.
	unsure       bool
	called       time.Time
	failingSince time.Time
	notBefore    time.Time
}

type wanted struct {
	detect.Event
	heard time.Time
}

// find returns nil if no event fits.
func (v *victim) find(fits func(*wanted) bool) *wanted {
	for i := range v.events {
		if fits(&v.events[i]) {
			return &v.events[i]
		}
	}
	return nil
}

func isLive(w *wanted) bool { return !w.Replay && !isOver(&w.Event) }

// isStale is true of an event that a daemon finds open after a long stop, and may never hear of again.
func (w *wanted) isStale(now time.Time) bool {
	return w.State == detect.Unknown && now.Sub(w.heard) > detect.UnknownLimit
}

func (v *victim) forgetCovered() {
	if v.record.Phase == idle {
		v.events = slices.DeleteFunc(v.events, func(w wanted) bool { return v.record.covers(&w.Event) })
	}
}

// nextCall returns nil if the target agrees with the events.
func (p *Plan) nextCall(v *victim, now time.Time) *Call {
	if v.record.Phase == idle {
		return v.firstCall(now)
	}
	told := &v.record.Told
	current := v.find(isLive)
	if told.Replay && current != nil { // a script may have ignored the replay, so the live attack needs a start of its own
		return v.endCall()
	}
	if told.Replay {
		current = v.find(func(w *wanted) bool { return w.ID == told.ID && !isOver(&w.Event) })
	}
	switch {
	case current == nil:
		return p.lastCall(v, now)
	case v.record.Phase == inForce:
		return p.callMeanwhile(v, current, now)
	case current.isStale(now):
		return nil
	default:
		return &Call{Event: *told, First: *told}
	}
}

// firstCall starts what is going on, or else what was missed.
func (v *victim) firstCall(now time.Time) *Call {
	next := v.find(isLive)
	if next == nil && len(v.events) > 0 {
		next = &v.events[0]
	}
	if next == nil || next.isStale(now) {
		return nil
	}
	e := next.Event
	e.Replay = e.Replay || isOver(&e) && now.Sub(e.Last) > longPast
	e.State = detect.Started
	e.End = time.Time{}
	e.Interrupted = false
	return &Call{Event: e, First: e}
}

func (p *Plan) callMeanwhile(v *victim, current *wanted, now time.Time) *Call {
	call := Call{Event: v.asTold(&current.Event), First: v.record.Told}
	switch {
	case p.Updates && !filtersAlike(&current.Event, &v.record.Told) && now.Sub(v.called) >= updatePause:
		call.State = Updated
		call.Previous = filteringOf(&v.record.Told)
	case p.Repeat > 0 && now.Sub(v.called) >= p.Repeat:
		call.State = detect.Started
		call.Repeat = true
	default:
		return nil
	}
	return &call
}

// lastCall is for a victim that has nothing open any more.
func (p *Plan) lastCall(v *victim, now time.Time) *Call {
	told := &v.record.Told
	isLost := v.find(v.isEndedByTold) == nil && v.record.Phase != ending && !told.Replay
	switch {
	case isLost && !p.finishing && now.Sub(p.loaded) < detect.UnknownLimit: // a detector may find it again
		return nil
	case v.record.Phase == starting && !v.unsure && now.Sub(v.record.Changed) < missedLimit:
		return &Call{Event: *told, First: *told}
	default:
		return v.endCall()
	}
}

// isEndedByTold picks the events that the end of the told one stands for. Waves that came while it was in force are among them.
func (v *victim) isEndedByTold(w *wanted) bool {
	told := &v.record.Told
	return isOver(&w.Event) && (w.ID == told.ID || !told.Replay && !w.Replay && !v.record.covers(&w.Event))
}

func (v *victim) endCall() *Call {
	told := &v.record.Told
	latest := *told
	latest.Interrupted = true
	for i := range v.events {
		w := &v.events[i]
		if v.isEndedByTold(w) && (latest.State == detect.Started || w.Last.After(latest.Last)) {
			latest = w.Event
		}
	}
	e := v.asTold(&latest)
	filteringOf(told).applyTo(&e)
	e.State = detect.Ended
	e.End = e.Last
	return &Call{Event: e, First: *told}
}

// asTold gives an event what a target knows its start by.
func (v *victim) asTold(latest *detect.Event) detect.Event {
	told := &v.record.Told
	e := *latest
	e.ID = told.ID
	e.Replay = told.Replay
	if latest.ID != told.ID && told.Start.Before(e.Start) {
		e.Start = told.Start
	}
	return e
}
