package store

import (
	"context"

	weighted "github.com/sketchtap/sketchtap/internal/record"
)

const (
	// blockRecords is how many records of consecutive epochs go into one block. They are all in memory for that.
	blockRecords = 512 << 10
	// mostRecords is what a minute keeps whole, of each kind.
	mostRecords = 8 << 20
	// fewSpans cost a query next to nothing, so a grade that would only join them is left out.
	fewSpans = 12
)

// bind adds the pieces' records to an edition, in each grade of its level.
func (p *publication) bind(ctx context.Context, d *draft, name blockName, pieces []*piece, most int) error {
	bundles, records := bundle(pieces)
	var tables []*weighted.Table
	for _, b := range bundles {
		table, err := p.tableOf(ctx, b)
		if err != nil {
			return err
		}
		if records > most {
			table = weighted.Thin(table, len(table.Records)*most/records, len(table.Spans))
		}
		switch {
		case p.level > 0:
		case len(b) == 1 && b[0].data != nil && records <= most:
			d.add(name, b[0].data)
		default:
			d.add(name, weighted.Encode(table))
		}
		if len(bundles) > 1 {
			table = weighted.Thin(table, blockRecords/4, len(table.Spans))
		}
		tables = append(tables, table)
	}
	switch len(tables) {
	case 0:
	case 1:
		d.addThinned(name, p.level, tables[0])
	default:
		d.addThinned(name, p.level, weighted.Concat(tables...))
	}
	return nil
}

// addThinned adds a table in each of a level's grades that are thinned.
func (d *draft) addThinned(name blockName, level int, table *weighted.Table) {
	for i, g := range grades[level] {
		if g == whole {
			continue
		}
		spans, room := roomIn(levels[level], g)
		if i > 0 && len(table.Records) <= room && len(table.Spans) <= fewSpans {
			continue
		}
		table, name.grade = weighted.Thin(table, room, spans), g
		d.add(name, weighted.Encode(table))
	}
}

// bundle groups pieces in order of time, and keeps those that overlap together.
func bundle(pieces []*piece) (bundles [][]*piece, records int) {
	sortPieces(pieces)
	var inLast int
	var end int64
	for _, p := range pieces {
		if len(bundles) == 0 || inLast+p.share() > blockRecords && p.start() >= end {
			bundles, inLast = append(bundles, nil), 0
		}
		bundles[len(bundles)-1] = append(bundles[len(bundles)-1], p)
		inLast, records, end = inLast+p.share(), records+p.share(), max(end, p.end())
	}
	return bundles, records
}

func (s *Store) tableOf(ctx context.Context, pieces []*piece) (*weighted.Table, error) {
	set, records := s.setOf(ctx, pieces, weighted.Want{}), 0
	for _, p := range pieces {
		records += p.share()
	}
	table := &weighted.Table{Spans: set.Spans, Records: make([]weighted.Record, 0, records)}
	router := weighted.NewRouter(&table.Routes)
	for i, part := range set.Parts {
		routes := router.Adopt(&pieces[i].Routes)
		err := part(func(_ *weighted.Routes, page []weighted.Record) {
			for _, r := range page {
				r.Route = routes[r.Route]
				table.Records = append(table.Records, r)
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return table, nil
}
