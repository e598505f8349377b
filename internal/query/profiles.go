package query

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/report"
)

// ProfileKeeper is a Backend whose taps may differ in their profiles.
type ProfileKeeper interface {
	// DescribeProfiles sets the last profile that each tap had up to the scope's end.
	DescribeProfiles(ctx context.Context, scope Scope, taps []TapState) error
}

// SetProfile shows all of a profile but its seed, which may be a secret.
func (t *TapState) SetProfile(number int, profile report.Profile) {
	t.Profile = number
	t.Hash = profile.Hash
	t.Slots = profile.Slots
	t.EpochSeconds = profile.Epoch.Seconds()
	t.profile = profile
}

func (t *TapState) profileText() string {
	if t.Profile == 0 {
		return ""
	}
	return strconv.Itoa(t.Profile)
}

// DifferingFlags names those in which two profiles differ.
func DifferingFlags(a, b report.Profile) (flags []string) {
	for flag, differs := range map[string]bool{"--hash": a.Hash != b.Hash, "--seed": a.Seed != b.Seed, "--slots": a.Slots != b.Slots, "--epoch": a.Epoch != b.Epoch} {
		if differs {
			flags = append(flags, flag)
		}
	}
	slices.Sort(flags)
	return flags
}

// ProfilesInUse groups the taps that report by the numbers of their profiles.
func ProfilesInUse(taps []TapState) map[int][]TapState {
	groups := map[int][]TapState{}
	for _, tap := range taps {
		if tap.Profile != 0 && tap.Epochs > 0 && !tap.Silent {
			groups[tap.Profile] = append(groups[tap.Profile], tap)
		}
	}
	return groups
}

func quotedAgents(taps []TapState) string {
	var names []string
	for _, tap := range taps {
		names = append(names, strconv.Quote(tap.Agent))
	}
	return estimate.ListNames(slices.Compact(names))
}

// profileNotes set each profile beside the one that most taps have.
func profileNotes(taps []TapState) (notes []string) {
	groups := ProfilesInUse(taps)
	if len(groups) < 2 {
		return nil
	}
	numbers := slices.Sorted(maps.Keys(groups))
	usual := slices.MaxFunc(numbers, func(a, b int) int { return len(groups[a]) - len(groups[b]) })
	for _, number := range numbers {
		if number != usual {
			flags := strings.Join(DifferingFlags(groups[number][0].profile, groups[usual][0].profile), " and ")
			notes = append(notes, fmt.Sprintf("profile %d, at %s, differs in %s from profile %d, at %s; answers are less sharp until all agents have the same",
				number, quotedAgents(groups[number]), flags, usual, quotedAgents(groups[usual])))
		}
	}
	return notes
}

// epochNotes are for taps whose epochs differ. One with a longer epoch reports later than the others, and is not missing yet.
func epochNotes(taps []TapState, scope Scope) []string {
	groups := map[float64][]TapState{}
	var end time.Time
	for _, tap := range taps {
		if tap.EpochSeconds != 0 && (tap.Epochs > 0 || tap.Kind == Live && !tap.Silent) {
			groups[tap.EpochSeconds] = append(groups[tap.EpochSeconds], tap)
		}
		if tap.Epochs > 0 && tap.LastEpoch.After(end) {
			end = tap.LastEpoch
		}
	}
	if len(groups) < 2 {
		return nil
	}
	var lengths, behind []string
	for i, seconds := range slices.Sorted(maps.Keys(groups)) {
		lengths = append(lengths, fmt.Sprintf("%g s at %s", seconds, quotedAgents(groups[seconds])))
		for _, tap := range groups[seconds] {
			if i > 0 && tap.Kind == Live && !tap.Silent && tap.LastEpoch.UnixNano() < min(scope.To, end.UnixNano()) {
				behind = append(behind, fmt.Sprintf("%q (since %s)", tap.Agent, tap.LastEpoch.Format(time.RFC3339)))
			}
		}
	}
	note := "--epoch is " + strings.Join(lengths, " and ") + ", so their Reports are matched over longer steps; give all agents the same"
	return append([]string{note}, listNote("the end of the range lacks the longer epoch that is under way at ", behind)...)
}
