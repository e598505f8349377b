package store

import (
	"cmp"
	"context"
	"slices"
	"time"

	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
)

// Each epoch's usage is made with its records, and lies in its minute's edition, where a late Report revises it.
// The edition of five minutes is stored only after its step of usage, which outlasts it.

// usageKind is that of an edition's blocks of usage. There is one for each epoch.
const usageKind weighted.Kind = 2

// stepLevel has the periods of a usage.Step.
const stepLevel = 1

// usageOfDevices is nil unless the collector accounts some prefixes.
func (s *Store) usageOfDevices(t *weighted.Table) *usage.Table {
	if len(s.accounts) == 0 || len(t.Spans) == 0 {
		return nil
	}
	adder := usage.NewAdder(s.accounts)
	for _, span := range t.Spans {
		adder.Cover(span)
	}
	for i := range t.Records {
		adder.Add(&t.Routes, &t.Records[i])
	}
	return adder.Table()
}

// epochUsage lists the tables of a step of an itinerary, one for each epoch.
func (s *Store) epochUsage(ctx context.Context, st step) (tables []*usage.Table, err error) {
	var known origins
	if st.edition != nil {
		tables, known, err = s.editionUsage(ctx, st)
		if err != nil {
			return nil, s.checkEdition(st.edition, err)
		}
	}
	for _, epoch := range st.fresh {
		change := revision{reports: epoch}
		if st.edition != nil {
			change = revise(epoch, st.edition, known)
		}
		fresh, err := s.freshUsage(ctx, change, st.rollup)
		if err != nil {
			return nil, err
		}
		isOfEpoch := func(t *usage.Table) bool { return epoch.from <= t.Start && t.Start < epoch.to }
		i := slices.IndexFunc(tables, isOfEpoch)
		switch {
		case fresh == nil:
		case i < 0:
			tables = append(tables, fresh)
		case change.replaces:
			tables = append(slices.DeleteFunc(tables, isOfEpoch), fresh)
		default:
			tables[i] = s.plusLate(tables[i], fresh, change)
		}
	}
	slices.SortStableFunc(tables, func(a, b *usage.Table) int { return cmp.Compare(a.Start, b.Start) })
	return tables, nil
}

func (s *Store) plusLate(before, late *usage.Table, change revision) *usage.Table {
	if change.others && s.names == Agents {
		return before.PlusLate(late)
	}
	return before.Plus(late)
}

// freshUsage is nil for a rollup, which has no accounts.
func (s *Store) freshUsage(ctx context.Context, change revision, rollup *record) (*usage.Table, error) {
	if change.reports == nil || change.reports.hasRollups() {
		return nil, nil
	}
	made, err := s.reconcileChange(ctx, change, rollup)
	if err != nil {
		return nil, err
	}
	return decodeUsage(made.usage)
}

func (s *Store) editionUsage(ctx context.Context, st step) (tables []*usage.Table, known origins, err error) {
	source := s.sourceOf(ctx, st.edition)
	listing, err := readContents(source)
	if err != nil {
		return nil, nil, err
	}
	for _, listed := range listing.blocks {
		if listed.kind != usageKind {
			continue
		}
		data, err := source(listed.offset, listed.length)
		if err != nil {
			return nil, nil, err
		}
		t, err := decodeUsage(data)
		if err != nil {
			return nil, nil, err
		}
		tables = append(tables, t)
	}
	if len(st.fresh) > 0 {
		known, err = listing.readOrigins(source)
	}
	return tables, known, err
}

// addUsage puts a minute's usage into its draft.
func (p *publication) addUsage(ctx context.Context, d *draft) error {
	if p.level > 0 {
		return nil
	}
	for _, st := range p.network.steps {
		tables, err := p.epochUsage(ctx, st)
		if err != nil {
			return err
		}
		for _, t := range tables {
			d.add(blockName{kind: usageKind}, t.Encode())
		}
	}
	return nil
}

// keepUsage brings the stored steps up to what the edition is about to have.
func (p *publication) keepUsage(ctx context.Context) error {
	switch {
	case p.level >= stepLevel && p.label.Edition.Children == noChildren:
		return p.addLateUsage(ctx)
	case p.level != stepLevel:
		return nil
	}
	sum, err := p.sumUsage(ctx, p.network)
	if sum == nil {
		return err
	}
	old, err := p.usage.get(ctx, p.label.Start)
	if err != nil {
		return err
	}
	if old.reports > p.label.Rollup.Reports { // its other Reports have expired, or were damaged
		p.log.Warn("a step of usage is kept as it is, since fewer of its Reports are left than it was made of", "step", time.Unix(0, p.label.Start).UTC())
		return nil
	}
	return p.usage.put(ctx, p.label.Start, storedStep{data: sum.Encode(), through: p.label.Rollup.Through, reports: p.label.Rollup.Reports}, old)
}

// sumUsage adds up the epochs of an itinerary's range. It is nil if none has usage.
func (s *Store) sumUsage(ctx context.Context, it *itinerary) (sum *usage.Table, err error) {
	for _, st := range it.steps {
		tables, err := s.epochUsage(ctx, st)
		if err != nil {
			return nil, err
		}
		for _, t := range tables {
			switch {
			case t.End <= it.from || t.Start >= it.to:
			case sum != nil && t.Start < sum.End: // agents differ in their epochs
				sum = s.plusLate(sum, t, revision{others: true})
			default:
				sum = sum.Plus(t)
			}
		}
	}
	return sum, nil
}

// addLateUsage is for Reports that came after their minute's edition had been thinned away.
func (p *publication) addLateUsage(ctx context.Context) error {
	for _, st := range p.network.steps {
		if st.edition == nil || len(st.fresh) == 0 {
			continue
		}
		_, known, err := p.editionUsage(ctx, st)
		if err != nil {
			return p.checkEdition(st.edition, err)
		}
		for epochs := st.fresh; len(epochs) > 0; {
			start := usage.StepOf(epochs[0].from)
			own := slices.IndexFunc(epochs, func(epoch *plan) bool { return usage.StepOf(epoch.from) != start })
			if own < 0 {
				own = len(epochs)
			}
			err := p.addToStep(ctx, start, step{edition: st.edition, fresh: epochs[:own], rollup: st.rollup}, known)
			if err != nil {
				return err
			}
			epochs = epochs[own:]
		}
	}
	return nil
}

func (p *publication) addToStep(ctx context.Context, start int64, st step, known origins) error {
	old, err := p.usage.get(ctx, start)
	if err != nil {
		return err
	}
	sum, err := old.table()
	if err != nil {
		p.log.Error("a step of usage cannot be read, so late Reports are not added to it", "step", time.Unix(0, start).UTC(), "cause", err)
		return nil
	}
	reports := old.reports
	for _, epoch := range st.fresh {
		// A collector may have died after it had stored the step, and before the edition.
		unadded := &plan{from: epoch.from, to: epoch.to, taps: slices.DeleteFunc(slices.Clone(epoch.taps), func(r *record) bool { return r.last <= old.through })}
		change := revise(unadded, st.edition, known)
		late, err := p.freshUsage(ctx, change, st.rollup)
		if err != nil {
			return err
		}
		if late != nil {
			sum = p.plusLate(sum, late, change)
			reports += uint64(len(change.reports.taps))
		}
	}
	if reports == old.reports {
		return nil
	}
	return p.usage.put(ctx, start, storedStep{data: sum.Encode(), through: p.label.Rollup.Through, reports: reports}, old)
}
