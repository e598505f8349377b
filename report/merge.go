package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/aroma"
)

// Append merges in other traffic: that of another core of the same tap, or of another time.
// Counters add up. On error r is unchanged.
func (r *Report) Append(other *Report) error { return r.merge(other, false) }

// Overlay merges in what other taps saw over the same time, which may be the same packets.
// On error r is unchanged.
func (r *Report) Overlay(other *Report) error { return r.merge(other, true) }

func (r *Report) merge(other *Report, overlay bool) error {
	if err := r.Profile.Match(other.Profile); err != nil {
		return err
	}
	for _, tap := range other.Taps {
		if _, found := slices.BinarySearchFunc(r.Taps, tap, compareTaps); found && overlay {
			return fmt.Errorf("input %q of agent %q is in both Reports", tap.Input, tap.Agent)
		}
	}
	for _, side := range []*Report{r, other} {
		if slots := r.Profile.Slots; side.Packets.Slots() != slots || side.Flows.Slots() != slots || side.Pairs.Slots() != slots {
			return fmt.Errorf("a Report's samples do not have the %d slots of its profile", slots)
		}
	}
	if r.End.IsZero() {
		r.Digest = other.Digest
	} else if (r.Digest != nil || other.Digest != nil) && !other.End.IsZero() {
		r.Digest = r.Exported().Plus(other.Exported())
	}
	r.spellOutSightings()
	r.mergePackets(other, overlay)
	r.mergeFlows(other, overlay)
	mergeSample(r.Pairs, other.Pairs, func(uint64) {}, func(hash uint64, into, from *Pair) bool {
		return *into != *from && pairFraction(hash, from) < pairFraction(hash, into)
	})

	if r.End.IsZero() || !other.End.IsZero() && other.Start.Before(r.Start) {
		r.Start = other.Start
	}
	if other.End.After(r.End) {
		r.End = other.End
	}
	r.ID, r.Origins, r.Sketches = 0, nil, r.plus(other.Sketches)
	oneEpoch := r.End.Sub(r.Start) <= r.Profile.Epoch
	for _, tap := range other.Taps {
		if i, found := slices.BinarySearchFunc(r.Taps, tap, compareTaps); found {
			r.Taps[i].append(tap, oneEpoch)
		} else {
			r.Taps = slices.Insert(r.Taps, i, tap)
		}
	}
	if !oneEpoch {
		for i := range r.Taps {
			r.Taps[i].Tally.dropEvicted()
			r.Taps[i].Accounts = nil
		}
	}
	return nil
}

func (t *Tap) append(other Tap, oneEpoch bool) {
	if oneEpoch {
		t.Accounts = appendedAccounts(t, &other)
	}
	if t.First == 0 || other.First != 0 && other.First < t.First {
		t.First = other.First
	}
	if t.Since, t.Until = min(t.Since, other.Since), max(t.Until, other.Until); t.Since == 0 { // one of them does not say
		t.Until = 0
	}
	t.Add(other.Counters)
	t.Findings.Add(other.Findings)
	t.Foreign.Merge(other.Foreign)
	t.Interfaces = addInterfaces(t.Interfaces, other.Interfaces)
	t.Last, t.MTU, t.Tally = max(t.Last, other.Last), max(t.MTU, other.MTU), t.Tally.plus(other.Tally, oneEpoch)
}

// spellOutSightings records those that follow from there being one tap and one epoch, before that changes.
func (r *Report) spellOutSightings() {
	if len(r.Taps) == 1 && r.packetSightings.empty() {
		for hash := range r.Packets.All() {
			r.SetPacketSightings(hash, r.PacketSightings(hash, make([]Sighting, 0, 1))...)
		}
	}
	if len(r.Taps) == 1 && r.flowSightings.empty() {
		for hash := range r.Flows.All() {
			r.SetFlowSightings(hash, r.FlowSightings(hash, make([]FlowSighting, 0, 1))...)
		}
	}
}

// mergeSample calls taken for each item that comes from the other sample. For two of one rank it
// calls tied, which either combines them or reports whether the other's should win.
func mergeSample[T any](sample, other *aroma.Sample[T], taken func(hash uint64), tied func(hash uint64, into, from *T) bool) {
	for hash, from := range other.All() {
		if into, fresh := sample.Offer(hash); fresh || into != nil && tied(hash, into, from) {
			*into = *from
			taken(hash)
		}
	}
}

