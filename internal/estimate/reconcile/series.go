package reconcile

import (
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Stretch is the traffic of one or more steps of a series.
type Stretch struct {
	Digests []*report.Digest
	// Split, unless 0, makes a step of each such whole number of seconds, by the times of the sampled packets.
	Split time.Duration
	// From and To bound the steps that splitting makes, in Unix nanoseconds.
	From, To int64
	// Gaps is for how long no tap reported. A stretch that has any is not split.
	Gaps time.Duration
}

// SeriesStep is a time that has a value in each series.
type SeriesStep struct {
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
}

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
	Group  string       `json:"group"`
	By     string       `json:"by"`
	Steps  []SeriesStep `json:"steps"`
	Series []Line       `json:"series"`
	Other  Line         `json:"other"`
	Total  Line         `json:"total"`
}

// piece is a digest's part in some steps.
type piece struct {
	*report.Digest
	first int // step
	split int // seconds in each; 0 if it all lies in one
	lead  int // seconds by which the digest begins after a whole step would
	skip  int // steps before the first
	count int
	// belongs is the filter's verdict on each record, and no for one outside the steps.
	belongs []traffic.Truth
}

// plotter adds records up by step.
type plotter struct {
	*traffic.Selection
	grouper *traffic.Grouper
	pieces  []piece
	steps   []SeriesStep
	units   []float64 // of each step
	end     time.Time // of the last
}

// Plot gives the largest groups over time. The stretches are in order.
func Plot(stretches []Stretch, r traffic.Selection) (Series, error) {
	p, kind := &plotter{Selection: &r, steps: []SeriesStep{}}, packet.FiveTuple
	for _, stretch := range stretches {
		p.lay(stretch)
	}
	if len(p.pieces) > 0 {
		kind = p.pieces[0].Key
	}
	var err error
	if p.grouper, err = traffic.NewGrouper(&r, kind); err != nil {
		return Series{}, err
	}
	if err := (&View{Key: kind}).CheckFields(r, ""); err != nil {
		return Series{}, err
	}
	answer := Series{Meta: estimate.Meta{Notes: p.notes()}, Group: r.Group, By: r.By, Steps: p.steps, Series: []Line{}}
	p.clip(&answer.Meta)

	for i := range p.pieces {
		p.sift(&p.pieces[i])
	}
	keys, rivals := p.largest()
	rows, notes := p.sum(keys)
	of := interval.Basis{Seconds: answer.Seconds, By: r.By}
	answer.Total, of.Packets, of.Bytes = p.line(traffic.Named{Name: "total"}, rows[len(keys)+1], r.Filter.IsEmpty(), of)
	answer.Total.Average = of.Rates(of.Packets, of.Bytes)
	answer.Other, _, _ = p.line(traffic.Named{Name: "other"}, rows[len(keys)], false, of)
	thinRows := 0
	for i, key := range keys {
		line, _, _ := p.line(p.grouper.Name(key), rows[i], false, of)
		var all Size
		for _, step := range rows[i] {
			all.Add(step)
		}
		measure := all.By(r.By)
		line.allowLuck(rivals.Judge(measure, all.Samples, 1, measure.Value/max(all.Packets.Value, 1e-9)))
		if answer.Series = append(answer.Series, line); all.Samples < estimate.Thin {
			thinRows++
		}
	}
	answer.Notes = slices.Concat(answer.Notes, notes, estimate.ThinNote(thinRows, len(keys)))
	return answer, nil
}

func (p *plotter) lay(s Stretch) {
	if len(s.Digests) == 0 {
		return
	}
	start, end, unit := s.Digests[0].Start, s.Digests[0].End, 0.0
	for _, d := range s.Digests {
		start, end, unit = slices.MinFunc([]time.Time{start, d.Start}, time.Time.Compare), slices.MaxFunc([]time.Time{end, d.End}, time.Time.Compare), max(unit, d.Unit)
	}
	if s.Split == 0 || s.Gaps > 0 || len(s.Digests) > 1 || end.Sub(start) <= s.Split {
		for _, d := range s.Digests {
			p.pieces = append(p.pieces, piece{Digest: d, first: len(p.steps), count: 1})
		}
		p.steps, p.units = append(p.steps, SeriesStep{start, max(end.Sub(start)-s.Gaps, time.Millisecond).Seconds()}), append(p.units, unit)
		p.end = end
		return
	}
	lead := time.Duration(start.UnixNano() % int64(s.Split)).Truncate(time.Second)
	part := piece{Digest: s.Digests[0], first: len(p.steps), split: int(s.Split / time.Second), lead: int(lead / time.Second)}
	for at, next := start, start.Add(s.Split-lead); at.Before(end) && at.UnixNano() < s.To; at, next = next, next.Add(s.Split) {
		if next.UnixNano() <= s.From {
			part.skip++
		} else {
			p.end = at.Add(min(next.Sub(at), end.Sub(at)))
			p.steps, p.units, part.count = append(p.steps, SeriesStep{at, p.end.Sub(at).Seconds()}), append(p.units, unit), part.count+1
		}
	}
	if part.count > 0 {
		p.pieces = append(p.pieces, part)
	}
}

