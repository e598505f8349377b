package store

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
)

// Agents may differ in the length of their epochs. Reports that overlap in time may have the same packets, so they
// are reconciled together, as one longer epoch. That ends with the minute, which is the shortest period that is stored.

// epochs lists the lengths that the store has history of.
func (s *Store) epochs() (lengths []time.Duration) {
	known := s.profiles.Load()
	if known == nil {
		return nil
	}
	for _, a := range known.list {
		lengths = append(lengths, a.Profile.Epoch)
	}
	slices.Sort(lengths)
	return slices.Compact(lengths)
}

func (s *Store) mixesEpochs() bool { return len(s.epochs()) > 1 }

// commonEpoch is the shortest time that all lengths divide if that divides a minute, and otherwise the longest.
func commonEpoch(lengths []time.Duration) time.Duration {
	longest := slices.Max(lengths)
	for common := longest; common <= levels[0]; common += longest {
		if levels[0]%common == 0 && !slices.ContainsFunc(lengths, func(length time.Duration) bool { return common%length != 0 }) {
			return common
		}
	}
	return longest
}

// liveEpoch is the common epoch of the agents that report now. It passes over one that would hold the others up for long.
func (s *Store) liveEpoch(otherwise time.Duration) time.Duration {
	s.lock.Lock()
	defer s.lock.Unlock()
	var live []time.Duration
	for _, length := range s.epochs() {
		if time.Since(s.index.lengths[length]) < 2*length+inFlight && (live == nil || length <= levels[0]) {
			live = append(live, length)
		}
	}
	if live == nil {
		return otherwise
	}
	return commonEpoch(live)
}

// startOf is where a range begins, and how much earlier an epoch that reaches into it can start.
func (s *Store) startOf(from int64, epoch time.Duration) (start, lead int64) {
	if !s.mixesEpochs() {
		return from - from%int64(epoch), 0
	}
	for _, length := range s.epochs() {
		lead = max(lead, from%int64(length))
	}
	return from, lead
}

// endOf is where a range ends.
func (s *Store) endOf(to int64, epoch time.Duration) int64 {
	if s.mixesEpochs() {
		return to
	}
	rest := (int64(epoch) - to%int64(epoch)) % int64(epoch)
	return to + min(rest, math.MaxInt64-to)
}

// longestSpan is the most that one epoch's records can cover.
func (s *Store) longestSpan(epoch time.Duration) time.Duration {
	if !s.mixesEpochs() {
		return epoch
	}
	common := commonEpoch(s.epochs())
	if slices.ContainsFunc(s.epochs(), func(length time.Duration) bool { return common%length != 0 || levels[0]%length != 0 }) {
		return common + levels[0]
	}
	return common
}

func (r *record) end() int64 { return r.Start + int64(r.Length) }

func sameLength(reports []*record) bool {
	return !slices.ContainsFunc(reports, func(r *record) bool { return r.Length != reports[0].Length })
}

// byEpoch makes a plan of each epoch's Reports, in the order of their arrival.
func byEpoch(reports []*record) (plans []*plan) {
	reports = slices.Clone(reports)
	slices.SortFunc(reports, func(a, b *record) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.last, b.last)) })
	const minute = int64(time.Minute)
	var pl *plan
	var end int64
	var isMixed bool
	for _, r := range reports {
		joins := pl != nil && (r.Start < pl.to || r.Start < end && r.Start/minute == pl.from/minute && (isMixed || r.Length != pl.taps[0].Length))
		if !joins {
			pl, end, isMixed = &plan{from: r.Start}, 0, false
			plans = append(plans, pl)
		}
		pl.taps = append(pl.taps, r)
		pl.to = r.Start + 1
		end = max(end, r.end())
		isMixed = isMixed || r.Length != pl.taps[0].Length
	}
	for _, pl := range plans {
		slices.SortFunc(pl.taps, func(a, b *record) int { return cmp.Compare(a.last, b.last) })
	}
	return plans
}

// overlapping takes the Reports of the epochs that overlap a range. It may change the list.
func overlapping(reports []*record, from, to int64) []*record {
	if sameLength(reports) {
		return slices.DeleteFunc(reports, func(r *record) bool { return r.end() <= from || r.Start >= to })
	}
	var taken []*record
	for _, epoch := range byEpoch(reports) {
		first, last := epoch.extent()
		if first < to && last > from {
			taken = append(taken, epoch.taps...)
		}
	}
	return taken
}

// epochOf is the longest in a Report or a rollup.
func (s *Store) epochOf(r *record) time.Duration {
	known := s.profiles.Load()
	switch {
	case r.Rollup.Epoch != 0:
		return time.Duration(r.Rollup.Epoch)
	case r.Rollup.Through == 0 || known == nil:
		return r.Length
	}
	return known.first.Epoch
}

// lastEpochOf is the length of the last epoch in one tap's Report or rollup.
func (s *Store) lastEpochOf(r *record) time.Duration {
	if r.Rollup.Covered != 0 {
		profile, found := s.profiles.Load().numbered(r.profileNumber())
		if found {
			return profile.Epoch
		}
	}
	return s.epochOf(r)
}

// longestEpoch also reports whether the records have epochs of several lengths.
func (s *Store) longestEpoch(records []*record) (longest time.Duration, isMixed bool) {
	for _, r := range records {
		if r.Rollup.Further == 0 {
			isMixed = isMixed || r.Rollup.Covered != 0 || longest != 0 && s.epochOf(r) != longest
			longest = max(longest, s.epochOf(r))
		}
	}
	return longest, isMixed
}

// labelEpochs tells a rollup's label of the epochs in its records.
func (s *Store) labelEpochs(label *bus.Rollup, records []*record) {
	longest, isMixed := s.longestEpoch(records)
	label.Epoch = uint64(longest)
	if isMixed {
		label.Covered = uint64(s.covered(records))
	}
}

// covered is the time for which the records have some Report.
func (s *Store) covered(records []*record) (sum time.Duration) {
	rollups := map[[2]int64]time.Duration{} // by period
	var reports []*record
	for _, r := range records {
		if r.Rollup.Through == 0 {
			reports = append(reports, r)
			continue
		}
		first, last := r.extent()
		length := time.Duration(last - first)
		switch {
		case r.Rollup.Further != 0:
			continue
		case r.Rollup.Covered != 0:
			length = time.Duration(r.Rollup.Covered)
		case r.Rollup.Epochs > 0: // an earlier release's merge of all taps does not say
			length = min(length, time.Duration(r.Rollup.Epochs)*s.epochOf(r))
		}
		period := [2]int64{r.Start, int64(r.Length)}
		rollups[period] = max(rollups[period], length)
	}
	for _, length := range rollups {
		sum += length
	}
	slices.SortFunc(reports, func(a, b *record) int { return cmp.Compare(a.Start, b.Start) })
	var end int64
	for _, r := range reports {
		sum += time.Duration(max(0, r.end()-max(end, r.Start)))
		end = max(end, r.end())
	}
	return sum
}

// gaps is the time within a plan's extent for which no tap has a Report. A capture has none: it was idle then.
func (s *Store) gaps(pl *plan) time.Duration {
	records := slices.Concat(pl.taps, pl.merged)
	if slices.ContainsFunc(records, func(r *record) bool { return r.Gapless != 0 }) {
		return 0
	}
	first, last := pl.extent()
	return max(0, time.Duration(max(first, last)-first)-s.covered(records))
}
