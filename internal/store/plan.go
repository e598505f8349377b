package store

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// plan is the fewest records that hold the Reports of a scope, each once.
type plan struct {
	from, to int64 // the epochs that start in this range
	agent    string
	// lead is how much earlier an epoch that reaches into the range can start, in a store that has several lengths.
	lead int64
	// length, unless 0, takes only the Reports whose epoch is so long.
	length time.Duration
	// mayRepeat is for late Reports in a store of several profiles, where ids do not show a capture that is replayed again.
	mayRepeat bool
	// byTap asks for each tap's own records, even where one record has them all.
	byTap bool
	// epochLimit, unless 0, asks for single epochs wherever they are kept, and gives up beyond so many.
	epochLimit int
	// mergedOnly leaves out whatever is not yet in a merge of all taps.
	mergedOnly bool

	taps     []*record // of one tap each
	merged   []*record // of all taps each
	damaged  uint64    // Reports that its rollups could not take in
	widened  bool      // it reaches beyond the range, because finer records have expired
	unrolled int       // Reports that mergedOnly has left out
}

func (s *Store) newPlan(profile report.Profile, scope query.Scope) *plan {
	pl := &plan{to: scope.To, agent: scope.Agent, length: scope.Epoch}
	pl.from, pl.lead = s.startOf(scope.From, profile.Epoch)
	return pl
}

// The most Reports that are read for their windows: unasked, and when the source is named.
const autoWindowReports, maxWindowReports = 64, 4096

// planView takes single epochs if their windows are wanted, or are there and cheap to have.
func (s *Store) planView(profile report.Profile, scope query.Scope) (*plan, error) {
	x := &s.index
	pl := s.newPlan(profile, scope)
	if pl.epochLimit = autoWindowReports; scope.Windows {
		pl.epochLimit = maxWindowReports
	}
	switch fits := len(pl.fill(x).taps) <= pl.epochLimit; {
	case fits && slices.ContainsFunc(pl.taps, func(r *record) bool { return r.Windows > 0 }):
		return pl, nil
	case !fits && scope.Windows:
		return nil, &query.ParameterError{Name: "source", Problem: fmt.Sprintf("LSS and Jellyfish are read an epoch at a time, and the range has over %d Reports; shorten it, or name an agent", maxWindowReports)}
	}
	pl = s.newPlan(profile, scope).fill(x)
	if pl.to-pl.from >= int64(levels[0]) && pl.crowded() {
		return cmp.Or(pl.byMinutes(x), pl), nil
	}
	return pl, nil
}

func (pl *plan) fill(x *index) *plan {
	for _, p := range sortedPeriods(x.periods[topLevel]) {
		pl.visit(p)
	}
	return pl
}

func (pl *plan) visit(p *period) {
	inside := pl.from <= p.start && p.end() <= pl.to
	switch {
	case p.end() <= pl.from-pl.lead || p.start >= pl.to || pl.epochLimit > 0 && len(pl.taps) > pl.epochLimit:
	case p.rollup != nil && max(p.end(), int64(p.rollup.all.Rollup.Last)) > pl.from && (inside && pl.epochLimit == 0 || !p.divisible()):
		pl.widened = pl.widened || !inside && (int64(p.rollup.all.Rollup.First) < pl.from || int64(p.rollup.all.Rollup.Last) > pl.to)
		pl.damaged += p.rollup.all.Rollup.Damaged
		late := p.late()
		if len(late) > 0 && !pl.mergedOnly || pl.byTap || pl.agent != "" {
			pl.add(p.rollup.taps)
		} else {
			pl.merged = append(append(pl.merged, p.rollup.all), p.rollup.further...)
		}
		pl.add(late)
	default:
		reports := slices.DeleteFunc(slices.Clone(p.reports), func(r *record) bool { return pl.length != 0 && r.Length != pl.length })
		pl.add(overlapping(reports, pl.from, pl.to))
		for _, child := range p.sortedChildren() {
			pl.visit(child)
		}
	}
}

func (pl *plan) add(records []*record) {
	if pl.mergedOnly {
		pl.unrolled += len(records)
		return
	}
	for _, r := range records {
		if pl.agent == "" || r.Agent == pl.agent {
			pl.taps = append(pl.taps, r)
		}
	}
}

// byTapName returns each tap's records, with the taps in order.
func (pl *plan) byTapName() (groups [][]*record) {
	records := slices.Clone(pl.taps)
	slices.SortStableFunc(records, func(a, b *record) int { return a.tap().compare(b.tap()) })
	for i, r := range records {
		if i == 0 || r.tap() != records[i-1].tap() {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], r)
	}
	return groups
}

// signature is the same for plans that give the same answer.
func (pl *plan) signature() string {
	digest := fnv.New128a()
	for _, r := range slices.Concat(pl.taps, pl.merged) {
		_ = binary.Write(digest, binary.BigEndian, [2]uint64{r.last, r.Rollup.Through}) // a hash never fails
	}
	return string(digest.Sum(nil)) + fmt.Sprint(pl.widened, pl.epochLimit > 0, pl.mergedOnly, pl.unrolled)
}

// extent is the start of the plan's first epoch and the end of its last.
func (pl *plan) extent() (first, last int64) {
	first = math.MaxInt64
	for _, r := range slices.Concat(pl.taps, pl.merged) {
		from, to := r.extent()
		first, last = min(first, from), max(last, to)
	}
	return first, last
}