func (r *Report) mergePackets(other *Report, overlay bool) {
	var ours, theirs []Sighting
	tapOf := func(s *Sighting) TapID { return s.Tap }
	mergeSample(r.Packets, other.Packets, func(hash uint64) {
		theirs = other.PacketSightings(hash, theirs[:0])
		r.SetPacketSightings(hash, theirs...)
	}, func(hash uint64, into, from *Packet) bool {
		theirs = other.PacketSightings(hash, theirs[:0])
		if into.Key != from.Key || hash>>32 < crowdedRank {
			ours = r.PacketSightings(hash, ours[:0])
			ourEpoch, theirEpoch := r.epochOf(ours), other.epochOf(theirs)
			if into.Key != from.Key || ourEpoch != theirEpoch && !repeated(ours) && !repeated(theirs) {
				return fractionOf(hash, &from.Key, theirEpoch) < fractionOf(hash, &into.Key, ourEpoch)
			}
		}
		if into.Length = min(into.Length, from.Length); overlay {
			into.Copies = uint16(min(int(into.Copies)+int(from.Copies), math.MaxUint16))
		} else {
			into.Copies = max(into.Copies, from.Copies)
		}
		if len(theirs) != 1 || !r.packetSightings.insert(hash, &theirs[0], tapOf) {
			ours = joinByTap(r.PacketSightings(hash, ours[:0]), theirs, tapOf, Sighting.plus)
			r.SetPacketSightings(hash, ours...)
		}
		return false
	})
}

// repeated is for an identity that is likely to come again in another epoch.
func repeated(seen []Sighting) bool {
	const mirrorCopies = 4
	return slices.ContainsFunc(seen, func(s Sighting) bool { return s.Frames > mirrorCopies })
}

func (r *Report) mergeFlows(other *Report, overlay bool) {
	var ours, theirs []FlowSighting
	tapOf := func(s *FlowSighting) TapID { return s.Tap }
	otherIsEarlier := other.Start.Before(r.Start)
	plus := func(sum, other FlowSighting) FlowSighting {
		if sum.Packets, sum.Bytes = sum.Packets+other.Packets, sum.Bytes+other.Bytes; otherIsEarlier {
			sum.Mark = other.Mark
		}
		return sum
	}
	mergeSample(r.Flows, other.Flows, func(hash uint64) {
		theirs = other.FlowSightings(hash, theirs[:0])
		r.SetFlowSightings(hash, theirs...)
	}, func(hash uint64, into, from *Flow) bool {
		if into.Key != from.Key {
			return flowFraction(hash, from) < flowFraction(hash, into)
		}
		theirs = other.FlowSightings(hash, theirs[:0])
		if len(theirs) != 1 || !r.flowSightings.insert(hash, &theirs[0], tapOf) {
			ours = joinByTap(r.FlowSightings(hash, ours[:0]), theirs, tapOf, plus)
			r.SetFlowSightings(hash, ours...)
		}
		switch into.Sightings += from.Sightings; {
		case !overlay:
			into.Packets, into.Bytes = into.Packets+from.Packets, into.Bytes+from.Bytes
		case from.Packets > into.Packets || from.Packets == into.Packets && from.Bytes < into.Bytes:
			into.Packets, into.Bytes = from.Packets, from.Bytes
		}
		return false
	})
}

// joinByTap keeps a list in the order of its taps' ids, so that the order of merging does not show.
func joinByTap[T any](list, more []T, tapOf func(*T) TapID, plus func(T, T) T) []T {
	for i := range more {
		at, tap := 0, tapOf(&more[i])
		for at < len(list) && tapOf(&list[at]) < tap {
			at++
		}
		if at < len(list) && tapOf(&list[at]) == tap {
			list[at] = plus(list[at], more[i])
		} else {
			list = slices.Insert(list, at, more[i])
		}
	}
	return list
}

func compareTaps(a, b Tap) int {
	return cmp.Or(cmp.Compare(a.Agent, b.Agent), cmp.Compare(a.Input, b.Input))
}
