package store

import (
	"maps"
	"time"
)

// roster is when each agent was last heard of.
type roster struct {
	heard    map[string]time.Time
	profiles map[string]int // the numbers of those that have said hello
	swept    time.Time
}

// hear notes an agent, unless it is new and limit others have been heard of lately.
func (r *roster) hear(agent string, at time.Time, limit int) bool {
	if at.Sub(r.swept) > time.Minute {
		r.swept = at
		maps.DeleteFunc(r.heard, func(_ string, last time.Time) bool { return at.Sub(last) > remembered })
		maps.DeleteFunc(r.profiles, func(agent string, _ int) bool { return r.heard[agent].IsZero() })
	}
	before, known := r.heard[agent]
	if !known && len(r.heard) >= limit {
		return false
	}
	if at.After(before) {
		r.heard[agent] = at
	}
	return true
}

// HasRoomFor reports whether an agent is within Options.MaxAgents, and if so keeps its place for an hour.
func (s *Store) HasRoomFor(agent string) bool {
	s.lock.Lock()
	defer s.lock.Unlock()
	return s.roster.hear(agent, time.Now(), s.maxAgents)
}

// Spread is the time over which live agents space their Reports: none unless they are a crowd.
func (s *Store) Spread(epoch time.Duration) time.Duration {
	const each = 10 * time.Millisecond
	s.lock.Lock()
	defer s.lock.Unlock()
	return min(epoch*8/10, time.Duration(max(0, len(s.roster.heard)-crowdTaps))*each)
}
