package sum

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

const (
	// batchRecords is how many records are put in order at a time, unless one span has more.
	batchRecords = 1 << 18
	// maxListNotes bounds the notes that a list gathers from its stretches.
	maxListNotes = 32
	// unlistedShare is the part of all packets that a list may lack without a note. Storing rounds each record by less.
	unlistedShare = 1.0 / 4096
)

// Row is one flow in one span. Its estimates are not rounded, so that rows add up to what other queries give.
type Row struct {
	estimate.Step
	traffic.FlowKey
	Packets interval.Estimate `json:"packets"`
	Bytes   interval.Estimate `json:"bytes"`
}

// Listed is what is known of a list once it has ended.
type Listed struct {
	estimate.Meta
	// Truncated says that more rows match than were asked for. Meta may then be of only a part of the range.
	Truncated bool `json:"truncated,omitempty"`
}

// Stretch gives the records of a part of a range.
type Stretch func(record.Want) (*record.Set, error)

var (
	errEnoughRows = errors.New("the list has enough rows")
	errRethinned  = errors.New("the store thinned these records while they were being listed; ask again")
)

// List visits up to r.Top rows in order of time, and within a span in that of their keys. It holds one stretch at a time.
// There must be at least one, and they must come in the list's order. visit does not keep the row.
func (t *Traffic) List(r traffic.Selection, stretches iter.Seq[Stretch], newestFirst bool, visit func(*Row) error) (Listed, error) {
	l := &lister{newestFirst: newestFirst, visit: visit}
	for stretch := range stretches {
		part := *t
		part.Records = stretch
		q, err := part.read(&r, "flow")
		if err == nil {
			l.reading = q
			err = l.listStretch()
		}
		if errors.Is(err, errEnoughRows) {
			return l.finish(true), nil
		}
		if err != nil {
			return Listed{}, err
		}
	}
	return l.finish(false), nil
}

// lister has the reading of the present stretch, and what it has learnt from all so far.
type lister struct {
	*reading
	newestFirst bool
	visit       func(*Row) error

	covered        record.Span
	found          findings
	setNotes       []string
	thinned        bool
	rows, thinRows int
	packets        float64 // of the rows

	batch []match
	row   Row
}

// match is a record that may match the filter.
type match struct {
	record.Record
	belongs traffic.Truth
}

// census says where the matches of a stretch are.
type census struct {
	inSpan []int
	// ofPart has the lowest span with a match, and one more than the highest.
	ofPart [][2]int
}

