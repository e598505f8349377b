package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// revision is how an epoch's late Reports change an edition.
type revision struct {
	reports *plan
	// replaces says that these are all of the epoch's Reports, so that its old records go.
	replaces bool
	// others are the taps that the edition has of the epoch. They may have seen the same packets.
	others bool
	isNew  bool // the edition has nothing of the epoch
}

// prepareLate has an epoch's plan reach all of a period's Reports that can have its packets. Where some have
// expired, only the rollup of that time tells whether they may have been longer. It may be nil.
func (s *Store) prepareLate(epoch *plan, rollup *record, expired bool) {
	epoch.mayRepeat = s.mixesProfiles()
	if !s.mixesEpochs() {
		return
	}
	_, last := epoch.extent()
	minute := int64(levels[0])
	epoch.to = min(last, epoch.from-epoch.from%minute+minute)
	if expired && rollup != nil && (rollup.Rollup.Covered != 0 || s.epochOf(rollup) != epoch.taps[0].Length) {
		_, epoch.lead = s.startOf(epoch.from, 0)
	}
}

// revise takes the Reports that are left of an epoch, and the origins of the edition. It passes over repeats.
func revise(epoch *plan, edition *record, known origins) revision {
	had := known.within(epoch.from-epoch.lead, epoch.to, epoch.agent)
	added, left := &plan{from: epoch.from, to: epoch.to, agent: epoch.agent}, 0
	for _, r := range epoch.taps {
		if had.has(originOf(r.name())) {
			left++
		} else if r.last > edition.Rollup.Through {
			added.taps = append(added.taps, r)
		}
	}
	listed := !known.has(unlisted)
	if len(added.taps) == 0 {
		return revision{}
	}
	if listed && left == len(had) && edition.Edition.Whole != 0 {
		return revision{reports: epoch, replaces: true}
	}
	// A tap's Reports for one epoch have different packets.
	others := slices.ContainsFunc(had, func(old origin) bool {
		return slices.ContainsFunc(added.taps, func(r *record) bool { return !old.sameTap(originOf(r.name())) || epoch.mayRepeat && r.Replay })
	})
	return revision{reports: added, others: others || !listed, isNew: listed && len(had) == 0}
}

const lateNote = "Reports came after the others of their epoch had been merged, so packets that passed several taps may count twice or be missed"

// reconcileChange needs no rollup for devices, whose exports are added up in any case.
func (s *Store) reconcileChange(ctx context.Context, change revision, rollup *record) (*reconciled, error) {
	if change.others && s.names == Agents {
		return s.reconcileLate(ctx, change.reports, rollup)
	}
	return s.reconcile(ctx, change.reports, "", nil)
}

// reconcileLate counts only that share of late Reports which no other tap saw, as far as a rollup tells. It
// cannot tell which packets those are, so each record may be anything from none to all of what it says.
func (s *Store) reconcileLate(ctx context.Context, late *plan, rollup *record) (*reconciled, error) {
	return s.reconcile(ctx, late, "late "+late.agent, func(tables weighted.Tables) error {
		share, err := s.unseenShare(ctx, late, rollup)
		for _, t := range tables {
			for i := range t.Records {
				discount(&t.Records[i].Packets, share)
				discount(&t.Records[i].Bytes, share)
			}
			for i := range t.Spans {
				span := &t.Spans[i]
				discount(&span.Packets, share)
				discount(&span.Bytes, share)
				span.FittedPackets *= share * share
				span.FittedBytes *= share * share
				span.Notes = append(slices.Clip(span.Notes), lateNote)
			}
		}
		return err
	})
}

func discount(a *weighted.Amount, share float64) {
	a.Below = float32(a.Value * share)
	a.Above += float32(a.Value * (1 - share))
	a.Variance *= float32(share * share)
	a.Thinning *= float32(share * share)
	a.Value *= share
}

// unseenShare looks at the late packets that hold or would take a slot of the rollup's sample. A tap that
// had seen one of them would be among its sightings.
func (s *Store) unseenShare(ctx context.Context, late *plan, rollup *record) (float64, error) {
	if rollup == nil || late.agent != "" {
		return 1, nil
	}
	m := &merging{Store: s}
	merged, err := m.read(ctx, rollup)
	if merged == nil {
		return 1, err
	}
	all, err := m.network(ctx, late, nil)
	if err != nil {
		return 1, fmt.Errorf("read late Reports: %w", err)
	}
	if all.Of(merged.Profile) < 0 { // with another seed nothing tells
		return 1, nil
	}
	added := reconcile.Fold(all[all.Of(merged.Profile)], merged.Profile.Slots)
	merged = reconcile.Fold(merged, added.Profile.Slots)
	isLate := map[report.TapID]bool{}
	for i := range added.Taps {
		isLate[added.Taps[i].ID()] = true
	}
	var seen, unseen float64
	for hash := range added.Packets.All() {
		var sightings []report.Sighting
		if merged.Packets.Find(hash) != nil {
			sightings = merged.PacketSightings(hash, nil)
		}
		item, _ := merged.Packets.Offer(hash)
		switch {
		case item == nil:
		case slices.ContainsFunc(sightings, func(s report.Sighting) bool { return !isLate[s.Tap] }):
			seen++
		default:
			unseen++
		}
	}
	if seen == 0 {
		return 1, nil
	}
	return unseen / (seen + unseen), nil
}