// notes are the digests' own. Of those that differ only in their numbers, the newest stands for all.
func (p *plotter) notes() []string {
	const most = 8
	notes, said := []string{}, map[string]bool{}
	for _, c := range slices.Backward(p.pieces) {
		for _, note := range c.Notes {
			if gist := strings.Join(strings.FieldsFunc(note, func(c rune) bool { return !unicode.IsLetter(c) }), " "); !said[gist] && len(notes) < most {
				notes, said[gist] = append(notes, note), true
			}
		}
	}
	return notes
}

// clip cuts the first and last step to when measuring began and ended.
func (p *plotter) clip(meta *estimate.Meta) {
	if len(p.steps) == 0 {
		return
	}
	first, last := &p.steps[0], &p.steps[len(p.steps)-1]
	meta.From, meta.To = first.Start, p.end
	const longest = 0.98 // of a step; a rate over the rest would be chance
	if since := time.UnixMicro(p.pieces[0].Since).UTC(); since.After(first.Start) && since.Sub(first.Start).Seconds() < longest*first.Seconds {
		first.Start, first.Seconds = since, first.Seconds-since.Sub(first.Start).Seconds()
	}
	if idle := p.end.Sub(time.UnixMicro(p.pieces[len(p.pieces)-1].Until)).Seconds(); idle > 0 && idle < longest*last.Seconds {
		last.Seconds -= idle
	}
	for _, step := range p.steps {
		meta.Seconds += step.Seconds
	}
}

// stepsOf says from which to which of a piece's steps a record lies. They may be beyond those it has.
func (c *piece) stepsOf(r *report.Record) (from, to int) {
	if c.split == 0 {
		return 0, 0
	}
	return (int(r.First)+c.lead)/c.split - c.skip, (int(r.Last)+c.lead)/c.split - c.skip
}

func (p *plotter) sift(c *piece) {
	c.belongs = make([]traffic.Truth, len(c.Records))
	for i := range c.Records {
		if from, to := c.stepsOf(&c.Records[i]); to >= 0 && from < c.count {
			c.belongs[i] = p.Filter.Of(&c.Records[i], c.Digest)
		}
	}
}

func (p *plotter) each(visit func(c *piece, r *report.Record, belongs traffic.Truth, groups []traffic.GroupKey)) {
	var keys []traffic.GroupKey
	for i := range p.pieces {
		c := &p.pieces[i]
		for j, belongs := range c.belongs {
			if belongs != traffic.No {
				keys = p.grouper.GroupsOf(&c.Records[j], c.Digest, keys[:0])
				visit(c, &c.Records[j], belongs, keys)
			}
		}
	}
}

// largest first adds up by hash, so that only the groups that can be among the largest need a table.
// Those sums also stand for the rivals that they were chosen from.
func (p *plotter) largest() ([]traffic.GroupKey, *interval.Contest) {
	const cellCount = 1 << 18
	type cell struct{ value, samples float64 }
	byBytes := p.By == "bytes"
	weight := func(r *report.Record) float64 {
		if byBytes {
			return float64(r.Bytes)
		}
		return float64(r.Packets)
	}
	cells := make([]cell, cellCount)
	var packets, samples float64
	p.each(func(_ *piece, r *report.Record, belongs traffic.Truth, groups []traffic.GroupKey) {
		if belongs != traffic.Yes {
			return
		}
		worth := 1 / max(float64(r.Variance), 1e-9)
		for _, key := range groups {
			c := &cells[key.Hash()%cellCount]
			c.value, c.samples = c.value+weight(r), c.samples+worth
		}
		if r.Variance > 0 {
			packets, samples = packets+float64(r.Packets), samples+worth
		}
	})
	rivals := &interval.Contest{PerSample: packets / max(samples, 1), UpTo: func(float64) float64 { return packets }}
	for _, c := range cells {
		if c.value > 0 {
			rivals.Values, rivals.Samples = append(rivals.Values, c.value), append(rivals.Samples, c.samples)
		}
	}
	if slices.Sort(rivals.Values); len(rivals.Values) == 0 {
		return nil, rivals
	}
	least, scores := rivals.Values[max(0, len(rivals.Values)-8*p.Top-4096)], map[traffic.GroupKey]float64{}
	p.each(func(_ *piece, r *report.Record, belongs traffic.Truth, groups []traffic.GroupKey) {
		for _, key := range groups {
			if belongs == traffic.Yes && cells[key.Hash()%cellCount].value >= least {
				scores[key] += weight(r)
			}
		}
	})
	return highest(scores, p.Top), rivals
}

