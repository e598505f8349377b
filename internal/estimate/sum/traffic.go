// Package sum adds records up: into totals, groups, prefixes, series and changes. Every count of packets or
// bytes that an answer gives is made here, so the same question gets the same number whichever query asks it.
package sum

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Traffic is the records of one range.
type Traffic struct {
	Records func(record.Want) (*record.Set, error)
	// Source is what every row is said to come from, or "" if each says so itself.
	Source string
	// Summed says that a packet counts at every tap that saw it.
	Summed bool
	// OneTap says that a flow's record knows its route, and Detailed that it knows all that a packet's does.
	OneTap, Detailed bool
	// Holds reports whether a flow was counted in every epoch, so that none of it can be unseen. It may be nil.
	Holds func(packet.Key) bool
	Notes []string
}

// reading is the records that one question needs.
type reading struct {
	*Traffic
	*traffic.Selection
	set  *record.Set
	all  record.Span
	want record.Want
	// keeps is for the rows, and totalKeeps for the filter alone, so that its total has one interval whatever the grouping.
	keeps, totalKeeps keeping
	// isAccounted says that every flow which the filter can pick is on record.
	isAccounted bool
}

// Want is the records that a selection's filter and the rows of a grouping need.
func (t *Traffic) Want(r *traffic.Selection, group string) (want record.Want) {
	needs := r.Filter.Needs().Grouped(group)
	if !t.Detailed && (needs.Details || needs.Taps && !t.OneTap) {
		want.Kind = record.Packets
	}
	want.Within, want.Ends = r.Filter.Within()
	return want
}

// read takes what the rows of a grouping ask, beside the filter.
func (t *Traffic) read(r *traffic.Selection, group string) (*reading, error) {
	needs := r.Filter.Needs().Grouped(group)
	q := &reading{Traffic: t, Selection: r, want: t.Want(r, group)}
	set, err := t.Records(q.want)
	if err != nil {
		return nil, err
	}
	q.set, q.all = set, record.Join(set.Spans)
	q.isAccounted = q.wantsOnlyAccounted()
	q.keeps, q.totalKeeps = keepingOf(needs, len(set.Spans)), keepingOf(r.Filter.Needs(), len(set.Spans))
	return q, r.Filter.CheckKey(set.Key)
}

func (q *reading) wantsOnlyAccounted() bool {
	return q.want.Within != nil && !slices.ContainsFunc(q.want.Within, func(p netip.Prefix) bool { return !q.all.Accounted.Has(p, q.want.Ends) })
}

// ungrouped is a grouping that asks nothing of a record.
const ungrouped = ""

// Total is all that a filter picks.
type Total struct {
	estimate.Meta
	interval.Basis
	// Span has the counters and totals of all traffic, whatever the filter.
	Span record.Span
}

// Total adds up what the selection's filter picks.
func (t *Traffic) Total(r traffic.Selection) (Total, error) {
	q, err := t.read(&r, ungrouped)
	if err != nil {
		return Total{}, err
	}
	var found findings
	if !r.Filter.IsEmpty() {
		found, err = q.scan(nil, func() visitor { return func(*record.Record, traffic.Truth, []traffic.GroupKey) {} })
	}
	return Total{Meta: q.meta(&found), Basis: q.basis(&found.total), Span: q.all}, err
}

// basis is the total from the spans where it is of all traffic, since they know it better than their records do.
func (q *reading) basis(total *cell) interval.Basis {
	b := interval.Basis{Seconds: q.all.Seconds(), By: q.By}
	b.Packets, b.Bytes = q.totalIn(&q.all, total)
	return b
}

func (q *reading) totalIn(span *record.Span, total *cell) (packets, bytes interval.Estimate) {
	switch {
	case span.End == 0:
		return interval.Unknown, interval.Unknown
	case q.Filter.IsEmpty():
		return estimateOfTotal(span.Packets), estimateOfTotal(span.Bytes)
	}
	return total.estimates(q.allowance(span))
}

// Whole is the size of all traffic in a span.
func Whole(span *record.Span) (packets, bytes interval.Estimate) {
	return estimateOfTotal(span.Packets), estimateOfTotal(span.Bytes)
}

func (q *reading) meta(found *findings, notes ...string) estimate.Meta {
	meta := estimate.Meta{
		Seconds: q.all.Seconds(), Source: q.Source, Deduplicated: !q.Summed, NoData: q.all.End == 0,
		Unseen: new(q.allowance(&q.all).unseen()),
	}
	if meta.Source == "" {
		meta.Source = [...]string{record.Flows: estimate.FromBoth, record.Packets: estimate.FromAROMA}[q.want.Kind]
	}
	if meta.NoData {
		meta.Unseen = new(interval.Unknown.High)
	} else {
		meta.From, meta.To = time.Unix(0, q.all.Start).UTC(), time.Unix(0, q.all.End).UTC()
	}
	meta.Notes = slices.Concat(q.set.Notes, q.all.Notes, q.Notes, q.remarks(found, *meta.Unseen), notes)
	seen := map[string]bool{}
	meta.Notes = append([]string{}, slices.DeleteFunc(meta.Notes, func(note string) bool {
		repeated := seen[note]
		seen[note] = true
		return repeated
	})...)
	return meta
}

func (q *reading) remarks(found *findings, unseen float64) (notes []string) {
	if q.set.Thinned && !q.isAccounted {
		notes = append(notes, "this answer is from thinned records, which keep the sums of the larger hosts; for the rest, shorten the range or name a host")
	}
	if found.undecided > 0 {
		share := min(99, 100*found.undecided/max(q.all.Packets.Value, 1))
		notes = append(notes, fmt.Sprintf("for %.2g%% of the packets %s; they are only in the upper bounds", share, q.whyUndecided()))
	}
	if found.overlap {
		notes = append(notes, "a packet is in the row of each tap, VLAN or DSCP that it was seen with, so the rows add up to more than the total")
	}
	if !q.Filter.IsEmpty() && found.total.packets.value == 0 && unseen > 0 && q.all.End != 0 {
		notes = append(notes, fmt.Sprintf("no record matches the filter; up to %.0f packets could have, and left none", unseen))
	}
	if q.isAccounted && found.total.packets.value == 0 && found.undecided == 0 && q.all.End != 0 {
		notes = append(notes, "no record matches the filter, and every flow that it could pick is on record, so there was none while the taps measured")
	}
	return notes
}

// sourceOf names what a cell rests on.
func (q *reading) sourceOf(c *cell, packets interval.Estimate) string {
	sampled := c.evidence&(record.Sampled|record.Counted) != 0
	switch {
	case q.Source != "":
		return q.Source
	case packets.Low == packets.High && c.evidence&^record.Counted == 0:
		return estimate.FromExact
	case c.evidence&record.Picked == 0 && sampled:
		return estimate.FromAROMA
	}
	return cmp.Or(map[record.Evidence]string{record.Picked: estimate.FromSampler}[c.evidence], estimate.FromBoth)
}
