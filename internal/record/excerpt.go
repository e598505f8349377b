package record

import "slices"

// Excerpt is what a Want needs of a block, in memory, for a query that reads it several times.
type Excerpt struct {
	// Size is in bytes.
	Size int

	block  *Block
	places *places
	pages  [][]byte // those with many such records, still compressed
	few    []Record // from the others
}

// fewRows take about as much room decoded as their page does compressed.
const fewRows, recordSize = pageRows / 8, 112

// Extract reads the index and the pages once.
func (b *Block) Extract(source Source, want Want) (*Excerpt, error) {
	s := borrowSheet()
	defer sheets.Put(s)
	e := &Excerpt{block: b, places: placesOf(want)}
	take := &selection{places: e.places, spans: make([]uint32, len(b.Spans)), routes: len(b.Hops)}
	for i := range take.spans {
		take.spans[i] = uint32(i)
	}
	pages, err := b.pagesOf(s, source, e.places)
	if err != nil {
		return nil, err
	}
	for _, page := range pages {
		data, err := page.read(source)
		if err == nil {
			err = e.add(s, data, take)
		}
		if err != nil {
			return nil, err
		}
	}
	return e, nil
}

func (e *Excerpt) add(s *sheet, data []byte, take *selection) error {
	rest, err := s.pickRows(data, take.places)
	if err != nil {
		return err
	}
	if len(s.picked) > fewRows {
		e.pages, e.Size = append(e.pages, slices.Clone(data)), e.Size+len(data)
		return nil
	}
	records, err := s.readPicked(rest, take)
	e.few, e.Size = append(e.few, records...), e.Size+len(records)*recordSize
	return err
}

// Read is as [Block.Read].
func (e *Excerpt) Read(spans []uint32, visit func(*Routes, []Record)) error {
	s := borrowSheet()
	defer sheets.Put(s)
	take := &selection{places: e.places, spans: spans, routes: len(e.block.Hops)}
	for _, data := range e.pages {
		records, err := s.readPage(data, take)
		if err != nil {
			return err
		}
		visit(&e.block.Routes, records)
	}
	for some := range slices.Chunk(e.few, pageRows) {
		records := s.records[:0]
		for _, r := range some {
			r.Span = spans[r.Span]
			if r.Span != NoSpan {
				records = append(records, r)
			}
		}
		visit(&e.block.Routes, records)
	}
	return nil
}
