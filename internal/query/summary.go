package query

import (
	"context"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
)

// Summary is the answer of `analyze` and `query summary`. The four exact counts are sums over
// taps; everything else counts a packet once.
type Summary struct {
	Frames    uint64            `json:"frames"`
	Bytes     uint64            `json:"bytes"`
	NonIP     uint64            `json:"non_ip"`
	Malformed uint64            `json:"malformed"`
	Packets   interval.Estimate `json:"packets"`
	// DeduplicatedBytes are those of the packets' frames.
	DeduplicatedBytes interval.Estimate `json:"deduplicated_bytes"`
	Flows             interval.Estimate `json:"flows"`
	Top               []sum.Flow        `json:"top"`
	Spreaders         []distinct.Host   `json:"spreaders"`
	Notes             []string          `json:"notes,omitempty"`

	From    time.Time `json:"from,omitzero"`
	To      time.Time `json:"to,omitzero"`
	Seconds float64   `json:"seconds"`
	interval.Rates
	Unseen *float64 `json:"unseen_packets,omitempty"`
	NoData bool     `json:"no_data,omitempty"`
}

// Remarks implements Answer.
func (s Summary) Remarks() []string { return s.Notes }

func summary(ctx context.Context, b Backends, r Request) (Summary, error) {
	m, err := b.measure(ctx, r.Scope, r.Source)
	if err != nil {
		return Summary{}, err
	}
	view, err := m.view()
	if err == nil && r.Source == estimate.FromKMV { // it has the flows' count, and nothing else
		m, err = b.measure(ctx, r.Scope, "")
	}
	if err == nil {
		err = m.prepare(&r.Selection, false)
	}
	if err != nil {
		return Summary{}, err
	}
	top, err := m.Top(r.Selection)
	if err != nil {
		return Summary{}, err
	}
	total, all := &top.Total, interval.Basis{Seconds: top.Seconds, By: r.By}
	all.Packets, all.Bytes = sum.Whole(&total.Span)
	counters := total.Span.Counters
	s := Summary{
		Frames: counters.Frames, Bytes: counters.Bytes, NonIP: counters.NonIP, Malformed: counters.Malformed,
		Packets: total.Packets, DeduplicatedBytes: total.Bytes, Flows: distinct.CountMatching(view, &r.Filter, top.Groups),
		Top: top.Top, Spreaders: distinct.SpreadersOf(view, r.Selection), Notes: append(top.Notes, distinct.WindowNotes(view)...),
		From: top.From, To: top.To, Seconds: top.Seconds, Rates: all.Rates(total.Packets, total.Bytes), Unseen: top.Unseen, NoData: top.NoData,
	}
	s.Notes = append(s.Notes, distinct.NameNotes(view, &r.Filter)...)
	if s.NoData {
		s.Flows = interval.Unknown
	}
	if !view.From.Equal(s.From) || !view.To.Equal(s.To) {
		s.Notes = append(s.Notes, mergedRangeNote(view.From, view.To)...)
	}
	if r.Source == estimate.FromKMV {
		s.Notes = append(s.Notes, slices.DeleteFunc(slices.Clone(view.Notes()), func(note string) bool { return slices.Contains(s.Notes, note) })...)
	}
	if !r.Filter.IsEmpty() {
		s.Notes = append(s.Notes, "frames, bytes, non_ip and malformed are of all traffic, and spreaders follow only a filter of addresses")
	}
	if view.Chosen == estimate.FromSFlow || view.FromDevices() && view.Rate > 1 {
		s.Notes = append(s.Notes, "from "+estimate.DeviceSourceNames[view.Chosen]+", frames and bytes are estimates, and flows are only those that were sampled")
	}
	return s, nil
}

// mergedRangeNote is for merged samples that are kept in longer periods than records are.
func mergedRangeNote(from, to time.Time) []string {
	if to.IsZero() {
		return nil
	}
	return []string{"flows and spreaders are of the whole rollups from " + from.UTC().Format(time.RFC3339) + " to " + to.UTC().Format(time.RFC3339)}
}
