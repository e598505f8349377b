package store

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// reconciled is records that are not stored yet. They are encoded all the same, so that storing them changes no answer.
type reconciled struct {
	blocks  [len(weighted.Tables{})][]byte
	usage   []byte // nil if nothing was accounted
	damaged uint64
}

// The bounds on the cache of them.
const cachedEpochs, cachedBytes = 32768, 256 << 20

// epochRecords is the most records that an epoch of devices' exports keeps.
const epochRecords = 1 << 20

func (r *reconciled) size() int {
	return len(r.blocks[weighted.Flows]) + len(r.blocks[weighted.Packets]) + len(r.usage)
}

// kinds are the tables that the store keeps. For devices one serves as both.
func (s *Store) kinds() []weighted.Kind {
	if s.names != Agents {
		return []weighted.Kind{weighted.Flows}
	}
	return []weighted.Kind{weighted.Flows, weighted.Packets}
}

// timeKey sorts as the time does.
func timeKey(at int64) string { return string(binary.BigEndian.AppendUint64(nil, uint64(at))) }

// freshKey begins with the time, so that the cache can let go of a period once that is stored.
func (pl *plan) freshKey() string { return timeKey(pl.from) + pl.signature() }

// reconcile makes the records of a plan: of one epoch's Reports, or of a period's rollup. Unless it is nil,
// adjust changes them first, and variant names how.
func (s *Store) reconcile(ctx context.Context, pl *plan, variant string, adjust func(weighted.Tables) error) (*reconciled, error) {
	return s.fresh.get(ctx, pl.freshKey()+variant, func() (*reconciled, error) {
		err := s.reconciling.Acquire(ctx, 1)
		if err != nil {
			return nil, err
		}
		defer s.reconciling.Release(1)
		done, err := s.takeTurn(ctx, s.merges)
		if err != nil {
			return nil, err
		}
		defer done()
		m := &merging{Store: s}
		tables, err := m.tables(ctx, pl)
		if err != nil {
			return nil, err
		}
		return m.encode(pl, tables, adjust)
	})
}

// encode completes the tables of a plan.
func (m *merging) encode(pl *plan, tables weighted.Tables, adjust func(weighted.Tables) error) (_ *reconciled, err error) {
	for _, kind := range m.kinds() {
		tables[kind] = cmp.Or(tables[kind], &weighted.Table{})
		pl.describe(tables[kind].Spans, m.gaps(pl), m.foldNotes())
	}
	if m.names != Agents && !pl.hasRollups() {
		m.usage = m.usageOfDevices(tables[weighted.Flows])
	}
	if adjust != nil {
		err = adjust(tables)
	}
	made := &reconciled{damaged: m.damaged.Load()}
	if m.usage != nil {
		made.usage = m.usage.Encode()
	}
	for _, kind := range m.kinds() {
		made.blocks[kind] = weighted.Encode(tables[kind])
	}
	return made, err
}

// describe fills in what only the labels know. Their time is the one that the index goes by.
func (pl *plan) describe(spans []weighted.Span, gaps time.Duration, notes []string) {
	gapless := slices.ContainsFunc(slices.Concat(pl.taps, pl.merged), func(r *record) bool { return r.Gapless != 0 })
	first, last := pl.extent()
	for i := range spans {
		span := &spans[i]
		span.Gapless, span.Missing = gapless, gaps
		span.Notes = slices.Concat(span.Notes, notes)
		if !pl.hasRollups() && (span.Start != first || span.End != last) {
			span.Start, span.End, span.Since, span.Until = first, last, first, last
		}
	}
}

func (pl *plan) hasRollups() bool {
	return len(pl.merged) > 0 || slices.ContainsFunc(pl.taps, func(r *record) bool { return r.Rollup.Through != 0 })
}

// tables are nil if no Report could be read.
func (m *merging) tables(ctx context.Context, pl *plan) (none weighted.Tables, err error) {
	switch {
	case pl.hasRollups():
		all, err := m.network(ctx, pl, nil)
		if err != nil || all == nil {
			return none, err
		}
		return all.Tables(), nil
	case m.names != Agents:
		return m.exported(ctx, pl)
	}
	groups, added := pl.byTapName(), false
	if len(groups) > crowdTaps { // the server reads megabytes at a time, so follow the stream
		slices.SortFunc(groups, func(a, b []*record) int { return cmp.Compare(a[0].last, b[0].last) })
	}
	if !sameLength(pl.taps) {
		first, last := pl.extent()
		m.epoch = time.Duration(last - first)
	}
	epoch := reconcile.NewMixedEpoch(len(groups))
	err = inOrderOf(ctx, m.readers(), groups, m.tap, func(own reconcile.Merges) (err error) {
		for _, r := range own {
			added = true
			err = cmp.Or(err, epoch.Add(r))
			r.Recycle()
		}
		return err
	})
	if err != nil || !added {
		return none, err
	}
	return m.tablesOf(epoch, pl), nil
}

func (m *merging) tablesOf(epoch *reconcile.MixedEpoch, pl *plan) weighted.Tables {
	view := epoch.View()
	m.usage = view.Usage()
	m.allowOverhang(m.usage, pl)
	return view.Tables()
}

// exported adds devices' Reports up one by one, because a merge of them keeps only a sample of their records.
func (m *merging) exported(ctx context.Context, pl *plan) (none weighted.Tables, err error) {
	var tables []*weighted.Table
	records, active := 0, map[tapName]bool{}
	groups := slices.Concat(pl.byTapName()...)
	err = inOrderOf(ctx, m.readers(), groups, m.read, func(r *report.Report) error {
		if r == nil {
			return nil
		}
		if r.Taps[0].Packets() > 0 {
			active[tapName{r.Taps[0].Agent, r.Taps[0].Input}] = true
		}
		table := reconcile.Merged(r)[weighted.Flows]
		tables, records = append(tables, table), records+len(table.Records)
		if records > 2*epochRecords {
			tables, records = []*weighted.Table{inOneSpan(tables)}, epochRecords
		}
		return nil
	})
	if err != nil || len(tables) == 0 {
		return none, err
	}
	all := inOneSpan(tables)
	for i := range all.Spans {
		all.Spans[i].Taps = len(active)
	}
	return weighted.Tables{all, all}, nil
}

// inOneSpan is for tables of the same epoch.
func inOneSpan(tables []*weighted.Table) *weighted.Table {
	all := weighted.Concat(tables...)
	for i := range all.Records {
		all.Records[i].Span = 0
	}
	for len(all.Spans) > 1 {
		last := len(all.Spans) - 1
		all.Spans[0], all.Spans = overlay(all.Spans[0], all.Spans[last]), all.Spans[:last]
	}
	if len(all.Records) > epochRecords {
		return weighted.Thin(all, epochRecords, 1)
	}
	return all
}
