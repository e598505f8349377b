package store

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// Welcome remembers the profile of an agent that [Store.Adopt] and [Store.HasRoomFor] have accepted, and logs a change.
func (s *Store) Welcome(agent string, profile report.Profile) {
	known := s.profiles.Load()
	number := known.numberOf(profile)
	s.lock.Lock()
	defer s.lock.Unlock()
	before := s.roster.profiles[agent]
	if before == number {
		return
	}
	s.roster.profiles[agent] = number
	if len(known.list) == 1 {
		return
	}
	var others []string
	var unlike int
	for name, theirs := range s.roster.profiles {
		if theirs != number && time.Since(s.roster.heard[name]) < 2*profile.Epoch+time.Minute {
			others = append(others, name)
			unlike = max(unlike, theirs)
		}
	}
	if unlike == 0 && before == 0 && len(s.roster.profiles) == 1 && known.latest() == profile {
		before = known.list[len(known.list)-2].Number // the store's history is all that there is to compare with
	}
	other, found := known.numbered(cmp.Or(unlike, before))
	flags := strings.Join(query.DifferingFlags(profile, other), " ")
	switch {
	case !found:
	case unlike != 0:
		s.log.Warn("agents measure with different profiles, so answers are less sharp until all have the same",
			"agent", agent, "profile", number, "differs_in", flags, "from_agent", slices.Min(others), "agents_that_differ", len(others))
	default:
		s.log.Info("an agent has a new profile, and no other agent differs from it", "agent", agent, "profile", number, "differs_in", flags)
	}
}

// ProfileOf is the one that an agent has told this collector of, or else the last that was admitted.
func (s *Store) ProfileOf(ctx context.Context, agent string) (report.Profile, error) {
	known, err := s.knownProfiles(ctx)
	if err != nil {
		return report.Profile{}, err
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	profile, found := known.numbered(s.roster.profiles[agent])
	if !found {
		return known.latest(), nil
	}
	return profile, nil
}

// profileNumber is 0 for a Report that has not been read yet.
func (r *record) profileNumber() int {
	if r.Rollup.Through == 0 {
		return int(r.profile.Load())
	}
	return int(max(1, r.Rollup.Profile)) // an earlier release had only the first
}

// lastProfile is the number of the profile that a tap had last, as far as its records have been read.
func lastProfile(records []*record) (number int) {
	var last time.Time
	for _, r := range records {
		if r.profileNumber() != 0 && r.hasTraffic() && !r.lastArrival().Before(last) {
			number, last = r.profileNumber(), r.lastArrival()
		}
	}
	return number
}

// hasTraffic is false for the windows that a collector has sketched for a tap.
func (r *record) hasTraffic() bool { return r.Windows == 0 || r.Frames > 0 }

// DescribeProfiles implements query.ProfileKeeper. Labels have no profile, so it may read the newest Report of a few taps.
func (s *Store) DescribeProfiles(ctx context.Context, scope query.Scope, taps []query.TapState) error {
	known := s.profiles.Load()
	if known == nil {
		return nil
	}
	numbers := map[tapName]int{}
	if len(known.list) > 1 {
		scope.From = max(0, scope.From-int64(remembered))
		m, reads := &merging{Store: s}, 0
		for _, records := range s.recordsByTap(known.first, scope) {
			newest := slices.MaxFunc(records, func(a, b *record) int { return a.lastArrival().Compare(b.lastArrival()) })
			if newest.profileNumber() == 0 && reads < crowdTaps {
				reads++
				_, _ = m.read(ctx, newest) // else an older record tells
			}
			numbers[newest.tap()] = lastProfile(records)
		}
	}
	for i := range taps {
		tap := &taps[i]
		number := numbers[tapName{tap.Agent, tap.Input}]
		if len(known.list) == 1 {
			number = known.list[0].Number
		}
		profile, found := known.numbered(number)
		if found {
			tap.SetProfile(number, profile)
		}
	}
	return ctx.Err()
}
