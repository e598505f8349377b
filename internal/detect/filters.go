package detect

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// checkFilter keeps a finding from having other hosts' traffic dropped.
func (f *Finding) checkFilter() error {
	if max(len(f.Arriving), len(f.Afterwards)) > maxTaps {
		return errors.New("an event has too long a list")
	}
	victim, _ := asPrefix(f.Victim)
	err := f.Match.Check(victim, f.Direction == Outbound)
	if err != nil {
		return fmt.Errorf("an event is refused: %w", err)
	}
	return nil
}

// JoinFilters takes the findings that saw most first. The event's Victim and Last must be set.
func (e *Event) JoinFilters(findings []*Finding) {
	// A released agent gives no match, and another detector may have taken a wider prefix for the victim.
	fits := func(f *Finding) bool {
		return len(f.Match) > 0 && f.Match.Check(e.VictimPrefix(), e.Direction == Outbound) == nil
	}
	best := slices.IndexFunc(findings, fits)
	// A detector that has just started knows no usual traffic.
	informed := slices.IndexFunc(findings, func(f *Finding) bool {
		return fits(f) && f.UsualShare != nil && f.PacketsPerSecond.High >= findings[0].PacketsPerSecond.Low
	})
	best = max(best, informed)
	if best >= 0 {
		f := findings[best]
		e.Filter = f.Filter
		e.Match = f.Match
		e.Tcpdump = f.Tcpdump
		e.AttackShare = f.AttackShare
		e.UsualShare = f.UsualShare
	} else {
		e.Match = nil
	}
	e.Arriving = nil
	for _, f := range findings {
		for _, one := range f.Arriving {
			e.noteArrival(one)
		}
		for _, one := range f.Afterwards {
			if !one.At.After(e.Last) {
				e.noteArrival(one)
			}
		}
	}
	slices.SortFunc(e.Arriving, func(a, b Arrival) int { return strings.Compare(a.Tap, b.Tap) })
}

// noteArrival keeps each tap's latest.
func (e *Event) noteArrival(one Arrival) {
	i := slices.IndexFunc(e.Arriving, func(other Arrival) bool { return other.Tap == one.Tap })
	if i < 0 && len(e.Arriving) < maxTaps {
		e.Arriving = append(e.Arriving, one)
	} else if i >= 0 && one.At.After(e.Arriving[i].At) {
		e.Arriving[i] = one
	}
}
