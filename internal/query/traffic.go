package query

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// measured is the traffic of a scope, from one source.
type measured struct {
	sum.Traffic
	// named is the source that gives the same kind of traffic for another scope.
	named string
	// view is the scope's merged samples, which are read only if they are needed.
	view func() (*reconcile.View, error)
	// backend has the records. It is nil if they are made from the merged samples.
	backend Backend
	// looksUp lists the flows to ask a sketch for, if the source is one.
	looksUp []packet.Key
}

// measure takes the source that is named, or else the best.
func (b Backends) measure(ctx context.Context, scope Scope, source string) (*measured, error) {
	backend, err := b.choose(ctx, scope, source)
	if err != nil {
		return nil, err
	}
	taps, err := backend.Taps(ctx, scope)
	if err != nil {
		return nil, err
	}
	m := &measured{named: cmp.Or(backend.devices, source), view: sync.OnceValues(func() (*reconcile.View, error) { return b.View(ctx, scope, source) })}
	m.Source, m.Notes = m.named, slices.Concat(tapNotes(taps, scope), backend.notes)
	m.backend = backend.Backend
	m.Records = remembered(func(want record.Want) (*record.Set, error) { return backend.Records(ctx, scope, want) })
	m.Holds = func(key packet.Key) bool {
		view, err := m.view()
		return err == nil && view.Holds(key)
	}
	reporting := slices.DeleteFunc(slices.Clone(taps), func(t TapState) bool { return t.Epochs == 0 })
	exact, _ := backend.Backend.(interface{ IsExact() bool })
	switch {
	case backend.devices != "":
		return m, m.ofDevices()
	case source != "":
		return m, m.fromMerge()
	case exact != nil && exact.IsExact():
		m.Source, m.Summed = estimate.FromExact, len(reporting) > 1
	case len(reporting) > 1 && slices.ContainsFunc(reporting, func(t TapState) bool { return t.Kind == Replay || t.Skewed }):
		m.checkClocks()
	}
	m.OneTap = len(reporting) == 1
	return m, nil
}

// remembered lets a query ask twice for the same records, and get them though more have arrived since.
func remembered(records func(record.Want) (*record.Set, error)) func(record.Want) (*record.Set, error) {
	var wants []record.Want
	var sets []*record.Set
	return func(want record.Want) (*record.Set, error) {
		i := slices.IndexFunc(wants, func(w record.Want) bool {
			return w.Kind == want.Kind && w.Ends == want.Ends && slices.Equal(w.Within, want.Within)
		})
		if i >= 0 {
			return sets[i], nil
		}
		set, err := records(want)
		if err == nil {
			wants, sets = append(wants, want), append(sets, set)
		}
		return set, err
	}
}

// ofDevices takes the notes from the merge, which has what was found about each device over the whole range.
func (m *measured) ofDevices() error {
	view, err := m.view()
	if err == nil {
		m.Summed, m.Detailed, m.Notes = true, true, view.Notes()
	}
	return err
}

// checkClocks falls back on the merge of the range where clocks are far apart, since each epoch by itself would
// count many packets at both taps.
func (m *measured) checkClocks() {
	view, err := m.view()
	if err != nil || !view.HasFarClocks() {
		return
	}
	_ = m.fromMerge() // it has the view
	if !view.HasFewEpochs() {
		m.Notes = append(m.Notes, "clocks are too far apart to match packets epoch by epoch, so the range has one sample and one step; set them by NTP or PTP")
	}
}

// fromMerge sizes flows from the merged samples of the whole range, as the papers do.
func (m *measured) fromMerge() error {
	view, err := m.view()
	if err != nil {
		return err
	}
	m.Summed, m.Notes = !view.Describe("").Deduplicated, nil
	m.backend = nil
	m.Records = remembered(func(want record.Want) (*record.Set, error) {
		switch {
		case want.Kind == record.Packets && m.named != "" && m.named != estimate.FromAROMA:
			return nil, &ParameterError{"source", "that filter or group needs the packet sample, which the source " + m.named + " is not"}
		case view.To.IsZero():
			return &record.Set{Key: view.Key, Notes: view.Notes()}, nil
		case view.SketchNamed(m.named) != nil:
			return record.SetOf(view.Key, view.Sketched(m.looksUp)), nil
		}
		return record.SetOf(view.Key, view.Table(want.Kind)), nil
	})
	return nil
}

// prepare refuses a list that a sketch cannot give, and otherwise tells it which flows to look up.
func (m *measured) prepare(r *traffic.Selection, ofPrefixes bool) error {
	if m.named == estimate.FromKMV {
		return &ParameterError{"source", "kmv only counts flows; see the query summary"}
	}
	if !estimate.WantsWindows(m.named) && m.named != estimate.FromCountMin {
		return nil
	}
	view, err := m.view()
	if err != nil {
		return err
	}
	if ofPrefixes || !traffic.Grouping(r.Group, view.Key).Covers(traffic.FieldsOf(view.Key)) {
		return &ParameterError{"source", m.named + " sizes single flows, and cannot list those of a group or prefix"}
	}
	if !r.Filter.Expression.NeedsPackets() {
		m.looksUp = view.Candidates(&r.Filter, r.Top)
	}
	return nil
}

// Totals adds up what each of some filters picks in a scope.
func (b Backends) Totals(ctx context.Context, scope Scope, selections []traffic.Selection, visit func(int, sum.Total, error)) error {
	m, err := b.measure(ctx, scope, "")
	directory := b.Directory.Indexed()
	for i := 0; err == nil && i < len(selections); i++ {
		selection := selections[i]
		selection.Filter.Directory = directory
		total, problem := m.Total(selection)
		visit(i, total, problem)
	}
	return err
}

func top(ctx context.Context, b Backends, r Request) (Top, error) {
	m, err := b.measure(ctx, r.Scope, r.Source)
	if err == nil {
		err = m.prepare(&r.Selection, false)
	}
	if err != nil {
		return Top{}, err
	}
	answer, err := m.Top(r.Selection)
	return Top(answer), err
}

func prefixes(ctx context.Context, b Backends, r Request) (Prefixes, error) {
	m, err := b.measure(ctx, r.Scope, r.Source)
	if err == nil {
		err = m.prepare(&r.Selection, true)
	}
	if err != nil {
		return Prefixes{}, err
	}
	answer, err := m.Prefixes(r.Selection)
	return Prefixes(answer), err
}
