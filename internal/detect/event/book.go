// Package event decides when attacks start, go on, are unknown and end. It joins what detectors find into events,
// and gives a collector's detectors their epochs. It does no I/O and reads no clock.
package event

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

// MaxFindings bounds a Book. The oldest events that have ended make room.
const MaxFindings = 50_000

// maxKinds bounds the counts, since other programs may name kinds of their own.
const maxKinds = 100

// leeway is by how much two detectors may differ about the time of one attack.
const leeway = 3 * time.Second

// Book makes one event of all the findings about one attack. It is safe for concurrent use.
type Book struct {
	changed func(detect.Event)

	lock     sync.Mutex
	follower func(detect.Event, time.Time)
	entries  []*entry // in the order of their first findings
	byID     map[string]*entry
	byTopic  map[topic][]*entry
	unended  map[string]*heard // by ID
	started  map[string]uint64 // by kind
	refused  uint64

	ticked, listeningSince time.Time
}

// topic is what findings must share. All prefixes have one, since detectors may name different parts of them.
type topic struct{ host, direction, scanner string }

type entry struct {
	topic
	id, victim string
	prefix     netip.Prefix
	findings   map[string]*heard
	open       bool
	closedAt   time.Time // its Last, when it ended
	heardAt    time.Time
}

type heard struct {
	detect.Finding
	at     time.Time
	silent bool // its detector is not measuring, or cannot be heard
}

// NewBook calls changed, which may not wait or use the Book, when an event starts and when it ends.
func NewBook(changed func(detect.Event)) *Book {
	return &Book{changed: changed, byID: map[string]*entry{}, byTopic: map[topic][]*entry{}, unended: map[string]*heard{}, started: map[string]uint64{}}
}

// Follow gives the follower each event that is open or has been heard of since a time, and from then on each one
// that changes, with when it was last heard of. The follower may not wait or use the Book.
func (b *Book) Follow(since time.Time, follower func(detect.Event, time.Time)) {
	b.lock.Lock()
	defer b.lock.Unlock()
	b.follower = follower
	for _, e := range b.entries {
		if e.open || e.heardAt.After(since) {
			b.publish(e)
		}
	}
}

func (b *Book) publish(e *entry) {
	if b.follower != nil {
		b.follower(e.event(), e.heardAt)
	}
}

// Add takes a finding that was heard of at a time, and reports whether a new event now has its ID.
func (b *Book) Add(f detect.Finding, at time.Time) (first bool) {
	b.lock.Lock()
	defer b.lock.Unlock()
	return b.add(asMeant(f), at, true)
}

// Recall is Add for a finding that was heard of before a restart.
func (b *Book) Recall(f detect.Finding, at, now time.Time) {
	b.lock.Lock()
	defer b.lock.Unlock()
	if now.Sub(at) < detect.UnknownLimit { // an older interruption is history
		f = asMeant(f)
	}
	b.add(f, at, false)
}

func (b *Book) add(f detect.Finding, at time.Time, isNews bool) (first bool) {
	e := b.byID[f.ID]
	switch {
	case e != nil && !e.findings[f.ID].isOutdatedBy(&f):
		return false
	case e != nil:
	case !b.makeRoom():
		b.refused++
		return false
	default:
		e = b.entryFor(&f)
		b.byID[f.ID] = e
	}
	first = len(e.findings) == 0
	h := &heard{Finding: f, at: at, silent: f.State == detect.Unknown}
	e.findings[f.ID] = h
	if at.After(e.heardAt) {
		e.heardAt = at
	}
	delete(b.unended, f.ID)
	if f.End.IsZero() {
		b.unended[f.ID] = h
	}
	// A slower detector may still find an attack that is over. Recalled findings come in no such order.
	goesOn := f.End.IsZero() && (!isNews || f.Last.After(e.closedAt.Add(leeway)))
	if !e.open && (first || goesOn) {
		e.open = true
		b.announce(e, detect.Started, isNews)
	}
	b.settle(e, isNews)
	return first
}

func (h *heard) isOutdatedBy(f *detect.Finding) bool {
	return f.Revision > h.Revision || f.Revision == h.Revision && !f.End.IsZero()
}

// settle ends an event that no finding holds open.
func (b *Book) settle(e *entry, isNews bool) {
	if e.open && e.state() == detect.Ended {
		e.open = false
		e.closedAt = e.event().Last
		b.announce(e, detect.Ended, isNews)
	}
	b.publish(e)
}

func (b *Book) announce(e *entry, state string, isNews bool) {
	if !isNews {
		return
	}
	event := e.event()
	event.State = state
	_, known := b.started[event.Kind]
	if state == detect.Started && (known || len(b.started) < maxKinds) {
		b.started[event.Kind]++
	}
	b.changed(event)
}

func (b *Book) entryFor(f *detect.Finding) *entry {
	victim := f.VictimPrefix()
	about := topic{direction: f.Direction, scanner: f.Scanner}
	if victim.IsSingleIP() {
		about.host = f.Victim
	}
	const lookedAt = 1000
	others := b.byTopic[about]
	for _, e := range slices.Backward(others[max(0, len(others)-lookedAt):]) {
		if e.prefix.Overlaps(victim) && e.overlaps(f) {
			return e
		}
	}
	e := &entry{topic: about, id: f.ID, victim: f.Victim, prefix: victim, findings: map[string]*heard{}}
	b.entries, b.byTopic[about] = append(b.entries, e), append(others, e)
	return e
}