func (l *lister) listStretch() error {
	where, err := l.takeCensus()
	if err != nil {
		return err
	}
	first, end, err := l.cover()
	if err != nil {
		return err
	}
	for _, spans := range l.batches(where, first, end) {
		err = l.gather(where, spans[0], spans[1])
		if err != nil {
			return err
		}
		err = l.listBatch()
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *lister) takeCensus() (census, error) {
	where := census{inSpan: make([]int, len(l.set.Spans))}
	for _, part := range l.set.Parts {
		first, end := len(l.set.Spans), 0
		w := worker{reading: l.reading, picksAll: l.Filter.IsEmpty()}
		w.visit = func(r *record.Record, _ traffic.Truth, _ []traffic.GroupKey) {
			where.inSpan[r.Span]++
			first = min(first, int(r.Span))
			end = max(end, int(r.Span)+1)
		}
		err := part(w.takePage)
		if err != nil {
			return where, err
		}
		where.ofPart = append(where.ofPart, [2]int{first, end})
		l.found.total.merge(&w.total, 1)
		l.found.undecided += w.undecided
	}
	return where, nil
}

// cover adds the stretch to the time that is listed, and returns the spans that are new to it. A span
// is in several stretches if thinning has made it since they were planned.
func (l *lister) cover() (first, end int, err error) {
	spans := l.set.Spans
	isListed := func(s *record.Span) bool { return l.covered.Start <= s.Start && s.End <= l.covered.End }
	end = len(spans)
	for first < end && isListed(&spans[first]) {
		first++
	}
	for first < end && isListed(&spans[end-1]) {
		end--
	}
	l.thinned = l.thinned || l.set.Thinned
	for _, note := range l.set.Notes {
		if len(l.setNotes) < maxListNotes && !slices.Contains(l.setNotes, note) {
			l.setNotes = append(l.setNotes, note)
		}
	}

	added := record.Join(spans[first:end])
	switch {
	case first == end:
	case l.covered.End == 0:
		l.covered = added
	case added.Start >= l.covered.End:
		l.covered = record.Join([]record.Span{l.covered, added})
	case added.End <= l.covered.Start:
		l.covered = record.Join([]record.Span{added, l.covered})
	default:
		return 0, 0, errRethinned
	}
	return first, end, nil
}

// batches divides some spans into runs whose matches fit in memory. Each is its first span and one more than its last.
func (l *lister) batches(where census, first, end int) (runs [][2]int) {
	size := 0
	for span := first; span < end; span++ {
		matches := where.inSpan[span]
		if matches == 0 {
			continue
		}
		if len(runs) == 0 || size+matches > batchRecords {
			runs = append(runs, [2]int{span, span})
			size = 0
		}
		runs[len(runs)-1][1] = span + 1
		size += matches
	}
	if l.newestFirst {
		slices.Reverse(runs)
	}
	return runs
}

func (l *lister) gather(where census, first, end int) error {
	size := 0
	for _, matches := range where.inSpan[first:end] {
		size += matches
	}
	l.batch = slices.Grow(l.batch[:0], size)
	w := worker{reading: l.reading, picksAll: l.Filter.IsEmpty()}
	w.visit = func(r *record.Record, belongs traffic.Truth, _ []traffic.GroupKey) {
		if first <= int(r.Span) && int(r.Span) < end {
			l.batch = append(l.batch, match{*r, belongs})
		}
	}
	for i, part := range l.set.Parts {
		if where.ofPart[i][0] >= end || where.ofPart[i][1] <= first {
			continue
		}
		err := part(w.takePage)
		if err != nil {
			return err
		}
	}
	return nil
}

// listBatch makes one row of a flow's records in a span, which differ in their lengths, flags or routes.
func (l *lister) listBatch() error {
	order := make([]*match, len(l.batch))
	for i := range order {
		order[i] = &l.batch[i]
	}
	slices.SortFunc(order, l.compare)
	for len(order) > 0 {
		var c cell
		head := order[0]
		for len(order) > 0 && order[0].Span == head.Span && order[0].Key == head.Key {
			c.add(&order[0].Record, order[0].belongs, l.keeps)
			order = order[1:]
		}
		if c.packets.value == 0 && c.bytes.value == 0 {
			continue
		}
		if l.rows == l.Selection.Top {
			return errEnoughRows
		}
		err := l.visit(l.rowOf(head, &c))
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *lister) compare(a, b *match) int {
	switch {
	case a.Span == b.Span:
		return a.Key.Compare(b.Key)
	case l.newestFirst:
		return cmp.Compare(b.Span, a.Span)
	}
	return cmp.Compare(a.Span, b.Span)
}

func (l *lister) rowOf(head *match, c *cell) *Row {
	span := &l.set.Spans[head.Span]
	a := l.allowance(span)
	a.complete = l.isCompleteInSpan(c) || isAccountedIn(span, &head.Key)
	if c.isThin() {
		a.luck = 1 // it is listed only because it was sampled
		l.thinRows++
	}
	row := &l.row
	row.Step = estimate.Step{Start: time.Unix(0, span.Start).UTC(), Seconds: time.Duration(span.End - span.Start).Seconds()}
	row.FlowKey = traffic.FieldsOf(l.set.Key).Name(head.Key)
	row.Packets, row.Bytes = c.estimates(a)
	row.Packets.Value = c.packets.value
	row.Bytes.Value = c.bytes.value
	l.rows++
	l.packets += c.packets.value
	return row
}

// isCompleteInSpan is false for a span of several epochs, in some of which the flow may have left no record.
func (l *lister) isCompleteInSpan(c *cell) bool {
	isCounted := l.want.Kind == record.Flows && !l.Detailed && c.evidence&record.Counted != 0
	return isCounted && !l.set.Thinned && !l.set.Joined
}

// isAccountedIn reports whether one of a flow's hosts has all of its flows on record.
func isAccountedIn(span *record.Span, key *packet.Key) bool {
	has := func(addr netip.Addr, end record.End) bool {
		return span.Accounted.Has(netip.PrefixFrom(addr, addr.BitLen()), end)
	}
	return has(key.Src.IP(), record.Src) || has(key.Dst.IP(), record.Dst)
}

func (l *lister) finish(truncated bool) Listed {
	var notes []string
	if l.thinRows > 0 {
		notes = append(notes, fmt.Sprintf("%d of %d rows rest on fewer than %d sampled packets; each also stands for flows like it that left no record, "+
			"so it suits sums, and may be far too high for its own flow", l.thinRows, l.rows, interval.Thin))
	}
	if l.found.undecided > 0 {
		notes = append(notes, "records that only may match the filter are not listed")
	}
	unlisted := l.covered.Packets.Value - l.packets
	if !truncated && l.Filter.IsEmpty() && unlisted > max(1, unlistedShare*l.packets) {
		notes = append(notes, fmt.Sprintf("%.0f packets were counted but left no record, so the rows add up to that much less than the total", unlisted))
	}
	whole := *l.reading
	whole.all = l.covered
	whole.isAccounted = whole.wantsOnlyAccounted()
	whole.set = &record.Set{Notes: l.setNotes, Thinned: l.thinned}
	return Listed{Meta: whole.meta(&l.found, notes...), Truncated: truncated}
}
