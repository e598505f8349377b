package sum

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

// period is the time whose names label the rows.
func (q *reading) period() traffic.Period { return traffic.PeriodOf(&q.all) }

func (c *comparison) periods() []traffic.Period {
	periods := []traffic.Period{c.before.period(), c.after.period()}
	slices.SortFunc(periods, func(a, b traffic.Period) int { return cmp.Compare(a.From, b.From) })
	return periods
}

const changeOfName = "an address changed its name within the time of one record"

// whyUndecided says why the filter's verdict on some records is unknown.
func (q *reading) whyUndecided() string {
	const lackOfDetails = "a part of the filter is unknown, as from a switch, an older agent or a repeated packet"
	switch {
	case !q.Filter.DependsOnTime():
		return lackOfDetails
	case q.Filter.Expression.NeedsPackets():
		return lackOfDetails + ", or " + changeOfName
	}
	return changeOfName
}

// sharedNotes explain the rows that several names share.
func (g *grouped) sharedNotes() []string {
	if !g.grouper.MetChangeOfName() {
		return nil
	}
	note := changeOfName + `, so that traffic is in a row such as "A or B", and in the upper bounds of A and of B`
	if g.floor > 0 {
		note += "; the groups are too many to keep the small ones among those rows, so filter by a name to get its full bound"
	}
	return []string{note}
}
