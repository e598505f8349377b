package act

import (
	"cmp"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

const (
	// maxVictims bounds a Plan. Events of further victims are dropped, and those in force keep their place.
	maxVictims = 1 << 14
	// missedLimit is how long an event that is over still waits for its start.
	missedLimit = time.Hour
	// longPast is the age from which such an event is marked as a replay, so that it sets off no blackhole.
	longPast = 2 * time.Minute
	// updatePause keeps a filter that wavers from flooding a target.
	updatePause = 5 * time.Second

	// A call that fails waits for a quarter of the time that it has been failing, within these bounds.
	shortestPause, longestPause = time.Second, 15 * time.Minute
	// failureLimit is when a call is given up.
	failureLimit = 24 * time.Hour
)

// Plan decides which calls bring one target into agreement with the events. It does no I/O, reads no clock,
// and is not safe for concurrent use.
type Plan struct {
	Updates bool
	Repeat  time.Duration
	// Dropped counts the events and calls that were given up.
	Dropped uint64

	victims map[string]*victim
	// pending has every victim that may need a call.
	pending map[string]*victim
	// since is when records were first kept. What was over by then is not owed.
	since       time.Time
	loaded      time.Time
	finishing   bool
	pausedUntil time.Time
}

// Step is the work for one victim: save the Record if there is no Call or SaveFirst is set, make the Call and
// tell Called, save what that returns, and tell Saved.
type Step struct {
	Key       string
	Record    Record
	SaveFirst bool
	Call      *Call

	before Record
	ends   []detect.Event // what an end stands for
}

// NewPlan knows of no event and no record.
func NewPlan() *Plan { return &Plan{victims: map[string]*victim{}, pending: map[string]*victim{}} }

func (p *Plan) victimAt(key string) *victim {
	v := p.victims[key]
	if v == nil {
		v = &victim{key: key}
		p.victims[key] = v
	}
	p.pending[key] = v
	return v
}

// Want takes the latest state of an event, and when its detectors were last heard of.
func (p *Plan) Want(e detect.Event, heard time.Time) {
	key := keyOf(&e)
	if p.victims[key] == nil && len(p.victims) >= maxVictims {
		p.Dropped++
		return
	}
	v := p.victimAt(key)
	known := v.find(func(w *wanted) bool { return w.ID == e.ID })
	if known != nil {
		*known = wanted{e, heard}
		return
	}
	if isOver(&e) && heard.Before(p.since) {
		return
	}
	v.events = append(v.events, wanted{e, heard})
	oldest := slices.IndexFunc(v.events, func(w wanted) bool { return isOver(&w.Event) && w.ID != v.record.Told.ID })
	if len(v.events) > maxWaiting && oldest >= 0 {
		v.events = slices.Delete(v.events, oldest, oldest+1)
		p.Dropped++
	}
}

// Load replaces all records with those that have been kept since a time. No Step may be under way.
func (p *Plan) Load(records map[string]Record, since, now time.Time) {
	p.since = since
	p.loaded = now
	for key := range records {
		p.victimAt(key)
	}
	for key, v := range p.victims {
		*v = victim{key: key, events: v.events, record: records[key]}
		v.events = slices.DeleteFunc(v.events, func(w wanted) bool {
			return isOver(&w.Event) && w.heard.Before(since) && w.ID != v.record.Told.ID
		})
		p.pending[key] = v
	}
}

// Adopt is for a first start with records. A release that kept none may have acted on the open events,
// so they are owed an end.
func (p *Plan) Adopt(now time.Time) {
	for _, v := range p.victims {
		open := v.find(func(w *wanted) bool { return isLive(w) && w.heard.Before(p.since) })
		if open != nil && v.record.Phase == idle {
			v.record = Record{Phase: starting, Told: open.Event, Changed: now}
			v.record.Told.State = detect.Started
			v.unsure = true
			v.unsaved = true
		}
	}
}

// Finish says that no detector will find anything more.
func (p *Plan) Finish() { p.finishing = true }

// Sweep lets time take its effect. It should be called every second.
func (p *Plan) Sweep(now time.Time, acting bool) {
	for key, v := range p.victims {
		if v.busy {
			continue
		}
		v.forgetCovered()
		if v.record.Phase == idle || !acting {
			waiting := len(v.events)
			v.events = slices.DeleteFunc(v.events, func(w wanted) bool { return isOver(&w.Event) && now.Sub(w.heard) > missedLimit })
			if acting {
				p.Dropped += uint64(waiting - len(v.events))
			}
		}
		switch {
		case len(v.events) == 0 && (!acting || v.record.Changed.IsZero() && !v.unsaved):
			delete(p.victims, key)
			delete(p.pending, key)
		case len(v.events) > 0 || v.record.Phase != idle || v.unsaved:
			p.pending[key] = v
		case now.Sub(v.record.Changed) > 2*missedLimit:
			v.record = Record{}
			v.unsaved = true
		}
	}
}

// Next returns the most urgent Step, or nil if there is none for now.
func (p *Plan) Next(now time.Time) *Step {
	if now.Before(p.pausedUntil) {
		return nil
	}
	var best *victim
	var bestCall *Call
	for key, v := range p.pending {
		if v.busy || now.Before(v.notBefore) {
			continue
		}
		v.forgetCovered()
		call := p.nextCall(v, now)
		if call == nil && !v.unsaved {
			v.failingSince = time.Time{}
			delete(p.pending, key)
			continue
		}
		if best == nil || cmp.Or(urgency(v, call)-urgency(best, bestCall), v.called.Compare(best.called), cmp.Compare(v.key, best.key)) < 0 {
			best = v
			bestCall = call
		}
	}
	if best == nil {
		return nil
	}
	return best.begin(bestCall, now)
}

// urgency is lowest for the start of a live attack. A victim whose calls fail must not hold up the others.
func urgency(v *victim, call *Call) int {
	switch {
	case call == nil || !v.failingSince.IsZero():
		return 3
	case call.Replay:
		return 2
	case call.State == detect.Started && !call.Repeat:
		return 0
	default:
		return 1
	}
}

func (v *victim) begin(call *Call, now time.Time) *Step {
	step := &Step{Key: v.key, Call: call, before: v.record}
	v.busy = true
	switch {
	case call == nil || call.Repeat || call.State == Updated:
	case call.State == detect.Ended:
		v.record.Phase = ending
		for i := range v.events {
			if v.isEndedByTold(&v.events[i]) {
				step.ends = append(step.ends, v.events[i].Event)
			}
		}
	default:
		v.record.Phase = starting
		v.record.Told = call.Event
	}
	step.SaveFirst = v.record.Phase != step.before.Phase
	if step.SaveFirst {
		v.record.Changed = now
	}
	step.Record = v.record
	return step
}

// Called takes the outcome of a Step's Call, and returns the Record to save.
func (p *Plan) Called(step *Step, err error, now time.Time) Record {
	v := p.victims[step.Key]
	v.called = now
	refusal := refusalIn(err)
	if err != nil && v.failingSince.IsZero() {
		v.failingSince = now
	}
	switch {
	case err == nil:
		v.settle(step, now)
	case refusal != nil && refusal.Final || now.Sub(v.failingSince) > failureLimit:
		p.Dropped++
		v.settle(step, now)
	case refusal != nil:
		v.record = step.before
		v.notBefore = now.Add(pauseAfter(now.Sub(v.failingSince)))
		p.pauseUntil(now.Add(min(refusal.RetryAfter, longestPause)))
	default:
		v.unsure = true
		v.notBefore = now.Add(pauseAfter(now.Sub(v.failingSince)))
	}
	return v.record
}

func (p *Plan) pauseUntil(until time.Time) {
	if until.After(p.pausedUntil) {
		p.pausedUntil = until
	}
}

func pauseAfter(failing time.Duration) time.Duration {
	return min(max(failing/4, shortestPause), longestPause)
}

// settle takes a call as made.
func (v *victim) settle(step *Step, now time.Time) {
	v.failingSince = time.Time{}
	v.unsure = false
	v.record.Changed = now
	switch step.Call.State {
	case detect.Started:
		v.record.Phase = inForce
	case Updated:
		filteringOf(&step.Call.Event).applyTo(&v.record.Told)
	default:
		for i := range step.ends {
			v.record.markDone(&step.ends[i])
		}
		v.record.markDone(&v.record.Told)
		v.record.Phase = idle
		v.record.Told = detect.Event{}
	}
}

// Saved ends a Step. A record that could not be saved is tried again after the next Sweep.
func (p *Plan) Saved(step *Step, err error) {
	v := p.victims[step.Key]
	v.busy = false
	v.unsaved = err != nil
	if err != nil && step.Call == nil {
		delete(p.pending, step.Key)
		return
	}
	p.pending[step.Key] = v
}

// Counts gives how many victims may have something in force, and how many are owed a call.
func (p *Plan) Counts(now time.Time) (active, owed int) {
	for _, v := range p.victims {
		if v.record.Phase != idle {
			active++
		}
		if !v.busy {
			v.forgetCovered()
		}
		if p.nextCall(v, now) != nil {
			owed++
		}
	}
	return active, owed
}
