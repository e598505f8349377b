package event

import (
	"cmp"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

const (
	// releasedPatience is for a detector that does not say how often it speaks. An agent does so every 5 s.
	releasedPatience = 15 * time.Second
	// longestPatience bounds what a finding may ask for.
	longestPatience = 2 * time.Hour
	// deafness is a gap between ticks which means that this daemon was down, stalled or cut off itself.
	deafness = 10 * time.Second
	// comeBack is how long detectors get after that, before their silence ends anything.
	comeBack = 2 * time.Minute
)

// asMeant takes the end that a released agent sends when it stops for what it is: no evidence of low traffic.
func asMeant(f detect.Finding) detect.Finding {
	if f.Interrupted && !f.Final && !f.Replay {
		f.State = detect.Unknown
		f.End = time.Time{}
		f.Interrupted = false
	}
	return f
}

// unknownFrom is when the finding is, or will be, no longer current.
func (h *heard) unknownFrom() time.Time {
	switch {
	case h.State == detect.Unknown:
		return h.at
	case h.Patience <= 0:
		return h.at.Add(releasedPatience)
	default:
		return h.at.Add(time.Duration(min(h.Patience, int(longestPatience.Seconds()))) * time.Second)
	}
}

// state is Ongoing if any detector is measuring the attack, and Ended only if all have seen it end.
func (e *entry) state() string {
	state := detect.Ended
	for _, h := range e.findings {
		switch {
		case !h.End.IsZero():
		case !h.silent:
			return detect.Ongoing
		case !e.isSuperseded(h):
			state = detect.Unknown
		}
	}
	return state
}

// isSuperseded reports whether the same traffic has since been seen to end under another ID: by an agent that
// restarted and had forgotten the attack, or by a second collector.
func (e *entry) isSuperseded(h *heard) bool {
	for _, other := range e.findings {
		if other.seesAllOf(h) && !other.End.IsZero() && !other.Interrupted && !other.Last.Add(leeway).Before(h.Last) {
			return true
		}
	}
	return false
}

func (h *heard) seesAllOf(other *heard) bool {
	lacksTap := slices.ContainsFunc(other.Taps, func(tap string) bool { return !slices.Contains(h.Taps, tap) })
	return slices.Equal(h.FoundBy, other.FoundBy) && h.Rule == other.Rule && h.Replay == other.Replay && !lacksTap
}

// wasInterrupted is true if some traffic was never seen to be low. Replays end with their data, so one that saw the end is enough.
func (e *entry) wasInterrupted() bool {
	all := true
	for _, h := range e.findings {
		if h.Interrupted && !h.Replay && !e.isSuperseded(h) {
			return true
		}
		all = all && h.Interrupted
	}
	return all
}

// Tick marks the findings whose detectors have fallen silent. It should be called every second, and only
// while findings can arrive.
func (b *Book) Tick(now time.Time) {
	b.lock.Lock()
	defer b.lock.Unlock()
	if now.Sub(b.ticked) > deafness {
		b.listeningSince = now
	}
	b.ticked = now
	for _, h := range b.unendedWhere(func(h *heard) bool { return !h.silent && now.After(h.unknownFrom()) }) {
		h.silent = true
		b.settle(b.byID[h.ID], true)
	}
}

// Overdue returns an end for each finding that has been unknown for too long at the last Tick. The caller is to Add them.
func (b *Book) Overdue() []detect.Finding {
	b.lock.Lock()
	defer b.lock.Unlock()
	if b.ticked.Sub(b.listeningSince) < comeBack {
		return nil
	}
	return endsOf(b.unendedWhere(func(h *heard) bool { return b.ticked.Sub(h.unknownFrom()) > detect.UnknownLimit }))
}

// Abandon is Overdue for every finding that has not ended.
func (b *Book) Abandon() []detect.Finding {
	b.lock.Lock()
	defer b.lock.Unlock()
	return endsOf(b.unendedWhere(func(*heard) bool { return true }))
}

// Unended lists the findings that a detector may go on with after a restart.
func (b *Book) Unended() (findings []detect.Finding) {
	b.lock.Lock()
	defer b.lock.Unlock()
	for _, h := range b.unendedWhere(func(h *heard) bool { return !h.Replay }) {
		findings = append(findings, h.Finding)
	}
	return findings
}

func (b *Book) unendedWhere(fits func(*heard) bool) (found []*heard) {
	for _, h := range b.unended {
		if fits(h) {
			found = append(found, h)
		}
	}
	slices.SortFunc(found, func(a, b *heard) int { return cmp.Or(b.Last.Compare(a.Last), cmp.Compare(a.ID, b.ID)) })
	return found
}

func endsOf(findings []*heard) (ends []detect.Finding) {
	for _, h := range findings {
		f := h.Finding
		f.State = detect.Ended
		f.End = f.Last
		f.Interrupted = true
		f.Final = true
		ends = append(ends, f)
	}
	return ends
}
