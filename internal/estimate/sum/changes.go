package sum

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Change is how a flow or group differs between two ranges, in packets or bytes.
type Change struct {
	traffic.FlowKey
	traffic.Named
	Before interval.Estimate `json:"before"`
	After  interval.Estimate `json:"after"`
	// Change is After, less what the earlier rate comes to in as long a time.
	Change interval.Estimate `json:"change"`

	BeforePerSecond interval.Estimate `json:"before_per_second"`
	AfterPerSecond  interval.Estimate `json:"after_per_second"`
	ChangePerSecond interval.Estimate `json:"change_per_second"`
}

// Changes is the answer of the query changes. From, To and Seconds are those of the later range.
type Changes struct {
	estimate.Meta
	BaseFrom    time.Time `json:"base_from,omitzero"`
	BaseTo      time.Time `json:"base_to,omitzero"`
	BaseSeconds float64   `json:"base_seconds"`
	Group       string    `json:"group"`
	By          string    `json:"by"`
	Changes     []Change  `json:"changes"`
}

// comparison is two ranges' groups.
type comparison struct {
	before, after *grouped
	keys          []traffic.GroupKey // of either
	stretch       float64            // how much longer the later range is
}

// ChangesSince lists the groups whose rates differ most from those of an earlier range.
func (t *Traffic) ChangesSince(base *Traffic, r traffic.Selection) (answer Changes, err error) {
	var c comparison
	if c.after, err = t.group(&r, r.Top); err != nil {
		return answer, err
	}
	if c.before, err = base.group(&r, r.Top); err != nil {
		return answer, err
	}
	earlier := c.before.meta(&c.before.findings, c.before.sharedNotes()...)
	answer = Changes{Meta: c.after.meta(&c.after.findings, c.after.sharedNotes()...), BaseFrom: earlier.From, BaseTo: earlier.To, BaseSeconds: earlier.Seconds, Group: r.Group, By: r.By, Changes: []Change{}}
	for _, note := range earlier.Notes {
		if !slices.Contains(answer.Notes, note) {
			answer.Notes = append(answer.Notes, "in the earlier range, "+note)
		}
	}
	if earlier.NoData || answer.NoData {
		answer.Notes = append(answer.Notes, "nothing can be compared, since one of the ranges has no data")
		return answer, nil
	}
	c.stretch = answer.Seconds / earlier.Seconds
	if err := c.listKeys(); err != nil {
		return answer, err
	}
	rows, unsure := ranked(c.keys, r.Top, c.score), 0
	z := c.chosenZ(rows)
	for _, i := range rows {
		change := c.change(c.keys[i], z)
		answer.Changes = append(answer.Changes, change)
		if change.Change.Low <= 0 && change.Change.High >= 0 {
			unsure++
		}
	}
	if math.Abs(c.stretch-1) > 0.1 {
		answer.Notes = append(answer.Notes, fmt.Sprintf("the ranges differ in length (%.6g s, then %.6g s), so their rates are compared", earlier.Seconds, answer.Seconds))
	}
	if unsure > 0 {
		answer.Notes = append(answer.Notes, fmt.Sprintf("the sample is too thin for %d of %d rows: their change may be chance", unsure, len(rows)))
	}
	return answer, nil
}

// listKeys adds up again, where one range's table has left out groups that are large in the other.
func (c *comparison) listKeys() (err error) {
	var either table
	for _, g := range []*grouped{c.before, c.after} {
		for i := range g.keys {
			either.place(&g.keys[i], g.keys[i].Hash())
		}
	}
	c.keys = either.keys
	for _, g := range []*grouped{c.before, c.after} {
		if g.floor > 0 && err == nil {
			g.table, err = g.sumOnly(g.newGrouping, func(key *traffic.GroupKey, hash uint64) bool {
				_, index := either.find(key, hash)
				return index >= 0
			})
		}
	}
	return err
}

func (c *comparison) amounts(i int) (before, after amount) {
	if cell := c.before.get(c.keys[i]); cell != nil {
		before = *cell.by(c.before.By)
	}
	if cell := c.after.get(c.keys[i]); cell != nil {
		after = *cell.by(c.after.By)
	}
	return before, after
}

func (c *comparison) score(i int) float64 {
	before, after := c.amounts(i)
	return math.Abs(after.value - c.stretch*before.value)
}

// chosenZ is how many standard deviations the listed rows' intervals must reach, given how many other
// rows chance could have put in their place (Benjamini and Yekutieli).
func (c *comparison) chosenZ(rows []int) float64 {
	if len(rows) == 0 {
		return interval.Z95
	}
	rivals, lowest := 0.0, c.score(rows[len(rows)-1])
	for i := range c.keys {
		before, after := c.amounts(i)
		variance := c.stretch*c.stretch*(before.variance+before.thinning) + after.variance + after.thinning
		if c.score(i)+interval.BeyondChance*math.Sqrt(variance) >= lowest {
			rivals++
		}
	}
	return max(interval.Z95, math.Sqrt2*math.Erfcinv(math.Erfc(interval.Z95/math.Sqrt2)*float64(len(rows))/rivals))
}

func (c *comparison) change(key traffic.GroupKey, z float64) Change {
	namer := c.after.grouper
	if c.after.get(key) == nil {
		namer = c.before.grouper
	}
	row := Change{FlowKey: namer.Kept.Name(key.Key), Named: namer.Name(key, c.periods()...)}
	was, then := c.before.side(key)
	is, now := c.after.side(key)
	row.Before, row.After = then, now

	// Chance adds up as a square, and other doubts in full. Only the side towards no change was chosen by luck.
	reach := func(a, b, doubtA, doubtB, z float64) float64 {
		chanceA, chanceB := max(0, a-doubtA), c.stretch*max(0, b-doubtB)
		return max(math.Hypot(chanceA, chanceB), z*math.Sqrt(is.variance+c.stretch*c.stretch*was.variance)) + doubtA + c.stretch*doubtB
	}
	difference, zBelow, zAbove := math.Round(is.value-c.stretch*was.value), z, 0.0
	if difference < 0 {
		zBelow, zAbove = 0, z
	}
	below := reach(now.Value-now.Low, then.High-then.Value, is.below, was.above, zBelow)
	above := reach(now.High-now.Value, then.Value-then.Low, is.above, was.below, zAbove)
	row.Change = interval.Whole(difference, difference-below, difference+above)
	row.Change = row.Change.Within(math.Floor(now.Low-c.stretch*then.High), math.Ceil(now.High-c.stretch*then.Low))
	seconds := c.after.all.Seconds()
	row.BeforePerSecond, row.AfterPerSecond, row.ChangePerSecond = then.Times(c.stretch/seconds), now.Times(1/seconds), row.Change.Times(1/seconds)
	return row
}

func (g *grouped) side(key traffic.GroupKey) (amount, interval.Estimate) {
	c, a := g.row(key)
	packets, bytes := c.estimates(a)
	if g.By == "bytes" {
		return c.bytes, bytes
	}
	return c.packets, packets
}

// Start is when the first epoch of a selection's records began, in Unix nanoseconds, or the end of time if there is none.
func (t *Traffic) Start(r traffic.Selection) (int64, error) {
	q, err := t.read(&r, r.Group)
	if err != nil || q.all.End == 0 {
		return math.MaxInt64, err
	}
	return q.all.Start, nil
}
