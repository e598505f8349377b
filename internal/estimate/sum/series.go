package sum

import (
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Line is one group over time.
type Line struct {
	traffic.Named
	BitsPerSecond    []interval.Estimate `json:"bits_per_second"`
	PacketsPerSecond []interval.Estimate `json:"packets_per_second"`
	Average          interval.Rates      `json:"average"`
}

// Series is the answer of the query series.
type Series struct {
	estimate.Meta
	Group  string          `json:"group"`
	By     string          `json:"by"`
	Steps  []estimate.Step `json:"steps"`
	Series []Line          `json:"series"`
	Other  Line            `json:"other"`
	Total  Line            `json:"total"`
}

// Series gives the largest groups over time, in about so many steps or fewer.
func (t *Traffic) Series(r traffic.Selection, points int) (Series, error) {
	g, err := t.group(&r, r.Top)
	if err != nil {
		return Series{}, err
	}
	ofTotal, err := g.totalReading()
	if err != nil {
		return Series{}, err
	}
	rows, steps := g.largest(), newSteps(g.set.Spans, points)
	if len(ofTotal.set.Spans) < len(g.set.Spans) { // a span cannot be split between steps
		steps = newSteps(ofTotal.set.Spans, points).over(g.set.Spans)
	}
	cells, err := g.sumSteps(rows, steps)
	if err != nil {
		return Series{}, err
	}
	answer, of, thinRows := Series{Group: r.Group, By: r.By, Steps: steps.list(), Series: []Line{}}, g.basis(&g.total), 0
	for row, i := range rows {
		c, a := g.row(g.keys[i])
		answer.Series = append(answer.Series, steps.line(g.grouper.Name(g.keys[i], g.period()), cells[row], &c, a, of))
		if c.isThin() {
			thinRows++
		}
	}
	others := cells[len(rows)]
	answer.Other = steps.line(traffic.Named{Name: "other"}, others, sumOf(others), g.allowance(&g.all), of)
	answer.Total, err = g.totalLine(ofTotal, steps, cells[len(rows)+1])
	answer.Meta = g.meta(&g.findings, append(g.listNotes(rows), estimate.ThinNote(thinRows, len(rows))...)...)
	return answer, err
}

func sumOf(cells []cell) *cell {
	sum := new(cell)
	for i := range cells {
		sum.merge(&cells[i], 1)
	}
	return sum
}

// sumSteps gives the steps of each row, then those of the others, then those of all.
func (g *grouped) sumSteps(rows []int, steps steps) ([][]cell, error) {
	var listed table // its indexes are those of the rows
	mayBeIn := map[traffic.GroupKey][]int{}
	for row, i := range rows {
		listed.place(&g.keys[i], g.keys[i].Hash())
		for _, blurred := range g.shared.Blurs(g.keys[i]) {
			mayBeIn[blurred] = append(mayBeIn[blurred], row)
		}
	}
	var workers [][][]cell
	_, err := g.scan(g.newGrouping, func() visitor {
		cells := make([][]cell, len(rows)+2)
		for row := range cells {
			cells[row] = make([]cell, len(steps.spans))
		}
		workers = append(workers, cells)
		return func(r *record.Record, belongs traffic.Truth, groups []traffic.GroupKey) {
			step, isOther, blurred := steps.of[r.Span], true, false
			for i := range groups {
				if _, row := listed.find(&groups[i], groups[i].Hash()); row >= 0 {
					cells[row][step].add(r, belongs, g.keeps)
					isOther = false
				}
				if len(mayBeIn) > 0 {
					for _, row := range mayBeIn[groups[i]] {
						cells[row][step].add(r, traffic.Unknown, g.keeps)
						blurred = true
					}
				}
			}
			if isOther {
				cells[len(rows)][step].addOther(r, belongs, g.keeps, blurred)
			}
			cells[len(rows)+1][step].add(r, belongs, g.totalKeeps)
		}
	})
	for _, cells := range workers[1:] {
		for row := range cells {
			for step := range cells[row] {
				workers[0][row][step].merge(&cells[row][step], 1)
			}
		}
	}
	return workers[0], err
}

// addOther is for a record that is in no listed row, though if blurred it may belong in one.
func (c *cell) addOther(r *record.Record, belongs traffic.Truth, keeps keeping, blurred bool) {
	c.add(r, belongs, keeps)
	if blurred && belongs == traffic.Yes {
		c.packets.below += r.Packets.Value
		c.bytes.below += r.Bytes.Value
	}
}

// totalReading has other records where only the groups need the packet sample, since the total must not depend on them.
func (g *grouped) totalReading() (*reading, error) {
	if g.Filter.IsEmpty() || g.want.Kind == record.Flows {
		return g.reading, nil
	}
	return g.read(g.Selection, ungrouped)
}

func (g *grouped) totalLine(q *reading, steps steps, cells []cell) (line Line, err error) {
	if q.want.Kind != g.want.Kind {
		steps = steps.over(q.set.Spans)
		all, err := (&grouped{reading: q, grouper: g.grouper}).sumSteps(nil, steps)
		if err != nil {
			return line, err
		}
		cells = all[1]
	}
	line = Line{Named: traffic.Named{Name: "total"}, BitsPerSecond: []interval.Estimate{}, PacketsPerSecond: []interval.Estimate{}}
	for i := range steps.spans {
		packets, bytes := q.totalIn(&steps.spans[i], &cells[i])
		line.add(packets, bytes, steps.spans[i].Seconds())
	}
	of := q.basis(sumOf(cells))
	line.Average = of.Rates(of.Packets, of.Bytes)
	return line, nil
}

func (l *Line) add(packets, bytes interval.Estimate, seconds float64) {
	l.PacketsPerSecond = append(l.PacketsPerSecond, packets.Times(1/seconds))
	l.BitsPerSecond = append(l.BitsPerSecond, bytes.Times(8/seconds))
}

// line takes a row's steps, and its sum over them.
func (s steps) line(named traffic.Named, cells []cell, sum *cell, a allowance, of interval.Basis) Line {
	line := Line{Named: named, BitsPerSecond: []interval.Estimate{}, PacketsPerSecond: []interval.Estimate{}}
	line.Average = of.Rates(sum.estimates(a))
	for i := range cells {
		a.Span = &s.spans[i]
		packets, bytes := cells[i].estimates(a)
		line.add(packets, bytes, a.Seconds())
	}
	return line
}

// Moment is a step with all of its traffic.
type Moment struct {
	estimate.Step
	Span record.Span
}

// Timeline gives about so many steps or fewer. It reads no record.
func (t *Traffic) Timeline(points int) (moments []Moment, meta estimate.Meta, err error) {
	q, err := t.read(new(traffic.Selection), ungrouped)
	if err != nil {
		return nil, meta, err
	}
	for _, span := range newSteps(q.set.Spans, points).spans {
		moments = append(moments, Moment{estimate.Step{Start: time.Unix(0, span.Start).UTC(), Seconds: time.Duration(span.End - span.Start).Seconds()}, span})
	}
	set := *q.set
	set.Thinned = false // totals lose nothing by it
	q.set = &set
	return moments, q.meta(new(findings)), nil
}
