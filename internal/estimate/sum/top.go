package sum

import (
	"fmt"
	"net/netip"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Flow is a flow or a group with its size.
type Flow struct {
	traffic.FlowKey
	Packets interval.Estimate `json:"packets"`
	Bytes   interval.Estimate `json:"bytes"`
	Source  string            `json:"source"`
	traffic.Named
	interval.Rates
}

// Top is the answer of the query top.
type Top struct {
	estimate.Meta
	Group string `json:"group"`
	Top   []Flow `json:"top"`
	// Total is what the rows are shares of.
	Total Total `json:"-"`
	// Groups is how many have a record, if that is known, and otherwise fewer.
	Groups interval.Estimate `json:"-"`
}

// grouped is a reading with the sums of its selection's grouping.
type grouped struct {
	*reading
	groups
	grouper *traffic.Grouper
	shared  *traffic.Shared
	rivals  *interval.Contest
}

func (t *Traffic) group(r *traffic.Selection, rows int) (g *grouped, err error) {
	g = new(grouped)
	if g.reading, err = t.read(r, r.Group); err != nil {
		return nil, err
	}
	if g.grouper, err = traffic.NewGrouper(r, g.set.Key); err != nil {
		return nil, err
	}
	if g.groups, err = g.sumGroups(g.newGrouping, rows, 0); err != nil {
		return nil, err
	}
	g.shared = g.grouper.Shared(g.keys)
	g.rivals = g.contest(r.By, nil)
	return g, nil
}

func (g *grouped) newGrouping() grouping { return g.grouper.Fork().GroupsOf }

func (g *grouped) largest() []int {
	return ranked(g.keys, g.Selection.Top, func(i int) float64 { return g.cells[i].by(g.By).value })
}

// row is a group's cell, which allows for the packets of which it is not known whether they belong.
func (g *grouped) row(key traffic.GroupKey) (c cell, a allowance) {
	if own := g.get(key); own != nil {
		c = *own
	}
	for _, blurred := range g.shared.Blurs(key) {
		if other := g.get(blurred); other != nil {
			c.allowAllOf(other)
		}
	}
	a = g.allowance(&g.all)
	a.luck = c.luck(a, g.rivals, g.By)
	a.complete = a.complete || g.hasAccountedEnd(g.grouper.Kept, &key.Key) || g.grouper.OfFlows() && g.isComplete(&c, key.Key)
	return c, a
}

// hasAccountedEnd is for a group with the address of a host whose flows are all on record.
func (q *reading) hasAccountedEnd(kept traffic.Fields, key *packet.Key) bool {
	has := func(addr netip.Addr, end record.End) bool {
		return q.all.Accounted.Has(netip.PrefixFrom(addr, addr.BitLen()), end)
	}
	return kept.Covers(traffic.SrcField) && has(key.Src.IP(), record.Src) || kept.Covers(traffic.DstField) && has(key.Dst.IP(), record.Dst)
}

// isComplete is for the cell of one flow.
func (q *reading) isComplete(c *cell, key packet.Key) bool {
	if q.want.Kind != record.Flows || q.set.Thinned || q.Detailed || c.evidence&record.Counted == 0 {
		return false
	}
	return len(q.set.Spans) == 1 || q.all.Uncounted == 0 || q.Holds != nil && q.Holds(key)
}

// Top lists the largest flows or groups.
func (t *Traffic) Top(r traffic.Selection) (Top, error) {
	g, err := t.group(&r, r.Top)
	if err != nil {
		return Top{}, err
	}
	answer, of, thinRows := Top{Group: r.Group, Top: []Flow{}}, g.basis(&g.total), 0
	if r.Group == "flow" && g.set.Key != packet.FiveTuple {
		answer.Group = g.set.Key.String()
	}
	rows := g.largest()
	for _, i := range rows {
		c, a := g.row(g.keys[i])
		answer.Top = append(answer.Top, g.flow(g.grouper, g.keys[i], &c, a, of))
		if c.isThin() {
			thinRows++
		}
	}
	answer.Meta = g.meta(&g.findings, append(g.listNotes(rows), estimate.ThinNote(thinRows, len(rows))...)...)
	answer.Total = Total{Meta: answer.Meta, Basis: of, Span: g.all}
	answer.Groups = g.count(of.Packets)
	return answer, nil
}

func (g *grouped) count(packets interval.Estimate) interval.Estimate {
	groups := 0.0
	for i := range g.cells {
		if g.cells[i].packets.value > 0 {
			groups++
		}
	}
	if g.floor == 0 && g.all.Uncounted == 0 && g.undecided == 0 {
		return interval.Exactly(groups)
	}
	return interval.Whole(groups, groups, packets.High)
}

func (g *grouped) listNotes(rows []int) (notes []string) {
	notes = g.sharedNotes()
	if g.floor > 0 && g.Selection.Top > 0 && (len(rows) < g.Selection.Top || g.cells[rows[len(rows)-1]].by(g.By).value < g.floor) {
		notes = append(notes, fmt.Sprintf("the groups are too many to rank them all, so some of up to %.0f %s may be missing", g.floor, g.By))
	}
	if needs := g.Filter.Needs(); g.want.Kind == record.Packets && !g.Filter.IsEmpty() && !needs.Details && (!needs.Taps || g.OneTap) && g.total.packets.sampled > 0 {
		notes = append(notes, "only the packet sample knows these groups, so they add up to the filter's total only within their intervals")
	}
	return notes
}

func (q *reading) flow(g *traffic.Grouper, key traffic.GroupKey, c *cell, a allowance, of interval.Basis) Flow {
	f := Flow{FlowKey: g.Kept.Name(key.Key), Named: g.Name(key, q.period())}
	f.Packets, f.Bytes = c.estimates(a)
	if a.End == 0 {
		f.Packets, f.Bytes = interval.Unknown, interval.Unknown
	}
	f.Source, f.Rates = q.sourceOf(c, f.Packets), of.Rates(f.Packets, f.Bytes)
	return f
}

// Flow sizes the one flow that the filter names.
func (t *Traffic) Flow(r traffic.Selection) (Flow, estimate.Meta, error) {
	r.Group, r.By = "flow", "packets"
	q, err := t.read(&r, r.Group)
	if err != nil {
		return Flow{}, estimate.Meta{}, err
	}
	key, err := r.Filter.FlowKey(q.set.Key)
	if err != nil {
		return Flow{}, estimate.Meta{}, err
	}
	grouper, _ := traffic.NewGrouper(&r, q.set.Key) // every key has flows
	found, err := q.scan(nil, func() visitor { return func(*record.Record, traffic.Truth, []traffic.GroupKey) {} })
	c, a := &found.total, q.allowance(&q.all)
	a.complete = q.hasAccountedEnd(grouper.Kept, &key) || q.isComplete(c, key)
	var notes []string
	if c.isThin() {
		a.luck = 1 // it may have been named because a top list had it
		notes = append(notes, fmt.Sprintf("the sample is too thin: it has fewer than %d of this flow's packets, and agents that saw it may be missing", interval.Thin))
	}
	of := interval.Basis{Seconds: q.all.Seconds(), By: r.By}
	of.Packets, of.Bytes = Whole(&q.all)
	flow, meta := q.flow(grouper, traffic.GroupKey{Key: key}, c, a, of), q.meta(&found, notes...)
	meta.Source = flow.Source
	return flow, meta, err
}
