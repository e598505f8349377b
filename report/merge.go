package report

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
)

// Append merges in other traffic: that of another core of the same tap, or of another time.
// Counters add up. On error r is unchanged.
func (r *Report) Append(other *Report) error {
	if err := r.Profile.Match(other.Profile); err != nil {
		return err
	}
	return r.merge(other, func(into, from *Packet) {
		into.Copies, into.Length = max(into.Copies, from.Copies), min(into.Length, from.Length)
	}, func(into, from *Flow) {
		into.Packets += from.Packets
		into.Bytes += from.Bytes
	})
}

// Overlay merges in what other taps saw over the same time, which may be the same packets.
// On error r is unchanged.
func (r *Report) Overlay(other *Report) error {
	if err := r.Profile.Match(other.Profile); err != nil {
		return err
	}
	for _, tap := range other.Taps {
		if _, found := slices.BinarySearchFunc(r.Taps, tap, compareTaps); found {
			return fmt.Errorf("input %q of agent %q is in both Reports", tap.Input, tap.Agent)
		}
	}
	return r.merge(other, func(into, from *Packet) {
		into.Copies = uint16(min(int(into.Copies)+int(from.Copies), math.MaxUint16))
		into.Length = min(into.Length, from.Length)
	}, func(into, from *Flow) {
		if from.Packets > into.Packets || from.Packets == into.Packets && from.Bytes < into.Bytes {
			into.Packets, into.Bytes = from.Packets, from.Bytes
		}
	})
}

func (r *Report) merge(other *Report, samePacket func(into, from *Packet), sameFlow func(into, from *Flow)) error {
	if r.End.IsZero() || !other.End.IsZero() && other.Start.Before(r.Start) {
		r.Start = other.Start
	}
	if other.End.After(r.End) {
		r.End = other.End
	}
	r.ID, r.Origins, r.Sketches = 0, nil, r.plus(other.Sketches)
	for _, tap := range other.Taps {
		i, found := slices.BinarySearchFunc(r.Taps, tap, compareTaps)
		if !found {
			r.Taps = slices.Insert(r.Taps, i, tap)
			continue
		}
		r.Taps[i].Add(tap.Counters)
		r.Taps[i].Tally = r.Taps[i].Tally.plus(tap.Tally)
	}
	return errors.Join(
		r.Packets.Merge(other.Packets, samePacket),
		r.Flows.Merge(other.Flows, func(into, from *Flow) {
			into.Sightings += from.Sightings
			sameFlow(into, from)
		}),
		r.Pairs.Merge(other.Pairs, nil))
}

func compareTaps(a, b Tap) int {
	return cmp.Or(cmp.Compare(a.Agent, b.Agent), cmp.Compare(a.Input, b.Input))
}