// allowLuck lowers only the bounds, so that the lines still add up to the total.
func (l *Line) allowLuck(fair interval.Fairness) {
	lower := func(e *interval.Estimate) { e.Low = min(e.Low, e.Times(fair.Low).Value) }
	for i := range l.BitsPerSecond {
		lower(&l.BitsPerSecond[i])
		lower(&l.PacketsPerSecond[i])
	}
	for _, e := range []*interval.Estimate{&l.Average.BitsPerSecond, &l.Average.PacketsPerSecond, &l.Average.Share} {
		lower(e)
	}
}

// sum gives the steps of each group, then those of the others, then those of all.
func (p *plotter) sum(keys []traffic.GroupKey) (rows [][]Size, notes []string) {
	rowOf, mayBeIn := make(map[traffic.GroupKey]int, len(keys)), map[traffic.GroupKey][]int{}
	for i := range len(keys) + 2 {
		if rows = append(rows, make([]Size, len(p.steps))); i < len(keys) {
			rowOf[keys[i]] = i
			for _, blurred := range p.grouper.Blurs(keys[i]) {
				mayBeIn[blurred] = append(mayBeIn[blurred], i)
			}
		}
	}
	var undecided, all float64
	overlap := false
	p.each(func(c *piece, r *report.Record, belongs traffic.Truth, groups []traffic.GroupKey) {
		from, to := c.stepsOf(r)
		add := func(row int, belongs traffic.Truth, surely bool) {
			spread := *r
			if to > from || !surely { // it may all have been in any of those steps, or in none
				spread.Below, spread.Above = 1, (1+r.Above)*float32(to-from+1)-1
			}
			for step := max(from, 0); step <= min(to, c.count-1); step++ {
				rows[row][c.first+step].addRecord(&spread, 1/float64(to-from+1), belongs)
			}
		}
		listed, blurred := false, false
		for _, key := range groups {
			if row, known := rowOf[key]; known {
				add(row, belongs, true)
				listed = true
			}
			for _, row := range mayBeIn[key] {
				add(row, traffic.Unknown, true)
				blurred = true
			}
		}
		if add(len(keys)+1, belongs, true); !listed {
			add(len(keys), belongs, !blurred)
		}
		if overlap = overlap || len(groups) > 1; belongs == traffic.Unknown {
			undecided += float64(r.Packets)
		}
	})
	for _, c := range p.pieces {
		all += c.Packets[0]
	}
	if notes = undecidedNote(undecided, all); overlap {
		notes = append(notes, overlapNote)
	}
	return rows, notes
}

// line takes the digests' own totals, which are better, where it is of all their traffic.
func (p *plotter) line(named traffic.Named, steps []Size, isAll bool, of interval.Basis) (line Line, packets, bytes interval.Estimate) {
	totals, split := make([][2]interval.Estimate, len(steps)), make([]bool, len(steps))
	for _, c := range p.pieces {
		for step := range c.count {
			split[c.first+step] = c.split != 0
		}
		for i, total := range [...][3]float64{c.Packets, c.Bytes} {
			totals[c.first][i] = totals[c.first][i].Plus(interval.Estimate{Value: total[0], Low: total[1], High: total[2]})
		}
	}
	line = Line{Named: named, BitsPerSecond: []interval.Estimate{}, PacketsPerSecond: []interval.Estimate{}}
	var sum Size
	var known [2]interval.Estimate
	for i, s := range steps {
		if isAll && !split[i] {
			known = [2]interval.Estimate{known[0].Plus(totals[i][0]), known[1].Plus(totals[i][1])}
		} else {
			sum.Add(s)
			s = s.AllowUnseen(p.units[i])
			totals[i] = [2]interval.Estimate{s.Packets.Estimate(), s.Bytes.Estimate()}
		}
		line.PacketsPerSecond = append(line.PacketsPerSecond, totals[i][0].Times(1/p.steps[i].Seconds))
		line.BitsPerSecond = append(line.BitsPerSecond, totals[i][1].Times(8/p.steps[i].Seconds))
	}
	if !isAll && len(steps) > 0 {
		sum = sum.AllowUnseen(slices.Max(p.units))
	}
	packets, bytes = known[0].Plus(sum.Packets.Estimate()), known[1].Plus(sum.Bytes.Estimate())
	line.Average = of.Rates(packets, bytes)
	return line, packets, bytes
}
