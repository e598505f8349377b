package reconcile

import (
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
)

// groupSizes sizes the groups of what passes a filter.
func (v *View) groupSizes(r *traffic.Selection, by *traffic.Grouper) (sizes map[traffic.GroupKey]Size, notes []string, err error) {
	if r.NeedsPackets() {
		sizes, notes = v.recordSizes(r, by)
		return sizes, notes, v.needRecords("group")
	}
	sizes, filter := map[traffic.GroupKey]Size{}, &r.Filter
	if by.Kept.Covers(traffic.FieldsOf(v.Key)) {
		for _, e := range v.candidates(filter, r.Top) {
			if !e.Vanished {
				sizes[by.GroupOf(&report.Record{Key: e.Key})] = v.FlowSize(e)
			}
		}
		return sizes, nil, nil
	}
	groups := map[traffic.GroupKey]*group{}
	for i := range v.Evidence {
		if e := &v.Evidence[i]; filter.Matches(&e.Key) {
			key := by.GroupOf(&report.Record{Key: e.Key})
			if groups[key] == nil {
				groups[key] = &group{}
			}
			v.addTo(groups[key], e)
		}
	}
	for key, g := range groups {
		sizes[key] = v.groupSize(g)
	}
	return sizes, nil, nil
}
