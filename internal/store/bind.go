package store

import (
	"context"
	"slices"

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

// bind adds the pieces' whole records to an edition of the lowest level. It returns the table that
// the thinner grades are made from, or nil if there are no pieces.
func (p *publication) bind(ctx context.Context, d *draft, name blockName, pieces []*piece, most int) (*weighted.Table, error) {
	bundles, records := bundle(pieces)
	var tables []*weighted.Table
	for _, b := range bundles {
		table, err := p.tableOf(ctx, b)
		if err != nil {
			return nil, err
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
		return nil, nil
	case 1:
		return tables[0], nil
	}
	return weighted.Concat(tables...), nil
}

// addThinned adds an owner's tables in each of a level's grades that are thinned. Both kinds get
// the same grades, or else one range would be widened differently for each.
func (d *draft) addThinned(agent string, level int, tables weighted.Tables) {
	for i, g := range grades[level] {
		if g == whole {
			continue
		}
		spans, room := roomIn(levels[level], g)
		isLarge := func(t *weighted.Table) bool { return t != nil && (len(t.Records) > room || len(t.Spans) > fewSpans) }
		if i > 0 && !slices.ContainsFunc(tables[:], isLarge) {
			continue
		}
		for kind, table := range tables {
			if table != nil {
				tables[kind] = weighted.Thin(table, room, spans)
				d.add(blockName{agent: agent, kind: weighted.Kind(kind), grade: g}, weighted.Encode(tables[kind]))
			}
		}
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
