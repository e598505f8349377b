package record

import (
	"net/netip"

	"github.com/sketchtap/sketchtap/packet"
)

// Want says which records a question needs. Equal Wants about one range get the same records, whichever query asks.
type Want struct {
	Kind Kind
	// Within, unless nil, promises that every record which can match has one of its Ends in one of these
	// prefixes. Other records may then be left out.
	Within []netip.Prefix
	Ends   End
}

// Set is the records of a range, which may be too many to hold at once.
type Set struct {
	Key   packet.KeyKind
	Spans []Span // all of the range's, in order of time
	Parts []Part
	// Thinned says that some parts are a sample of the records that were first made.
	Thinned bool
	// Joined says that some spans have the records of several epochs, added up.
	Joined bool
	// Notes say what the set lacks, or has beyond the range.
	Notes []string
}

// Part calls visit for each of its pages. The Span of a page's records is an index into Set.Spans. visit neither
// keeps nor changes a page. Several parts may be read at once, and each of them many times.
type Part func(visit func(routes *Routes, page []Record)) error

// SetOf holds tables that follow one another in time.
func SetOf(key packet.KeyKind, tables ...*Table) *Set {
	set := &Set{Key: key}
	for _, t := range tables {
		set.Parts = append(set.Parts, t.Part(uint32(len(set.Spans))))
		set.Spans = append(set.Spans, t.Spans...)
	}
	return set
}

// Part is for a set in which the table's first span has this index.
func (t *Table) Part(firstSpan uint32) Part {
	const pageRecords = 256
	return func(visit func(*Routes, []Record)) error {
		page := make([]Record, min(pageRecords, len(t.Records)))
		for rest := t.Records; len(rest) > 0; rest = rest[len(page):] {
			page = page[:copy(page, rest)]
			for i := range page {
				page[i].Span += firstSpan
			}
			visit(&t.Routes, page)
		}
		return nil
	}
}

// Only leaves out the records that a Want cannot need. It shares all else with t.
func (t *Table) Only(want Want) *Table {
	wanted := placesOf(want)
	if wanted == nil {
		return t
	}
	only := &Table{Routes: t.Routes, Spans: t.Spans}
	for i := range t.Records {
		if wanted.holds(&t.Records[i].Key) {
			only.Records = append(only.Records, t.Records[i])
		}
	}
	return only
}
