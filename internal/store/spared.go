package store

import (
	"context"
	"slices"

	weighted "github.com/sketchtap/sketchtap/internal/record"
)

// sparedRecords is how many records of accounted hosts an edition of a longer period keeps whole. Its grade
// whole has them, beside a sample of the rest, so they outlast the minutes that they came from.
const sparedRecords = 2 << 20

// addSpared adds that grade, if there are such records. It comes before the others, being the finest.
func (p *publication) addSpared(ctx context.Context, d *draft, agent string, thinned []*piece) error {
	if p.level == 0 || !slices.ContainsFunc(thinned, (*piece).isAccounted) {
		return nil
	}
	path := p.pathOf(agent, weighted.Flows)
	for i := range path.steps {
		path.steps[i].grade = whole
	}
	found, err := p.fetch(ctx, path)
	if err != nil {
		return err
	}
	spans, room := roomIn(levels[p.level], grades[p.level][0])
	bundles, _ := bundle(found.pieces)
	var tables []*weighted.Table
	for _, b := range bundles {
		table, err := p.tableOf(ctx, b)
		if err != nil {
			return err
		}
		if len(bundles) > 1 {
			table = weighted.ThinSparing(table, blockRecords/4, len(table.Spans), sparedRecords/len(bundles))
		}
		tables = append(tables, table)
	}
	all := weighted.ThinSparing(weighted.Concat(tables...), room, spans, sparedRecords)
	if all.Spared() == 0 {
		return nil
	}
	d.add(blockName{agent: agent, kind: weighted.Flows, grade: whole}, weighted.Encode(all))
	if agent == "" {
		p.label.Edition.Flows = max(p.label.Edition.Flows, uint64(len(all.Records)))
	}
	return nil
}

func (p *piece) isAccounted() bool {
	return slices.ContainsFunc(p.Spans, func(s weighted.Span) bool { return s.Accounted != nil })
}
