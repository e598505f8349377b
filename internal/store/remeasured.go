package store

import (
	"slices"

	"github.com/sketchtap/sketchtap/report"
)

// replays is what one tap has measured of recordings. A capture that is replayed again is known by its Reports' ids,
// but with another profile it gets other ids, and then only its times show it.
type replays []replay

type replay struct {
	profile     report.Profile
	first, last int64
}

// isRepeat is for an agent's Report of a time that the tap has measured with another profile. It notes any other.
func (list *replays) isRepeat(rec *record, r *report.Report) bool {
	own := replay{r.Profile, r.Taps[0].First, r.Taps[0].Last}
	if own.first == 0 {
		return false
	}
	isSame := func(old replay) bool {
		return old.profile != own.profile && old.first <= own.last && own.first <= old.last
	}
	if rec.Rollup.Through == 0 && slices.ContainsFunc(*list, isSame) {
		return true
	}
	*list = append(*list, own)
	return false
}
