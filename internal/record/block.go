package record

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
)

// Source returns some bytes of a block, which the caller does not change.
type Source func(offset, length int) ([]byte, error)

// InMemory is the Source of a block that is at hand.
func InMemory(data []byte) Source {
	return func(offset, length int) ([]byte, error) {
		if offset+length > len(data) {
			return nil, fmt.Errorf("%w: a block is cut short", ErrDamaged)
		}
		return data[offset : offset+length], nil
	}
}

// Block is a Table in its stored form: a head, pages of compressed columns, and an index of their
// addresses. Only the head is held. docs/formats.md describes the encoding.
type Block struct {
	Routes
	Spans   []Span
	Records int
	// Thinned says that thinning has added to the variance of some of its records.
	Thinned bool

	pages, index []extent
	firsts       []place // of each page of the index
}

type extent struct{ offset, length int }

const checksumSize, lengthSize = 4, 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// seal ends the section that began at an offset with its checksum.
func seal(out []byte, offset int) ([]byte, extent) {
	out = binary.LittleEndian.AppendUint32(out, crc32.Checksum(out[offset:], castagnoli))
	return out, extent{offset, len(out) - offset}
}

func (e extent) read(source Source) ([]byte, error) {
	data, err := source(e.offset, e.length)
	if err != nil {
		return nil, err
	}
	end := len(data) - checksumSize
	if end < 0 || crc32.Checksum(data[:end], castagnoli) != binary.LittleEndian.Uint32(data[end:]) {
		return nil, fmt.Errorf("%w: a page has the wrong checksum", ErrDamaged)
	}
	return data[:end], nil
}

// Encode makes a block. It rounds the amounts that are not exact, and changes the order of the records.
func Encode(t *Table) []byte {
	s := borrowSheet()
	defer sheets.Put(s)
	s.rows, s.long = 0, s.long[:0]
	b := Block{Routes: t.Routes, Spans: t.Spans, Records: len(t.Records)}
	var body []byte
	var written extent
	filings := file(t.Records)
	for page := range slices.Chunk(filings, pageRows) {
		for _, f := range page {
			r := t.Records[f.record].rounded(t.Spans[t.Records[f.record].Span].Start)
			b.Thinned = b.Thinned || r.isSample()
			s.add(&r)
		}
		body, written = seal(s.appendPage(body), len(body))
		b.pages = append(b.pages, written)
	}
	if len(b.pages) > 1 {
		for page := range slices.Chunk(postingsOf(filings), pageRows) {
			body, written = seal(s.appendPostings(body, page), len(body))
			b.index, b.firsts = append(b.index, written), append(b.firsts, page[0].at)
		}
	}
	head, written := seal(b.appendHead(make([]byte, lengthSize)), lengthSize)
	binary.LittleEndian.PutUint32(head, uint32(written.length))
	return slices.Concat(head, body)
}

// Open reads the head of a block.
func Open(source Source) (*Block, error) {
	length, err := source(0, lengthSize)
	if err != nil {
		return nil, err
	}
	where := extent{lengthSize, int(binary.LittleEndian.Uint32(length))}
	head, err := where.read(source)
	if err != nil {
		return nil, err
	}
	return readHead(head, where.offset+where.length)
}

// NoSpan leaves a span's records out of a Part.
const NoSpan = math.MaxUint32

// selection is what a Part takes of a block.
type selection struct {
	places *places  // nil for all
	spans  []uint32 // what each is numbered in the Set
	routes int
}

// Read is a [Part] of the records that a Want may need. spans has the number in the Set of each of the block's.
func (b *Block) Read(source Source, want Want, spans []uint32, visit func(*Routes, []Record)) error {
	s := borrowSheet()
	defer sheets.Put(s)
	take := &selection{places: placesOf(want), spans: spans, routes: len(b.Hops)}
	pages, err := b.pagesOf(s, source, take.places)
	if err != nil {
		return err
	}
	for _, page := range pages {
		data, err := page.read(source)
		if err != nil {
			return err
		}
		records, err := s.readPage(data, take)
		if err != nil {
			return err
		}
		if len(records) > 0 {
			visit(&b.Routes, records)
		}
	}
	return nil
}

// Share is how much of the block Read decodes for a Want.
func (b *Block) Share(source Source, want Want) (float64, error) {
	s := borrowSheet()
	defer sheets.Put(s)
	pages, err := b.pagesOf(s, source, placesOf(want))
	return float64(len(pages)) / float64(max(1, len(b.pages))), err
}

func (b *Block) pagesOf(s *sheet, source Source, wanted *places) (pages []extent, err error) {
	if wanted == nil || len(b.index) == 0 {
		return b.pages, nil
	}
	marked := make([]bool, len(b.pages))
	for i, page := range b.index {
		last := place(math.MaxUint64)
		if i+1 < len(b.firsts) {
			last = b.firsts[i+1]
		}
		if !wanted.overlap(b.firsts[i], last) {
			continue
		}
		data, err := page.read(source)
		if err == nil {
			err = s.markPages(data, b.firsts[i], wanted, marked)
		}
		if err != nil {
			return nil, err
		}
	}
	for i, page := range b.pages {
		if marked[i] {
			pages = append(pages, page)
		}
	}
	return pages, nil
}
