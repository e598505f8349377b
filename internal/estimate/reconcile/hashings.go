package reconcile

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strconv"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// A hashing is a hash family with a seed. Reports of one hashing merge, whatever their slots and epochs. Those of
// different ones give a packet different ranks, so each hashing is reconciled by itself, and the views are joined.

// SameHashing reports whether two profiles give a packet the same rank.
func SameHashing(a, b report.Profile) bool { return a.Hash == b.Hash && a.Seed == b.Seed }

// slotsEach shares MostSlots between so many hashings.
func slotsEach(hashings int) int { return MostSlots >> bits.Len(uint(hashings-1)) }

// conform gives two Reports of one hashing the same profile: the fewer slots, and the longer epoch. It may change own.
func conform(own, other *report.Report) (_, _ *report.Report) {
	own = Fold(own, other.Profile.Slots)
	copied := *Fold(other, own.Profile.Slots)
	own.Profile.Epoch = max(own.Profile.Epoch, other.Profile.Epoch)
	copied.Profile.Epoch = own.Profile.Epoch
	return own, &copied
}

// Merges has one merge for each hashing.
type Merges []*report.Report

// Of is where the merge with a profile's hashing is, or -1.
func (m Merges) Of(profile report.Profile) int {
	return slices.IndexFunc(m, func(r *report.Report) bool { return SameHashing(r.Profile, profile) })
}

// Append is [report.Report.Append] for any profile with the same key. It may keep r, and change it later.
func (m *Merges) Append(r *report.Report) error {
	i := m.Of(r.Profile)
	if i < 0 {
		m.add(r)
		return nil
	}
	own, other := conform((*m)[i], r)
	(*m)[i] = own
	return own.Append(other)
}

// Overlay is [report.Report.Overlay] for any profile with the same key.
func (m *Merges) Overlay(r *report.Report) error {
	if m.Of(r.Profile) < 0 {
		m.add(report.New(r.Profile))
	}
	i := m.Of(r.Profile)
	own, other := conform((*m)[i], r)
	(*m)[i] = own
	return own.Overlay(other)
}

func (m *Merges) add(r *report.Report) {
	*m = append(*m, r)
	for i, merge := range *m {
		(*m)[i] = Fold(merge, slotsEach(len(*m)))
	}
}

// Start is that of the first epoch in any of the merges, of which there must be one at least.
func (m Merges) Start() time.Time {
	return slices.MinFunc(m, func(a, b *report.Report) int { return a.Start.Compare(b.Start) }).Start
}

// End is that of the last, likewise.
func (m Merges) End() time.Time {
	return slices.MaxFunc(m, func(a, b *report.Report) int { return a.End.Compare(b.End) }).End
}

// View reconciles the merges, of which there must be one at least. The notes go into every answer.
func (m Merges) View(notes ...string) *View {
	var views []*View
	for _, r := range m {
		views = append(views, NewView(r, notes...))
	}
	return join(views)
}

// Tables is [Merged] for any number of hashings but none.
func (m Merges) Tables() record.Tables {
	if len(m) == 1 {
		return Merged(m[0])
	}
	return m.View().Tables()
}

// MixedEpoch is an [Epoch] whose taps may differ in all of their profiles but the key.
type MixedEpoch struct {
	taps   int
	epochs []*Epoch // one for each hashing

	slots map[int][]string // the agents that have so many
}

// NewMixedEpoch shares its room evenly between so many taps.
func NewMixedEpoch(taps int) *MixedEpoch { return &MixedEpoch{taps: taps, slots: map[int][]string{}} }

// Add takes one tap's Report, and does not change it.
func (m *MixedEpoch) Add(r *report.Report) error {
	i := slices.IndexFunc(m.epochs, func(e *Epoch) bool { return SameHashing(e.merged.Profile, r.Profile) })
	if i < 0 {
		i = len(m.epochs)
		m.epochs = append(m.epochs, NewEpoch(r.Profile, m.taps))
		for _, e := range m.epochs {
			e.merged = Fold(e.merged, slotsEach(len(m.epochs)))
		}
	}
	m.slots[r.Profile.Slots] = append(m.slots[r.Profile.Slots], strconv.Quote(r.Taps[0].Agent))
	e := m.epochs[i]
	e.merged, r = conform(e.merged, r)
	return e.Add(r)
}

// View needs a Report to have been added.
func (m *MixedEpoch) View() *View {
	var views []*View
	for _, e := range m.epochs {
		views = append(views, e.View())
	}
	v := join(views)
	if len(m.slots) > len(m.epochs) {
		fewest := slices.Min(slices.Collect(maps.Keys(m.slots)))
		names := slices.Compact(slices.Sorted(slices.Values(m.slots[fewest])))
		v.Note(fmt.Sprintf("--slots is only %d at %s, so other agents' samples are cut down to that; give all agents the same", fewest, estimate.ListNames(names)))
	}
	return v
}

// Tables are the epoch's records.
func (m *MixedEpoch) Tables() record.Tables { return m.View().Tables() }