func (e *entry) overlaps(f *detect.Finding) bool {
	lastsUntil := func(early, late *detect.Finding) bool {
		return early.End.IsZero() && early.Replay == late.Replay && !early.Replay || !early.Last.Add(leeway).Before(late.Start)
	}
	for _, h := range e.findings {
		// One detector has already kept its own events apart.
		if lastsUntil(&h.Finding, f) && lastsUntil(f, &h.Finding) && (h.End.IsZero() || h.End.After(f.Start) || !slices.Equal(h.FoundBy, f.FoundBy)) {
			return true
		}
	}
	return false
}

func (b *Book) makeRoom() bool {
	if len(b.byID) >= MaxFindings {
		left := MaxFindings / 100
		b.forget(func(*entry) bool { left--; return left >= 0 })
	}
	return len(b.byID) < MaxFindings
}

// forget offers the events that have ended, oldest first.
func (b *Book) forget(doomed func(*entry) bool) {
	b.entries = slices.DeleteFunc(b.entries, func(e *entry) bool {
		if e.open || !doomed(e) {
			return false
		}
		for id := range e.findings {
			delete(b.byID, id)
			delete(b.unended, id)
		}
		if b.byTopic[e.topic] = slices.DeleteFunc(b.byTopic[e.topic], func(other *entry) bool { return other == e }); len(b.byTopic[e.topic]) == 0 {
			delete(b.byTopic, e.topic)
		}
		return true
	})
}

// event has the description of the detector that saw most.
func (e *entry) event() detect.Event {
	all := slices.SortedFunc(maps.Values(e.findings), func(a, b *heard) int {
		return cmp.Or(cmp.Compare(b.PacketsPerSecond.Low, a.PacketsPerSecond.Low), cmp.Compare(a.ID, b.ID))
	})
	event := all[0].Event
	event.ID, event.Victim, event.State, event.End, event.Taps, event.FoundBy = e.id, e.victim, detect.Ongoing, time.Time{}, []string{}, []string{}
	event.Interrupted = false
	include := func(list *[]string, names []string) {
		for _, name := range names {
			if len(*list) < detect.MaxNames && !slices.Contains(*list, name) {
				*list = append(*list, name)
			}
		}
	}
	for _, h := range all {
		event.Start, event.Last = slices.MinFunc([]time.Time{event.Start, h.Start}, time.Time.Compare), slices.MaxFunc([]time.Time{event.Last, h.Last}, time.Time.Compare)
		event.Replay = event.Replay && h.Replay
		include(&event.Taps, h.Taps)
		include(&event.FoundBy, h.FoundBy)
	}
	findings := make([]*detect.Finding, len(all))
	for i, h := range all {
		findings[i] = &h.Finding
	}
	event.JoinFilters(findings)
	slices.Sort(event.FoundBy)
	switch {
	case !e.open:
		event.State = detect.Ended
		event.End = event.Last
		event.Interrupted = e.wasInterrupted()
	case e.state() == detect.Unknown:
		event.State = detect.Unknown
	}
	return event
}

// Forget drops the events that have ended, and were last heard of before a time.
func (b *Book) Forget(before time.Time) {
	b.lock.Lock()
	defer b.lock.Unlock()
	b.forget(func(e *entry) bool { return e.heardAt.Before(before) })
}

// Findings lists those that are open, and so many of the latest that are not, in the order for Recall.
func (b *Book) Findings(ended int) (findings []Heard) {
	b.lock.Lock()
	defer b.lock.Unlock()
	for _, e := range slices.Backward(b.entries) {
		for _, id := range slices.Sorted(maps.Keys(e.findings)) {
			h := e.findings[id]
			if id != e.id && (e.open || ended > 0) {
				findings = append(findings, Heard{h.Finding, h.at})
			}
		}
		if e.open || ended > 0 {
			findings = append(findings, Heard{e.findings[e.id].Finding, e.findings[e.id].at})
		}
		if !e.open {
			ended -= len(e.findings)
		}
	}
	slices.Reverse(findings)
	return findings
}

// Heard is a finding with when it came.
type Heard struct {
	detect.Finding
	At time.Time `json:"heard"`
}

// Events lists those that overlap a range in Unix nanoseconds, the latest first.
func (b *Book) Events(from, to int64) []detect.Event {
	b.lock.Lock()
	defer b.lock.Unlock()
	events := []detect.Event{}
	for _, e := range b.entries {
		if !e.open && e.closedAt.Add(time.Minute).UnixNano() < from {
			continue
		}
		if event := e.event(); event.Start.UnixNano() < to && (e.open || event.Last.UnixNano() > from) {
			events = append(events, event)
		}
	}
	slices.SortFunc(events, func(a, b detect.Event) int {
		return cmp.Or(b.Start.Compare(a.Start), cmp.Compare(a.Victim, b.Victim), cmp.Compare(a.Kind, b.Kind))
	})
	return events
}

// Counts gives how many events of each kind have started, and how many findings had no room.
func (b *Book) Counts() (started map[string]uint64, refused uint64) {
	b.lock.Lock()
	defer b.lock.Unlock()
	return maps.Clone(b.started), b.refused
}

// FindingsOf gives the ids of an event's findings, or none if there is no such event.
func (b *Book) FindingsOf(eventID string) []string {
	b.lock.Lock()
	defer b.lock.Unlock()
	e := b.byID[eventID]
	if e == nil {
		return nil
	}
	return slices.Sorted(maps.Keys(e.findings))
}
