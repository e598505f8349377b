package store

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	weighted "github.com/sketchtap/sketchtap/internal/record"
)

// piece is a block, less some of its spans.
type piece struct {
	*weighted.Block
	// A block lies in an edition, or else in memory.
	edition *record
	listed  listedBlock
	data    []byte
	excerpt *weighted.Excerpt // stands in for the edition, unless it is nil

	spans []int // those that are taken
	// fills is for a late epoch, which may lie in a longer span that has its time as missing.
	fills bool
	step  *fetcher // the same for the pieces of one step
}

// haul is what some steps yield.
type haul struct {
	pieces  []*piece
	damaged uint64
}

func (h *haul) add(more haul) error {
	h.pieces, h.damaged = append(h.pieces, more.pieces...), h.damaged+more.damaged
	return nil
}

// fetch opens the blocks of an itinerary, and reconciles what has none.
func (s *Store) fetch(ctx context.Context, it *itinerary) (all haul, err error) {
	var extracted atomic.Int64
	err = inOrder(ctx, it.steps, func(ctx context.Context, st step) (haul, error) {
		f := &fetcher{Store: s, itinerary: it, extracted: &extracted}
		err := f.take(ctx, st)
		return f.haul, err
	}, all.add)
	return all, err
}

// fetcher takes one step.
type fetcher struct {
	*Store
	itinerary *itinerary
	haul      haul
	extracted *atomic.Int64 // bytes, by all of the itinerary's fetchers
}

// maxExtracted bounds the excerpts of one query. Further blocks are fetched each time that they are read.
const maxExtracted = 256 << 20

func (f *fetcher) take(ctx context.Context, st step) error {
	if st.edition == nil {
		return f.takeFresh(ctx, revision{reports: st.fresh[0]}, nil)
	}
	stored, known, err := f.open(ctx, st)
	if err != nil {
		return f.checkEdition(st.edition, err)
	}
	it := f.itinerary
	f.haul.damaged += known.within(it.from, it.to, it.agent).damaged()
	var replaced []*plan
	for _, epoch := range st.fresh {
		change := revise(epoch, st.edition, known)
		if change.replaces {
			replaced = append(replaced, epoch)
			f.haul.damaged -= known.within(epoch.from, epoch.to, it.agent).damaged()
		}
		err := f.takeFresh(ctx, change, st.rollup)
		if err != nil {
			return err
		}
	}
	for _, p := range stored {
		f.keep(p, replaced)
	}
	return nil
}

// open reads the origins only if they are needed.
func (f *fetcher) open(ctx context.Context, st step) (pieces []*piece, known origins, err error) {
	source := f.sourceOf(ctx, st.edition)
	listing, err := readContents(source)
	if err != nil {
		return nil, nil, err
	}
	for _, listed := range listing.find(blockName{f.itinerary.agent, f.itinerary.kind, st.grade}) {
		block, err := weighted.Open(listed.in(source))
		if err != nil {
			return nil, nil, err
		}
		p := &piece{Block: block, edition: st.edition, listed: listed}
		pieces = append(pieces, p)
		if f.itinerary.within.Within == nil || f.extracted.Load() > maxExtracted {
			continue
		}
		p.excerpt, err = block.Extract(listed.in(source), f.itinerary.within)
		if err != nil {
			return nil, nil, err
		}
		f.extracted.Add(int64(p.excerpt.Size))
	}
	f.sweep(st.edition.size)
	if len(st.fresh) > 0 || st.edition.Rollup.Damaged > 0 {
		known, err = listing.readOrigins(source)
	}
	return pieces, known, err
}

func (f *fetcher) takeFresh(ctx context.Context, change revision, rollup *record) error {
	if change.reports == nil {
		return nil
	}
	made, err := f.reconcileChange(ctx, change, rollup)
	if err != nil {
		return err
	}
	data := made.blocks[f.itinerary.kind]
	block, err := weighted.Open(weighted.InMemory(data))
	if err != nil {
		return err
	}
	f.haul.damaged += made.damaged
	f.keep(&piece{Block: block, data: data, fills: change.isNew}, nil)
	return nil
}

// keep takes the spans that overlap the range, but for those of some epochs.
func (f *fetcher) keep(p *piece, without []*plan) {
	for i := range p.Spans {
		span := &p.Spans[i]
		isReplaced := slices.ContainsFunc(without, func(epoch *plan) bool { return epoch.from <= span.Start && span.Start < epoch.to })
		if span.Start < f.itinerary.to && span.End > f.itinerary.from && !isReplaced {
			p.spans = append(p.spans, i)
		}
	}
	if len(p.spans) > 0 {
		p.step = f
		f.haul.pieces = append(f.haul.pieces, p)
	}
}

func (s *Store) source(ctx context.Context, p *piece) weighted.Source {
	if p.edition == nil {
		return weighted.InMemory(p.data)
	}
	return p.listed.in(s.sourceOf(ctx, p.edition))
}

// setOf puts the pieces' spans in order. One that lies within another becomes part of it.
func (s *Store) setOf(ctx context.Context, pieces []*piece, want weighted.Want) *weighted.Set {
	set := &weighted.Set{}
	var all []placedSpan
	for _, p := range pieces {
		numbers := slices.Repeat([]uint32{weighted.NoSpan}, len(p.Spans))
		for _, i := range p.spans {
			all = append(all, placedSpan{&p.Spans[i], &numbers[i], p})
		}
		set.Thinned = set.Thinned || p.Thinned
		set.Joined = set.Joined || p.listed.grade != whole
		set.Parts = append(set.Parts, func(visit func(*weighted.Routes, []weighted.Record)) error {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if p.excerpt != nil {
				return p.excerpt.Read(numbers, visit)
			}
			err := p.Read(s.source(ctx, p), want, numbers, visit)
			if p.edition == nil || ctx.Err() != nil {
				return err
			}
			p.edition.want(time.Now())
			return s.checkEdition(p.edition, err)
		})
	}
	slices.SortStableFunc(all, func(a, b placedSpan) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End)) })
	for _, span := range all {
		last := len(set.Spans) - 1
		if last < 0 || span.End > set.Spans[last].End {
			*span.number, set.Spans = uint32(last+1), append(set.Spans, *span.Span)
			continue
		}
		*span.number, set.Spans[last] = uint32(last), overlay(set.Spans[last], *span.Span)
		if span.from.fills {
			set.Spans[last].Missing = max(0, set.Spans[last].Missing-time.Duration(span.Until-span.Since))
		}
	}
	if s.mixesEpochs() {
		allowTwice(set, overhanging(all))
	}
	return set
}

// overlay is one span for the different packets of two, of which the second lies within the first.
func overlay(outer, inner weighted.Span) weighted.Span {
	both := weighted.Join([]weighted.Span{outer, inner})
	both.Since, both.Missing = min(outer.Since, inner.Since), outer.Missing
	return both
}
