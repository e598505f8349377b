package record

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

const (
	// archiveBlocks is how many blocks an Archive is divided into.
	archiveBlocks = 48
	// thinnedSpans is how many spans a thinned block keeps. More would leave fewer hosts their exact sums.
	thinnedSpans = 4
	// spanCost is the stored records that take as much memory as a span.
	spanCost = 16
)

// Archive holds tables of one Kind in memory, compressed. When it is full it thins them, evenly over time.
// It is not safe for concurrent use, but the Sets that it returns are.
type Archive struct {
	key          packet.KeyKind
	blockRecords int
	blocks       []*archived
	pending      []*Table
	pendingCost  int
}

// archived is a block that never changes.
type archived struct {
	*Block
	source Source
	joined int // how many blocks it was made of
}

// NewArchive returns one that keeps about so many records.
func NewArchive(key packet.KeyKind, records int) *Archive {
	return &Archive{key: key, blockRecords: max(1, records/archiveBlocks)}
}

// Add does not change the table. Tables may come in any order, but thinning joins those that came together.
func (a *Archive) Add(t *Table) error {
	a.pending = append(a.pending, t)
	a.pendingCost += len(t.Records) + spanCost*len(t.Spans)
	if a.pendingCost < a.blockRecords {
		return nil
	}
	return a.flush()
}

func (a *Archive) flush() error {
	if len(a.pending) == 0 {
		return nil
	}
	block, err := archive(Concat(a.pending...), 1)
	if err != nil {
		return err
	}
	a.blocks, a.pending, a.pendingCost = append(a.blocks, block), nil, 0
	for len(a.blocks) > 1 && a.cost() > archiveBlocks*a.blockRecords {
		err = a.thin()
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *Archive) cost() (records int) {
	for _, b := range a.blocks {
		records += b.Records + spanCost*len(b.Spans)
	}
	return records
}

func archive(t *Table, joined int) (*archived, error) {
	source := InMemory(Encode(t))
	block, err := Open(source)
	return &archived{block, source, joined}, err
}

// thin makes one block of the two neighbours that have been thinned least.
func (a *Archive) thin() error {
	joined := func(i int) int { return a.blocks[i].joined + a.blocks[i+1].joined }
	least := 0
	for i := range len(a.blocks) - 1 {
		if joined(i) < joined(least) {
			least = i
		}
	}
	var both [2]*Table
	for i, b := range a.blocks[least : least+2] {
		both[i] = &Table{Routes: b.Routes, Spans: b.Spans, Records: make([]Record, 0, b.Records)}
		numbers := make([]uint32, len(b.Spans))
		for span := range numbers {
			numbers[span] = uint32(span)
		}
		err := b.Read(b.source, Want{}, numbers, func(_ *Routes, page []Record) { both[i].Records = append(both[i].Records, page...) })
		if err != nil {
			return err
		}
	}
	limit := max(a.blockRecords, (len(both[0].Records)+len(both[1].Records))/2) // one epoch can be several blocks' worth
	all := Concat(both[:]...)
	spare := min(all.Spared(), limit*3/4)
	block, err := archive(ThinSparing(all, limit-spare, thinnedSpans*limit/a.blockRecords, spare), joined(least))
	if err != nil {
		return err
	}
	a.blocks = slices.Replace(a.blocks, least, least+2, block)
	return nil
}

// Set has the records of the spans that overlap a range of Unix nanoseconds.
func (a *Archive) Set(from, to int64, want Want) (*Set, error) {
	err := a.flush()
	if err != nil {
		return nil, err
	}
	type slot struct {
		span   *Span
		number *uint32
	}
	var slots []slot
	set := &Set{Key: a.key}
	for _, b := range a.blocks {
		numbers, before := slices.Repeat([]uint32{NoSpan}, len(b.Spans)), len(slots)
		for i := range b.Spans {
			if b.Spans[i].Start < to && b.Spans[i].End > from {
				slots = append(slots, slot{&b.Spans[i], &numbers[i]})
			}
		}
		if len(slots) > before {
			set.Thinned = set.Thinned || b.Thinned
			set.Joined = set.Joined || b.joined > 1
			set.Parts = append(set.Parts, func(visit func(*Routes, []Record)) error { return b.Read(b.source, want, numbers, visit) })
		}
	}
	slices.SortStableFunc(slots, func(x, y slot) int { return compareSpans(x.span, y.span) })
	for i, s := range slots {
		*s.number = uint32(i)
		set.Spans = append(set.Spans, *s.span)
	}
	return set, nil
}

func compareSpans(a, b *Span) int {
	return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.Since, b.Since))
}
