package detect

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"
)

// MaxFindings bounds a Book. The oldest events that have ended make room.
const MaxFindings = 50_000

// maxKinds bounds the counts, since other programs may name kinds of their own.
const maxKinds = 100

// leeway is by how much two detectors may differ about the time of one attack.
const leeway = 3 * time.Second

// Book makes one event of all the findings about one attack. It is safe for concurrent use.
type Book struct {
	changed func(Event)

	lock    sync.Mutex
	entries []*entry // in the order of their first findings
	byID    map[string]*entry
	byTopic map[topic][]*entry
	started map[string]uint64 // by kind
	refused uint64
}

// topic is what findings must share. All prefixes have one, since detectors may name different parts of them.
type topic struct{ host, direction, scanner string }

type entry struct {
	topic
	id, victim string
	findings   map[string]*heard
	open       bool
	closedAt   time.Time // its Last, when it ended
}

type heard struct {
	Finding
	at time.Time
}

// NewBook calls changed, which may not wait or use the Book, when an event starts and when it ends.
func NewBook(changed func(Event)) *Book {
	return &Book{changed: changed, byID: map[string]*entry{}, byTopic: map[topic][]*entry{}, started: map[string]uint64{}}
}

// Add takes a finding that was heard of at a time, and reports whether a new event now has its ID.
func (b *Book) Add(f Finding, at time.Time) (first bool) { return b.add(f, at, true) }

// Recall is Add for a finding that has been acted on before.
func (b *Book) Recall(f Finding, at time.Time) { b.add(f, at, false) }

func (b *Book) add(f Finding, at time.Time, isNews bool) (first bool) {
	b.lock.Lock()
	defer b.lock.Unlock()
	e := b.byID[f.ID]
	if e == nil {
		if !b.makeRoom() {
			b.refused++
			return false
		}
		e = b.entryFor(&f)
		b.byID[f.ID] = e
	} else if old := e.findings[f.ID]; f.Revision < old.Revision || f.Revision == old.Revision && f.End.IsZero() {
		return false
	}
	first = len(e.findings) == 0
	e.findings[f.ID] = &heard{f, at}
	tell := func(state string) {
		if event := e.event(); isNews {
			if event.State = state; state == Started {
				event.End = time.Time{}
				if _, known := b.started[event.Kind]; known || len(b.started) < maxKinds {
					b.started[event.Kind]++
				}
			}
			b.changed(event)
		}
	}
	// A slower detector may still find an attack that is over.
	if !e.open && (first || f.End.IsZero() && f.Last.After(e.closedAt.Add(leeway))) {
		e.open = true
		tell(Started)
	}
	if e.open && !f.End.IsZero() && !slices.ContainsFunc(slices.Collect(maps.Values(e.findings)), func(h *heard) bool { return h.End.IsZero() }) {
		e.open, e.closedAt = false, e.event().Last
		tell(Ended)
	}
	return first
}

func (b *Book) entryFor(f *Finding) *entry {
	victim, _ := asPrefix(f.Victim)
	about := topic{direction: f.Direction, scanner: f.Scanner}
	if victim.IsSingleIP() {
		about.host = f.Victim
	}
	const lookedAt = 1000
	others := b.byTopic[about]
	for _, e := range slices.Backward(others[max(0, len(others)-lookedAt):]) {
		if other, _ := asPrefix(e.victim); other.Overlaps(victim) && e.overlaps(f) {
			return e
		}
	}
	e := &entry{topic: about, id: f.ID, victim: f.Victim, findings: map[string]*heard{}}
	b.entries, b.byTopic[about] = append(b.entries, e), append(others, e)
	return e
}

func (e *entry) overlaps(f *Finding) bool {
	lastsUntil := func(early, late *Finding) bool {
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
		}
		if b.byTopic[e.topic] = slices.DeleteFunc(b.byTopic[e.topic], func(other *entry) bool { return other == e }); len(b.byTopic[e.topic]) == 0 {
			delete(b.byTopic, e.topic)
		}
		return true
	})
}

// event has the description of the detector that saw most.
func (e *entry) event() Event {
	all := slices.SortedFunc(maps.Values(e.findings), func(a, b *heard) int {
		return cmp.Or(cmp.Compare(b.PacketsPerSecond.Low, a.PacketsPerSecond.Low), cmp.Compare(a.ID, b.ID))
	})
	event := all[0].Event
	event.ID, event.Victim, event.State, event.End, event.Taps, event.FoundBy = e.id, e.victim, Ongoing, time.Time{}, []string{}, []string{}
	include := func(list *[]string, names []string) {
		for _, name := range names {
			if len(*list) < maxTaps && !slices.Contains(*list, name) {
				*list = append(*list, name)
			}
		}
	}
	for _, h := range all {
		event.Start, event.Last = slices.MinFunc([]time.Time{event.Start, h.Start}, time.Time.Compare), slices.MaxFunc([]time.Time{event.Last, h.Last}, time.Time.Compare)
		event.Replay, event.Interrupted = event.Replay && h.Replay, event.Interrupted && h.Interrupted
		include(&event.Taps, h.Taps)
		include(&event.FoundBy, h.FoundBy)
	}
	findings := make([]*Finding, len(all))
	for i, h := range all {
		findings[i] = &h.Finding
	}
	event.joinFilters(findings)
	if slices.Sort(event.FoundBy); !e.open {
		event.State, event.End = Ended, event.Last
	}
	return event
}

// Expire forgets the events that were last heard of before a time. It returns an end for each finding
// whose detector has been silent since another, which the caller is to Add.
func (b *Book) Expire(forgetBefore, silentSince time.Time) (ends []Finding) {
	b.lock.Lock()
	defer b.lock.Unlock()
	b.forget(func(e *entry) bool { return e.findings[e.id].at.Before(forgetBefore) })
	for id, e := range b.byID {
		if h := e.findings[id]; h.End.IsZero() && h.at.Before(silentSince) {
			f := h.Finding
			f.State, f.End, f.Interrupted = Ended, f.Last, true
			ends = append(ends, f)
		}
	}
	return ends
}

// Events lists those that overlap a range in Unix nanoseconds, the latest first.
func (b *Book) Events(from, to int64) []Event {
	b.lock.Lock()
	defer b.lock.Unlock()
	events := []Event{}
	for _, e := range b.entries {
		if !e.open && e.closedAt.Add(time.Minute).UnixNano() < from {
			continue
		}
		if event := e.event(); event.Start.UnixNano() < to && (e.open || event.Last.UnixNano() > from) {
			events = append(events, event)
		}
	}
	slices.SortFunc(events, func(a, b Event) int {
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
