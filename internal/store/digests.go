package store

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// The records of a digest. A minute's has more, since a series splits it into epochs.
const minuteRecords, periodRecords = report.MaxRecords, report.MaxRecords / 2

// digestOf arranges a merge of a store's Reports.
func (s *Store) digestOf(view *reconcile.View) *report.Digest {
	view, _ = view.Using(s.names.source) // every view has these sources
	return view.Digest()
}

// computeDigest reads what a plan needs. It is for what has no stored digest.
func (s *Store) computeDigest(ctx context.Context, profile report.Profile, pl *plan) (*report.Digest, error) {
	return s.digests.get(ctx, pl.signature(), func() (*report.Digest, error) {
		view, err := s.view(ctx, profile, pl)
		if err != nil {
			return nil, err
		}
		return s.digestOf(view).Trimmed(periodRecords), nil
	})
}

// storedDigest returns nil, and forgets the record, if it cannot be used.
func (s *Store) storedDigest(ctx context.Context, rec *record) (*report.Digest, error) {
	s.reads.Add(1)
	digest, err := readAs(ctx, s.rollups, rec, report.UnmarshalDigest)
	if err == nil || errors.Is(err, errUnavailable) {
		return digest, err
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	if r := s.index.rollupOf(rec); r != nil && r.digest == rec {
		r.digest, s.index.garbage = nil, append(s.index.garbage, rec)
	}
	return nil, nil
}

// writeDigest stores the digest of the rollup whose merge of all taps has this label. Its own ID is another,
// so that a collector of an earlier release on the same cluster takes it for a leftover, and not for a tap.
func (s *Store) writeDigest(ctx context.Context, of bus.Label, digest *report.Digest) error {
	if of.Length > levels[0] {
		digest = digest.Trimmed(periodRecords)
	}
	data, err := digest.Marshal()
	if err != nil {
		return err
	}
	label := bus.Label{Start: of.Start, Length: of.Length, ID: rand.Uint64(), Rollup: bus.Rollup{DigestOf: of.ID}}
	return bus.Parcel{Label: label, Data: data}.Send(ctx, s.js, s.names.rollupSubject)
}

// timed puts a minute's digest together from those of its epochs, if much of it could otherwise not be
// placed in time. That is so for a flood of one packet, which only its flow's counters size.
func (s *Store) timed(ctx context.Context, profile report.Profile, minute *report.Digest, reports []*record) (*report.Digest, error) {
	const muchOfIt = 0.01
	untimed, epoch := 0.0, uint32(max(1, profile.Epoch/time.Second))
	for i := range minute.Records {
		if r := &minute.Records[i]; r.Last-r.First >= epoch {
			untimed += float64(r.Packets)
		}
	}
	if untimed <= muchOfIt*minute.Packets[0] || len(reports) > maxStepReads || slices.ContainsFunc(reports, func(r *record) bool { return r.Rollup.Through != 0 }) {
		return minute, nil
	}
	sum := &report.Digest{Start: minute.Start, End: minute.End, Key: minute.Key}
	for _, pl := range bySpan(reports, query.Split(0, profile.Epoch)) {
		digest, err := s.computeDigest(ctx, profile, pl)
		if err != nil {
			return nil, err
		} else if digest.End.After(digest.Start) { // else its Reports are damaged
			sum = sum.Plus(digest)
		}
	}
	sum.Since, sum.Until, sum.Packets, sum.Bytes, sum.Notes = minute.Since, minute.Until, minute.Packets, minute.Bytes, minute.Notes
	return sum, nil
}

// bySpan makes a plan of the Reports that start in each aligned span of time.
func bySpan(reports []*record, span time.Duration) (plans []*plan) {
	spans := map[int64][]*record{}
	for _, r := range reports {
		spans[r.Start/int64(span)] = append(spans[r.Start/int64(span)], r)
	}
	for _, at := range slices.Sorted(maps.Keys(spans)) {
		plans = append(plans, &plan{from: at * int64(span), to: (at + 1) * int64(span), taps: spans[at]})
	}
	return plans
}

// catchUpDigests gives a few rollups the digest that they lack, as those of an earlier release do.
func (s *Store) catchUpDigests(ctx context.Context, profile report.Profile, now time.Time) error {
	const atATime, inWriting = 4, time.Minute
	var lacking []*record
	s.lock.Lock()
	for _, periods := range slices.Backward(s.index.periods[:]) {
		for _, p := range periods {
			if r := p.rollup; r != nil && r.digest == nil && now.Sub(r.all.arrived) > inWriting && len(lacking) < atATime {
				lacking = append(lacking, r.all)
			}
		}
	}
	s.lock.Unlock()
	for _, all := range lacking {
		digest, err := s.computeDigest(ctx, profile, &plan{merged: []*record{all}})
		if err == nil {
			err = s.writeDigest(ctx, all.Label, digest)
		}
		if err != nil && !errors.Is(err, errReplan) {
			return err
		}
	}
	return nil
}

// digestLatest keeps the digests of live epochs at hand until their minute is rolled up.
func (s *Store) digestLatest(ctx context.Context, profile report.Profile, now time.Time) error {
	var reports []*record
	due := now.Add(-leeway).UnixNano()
	s.lock.Lock()
	for _, at := range []time.Time{now.Add(-levels[0]), now} {
		if p := s.index.periods[0][at.Truncate(levels[0]).UnixNano()]; p != nil && p.rollup == nil {
			reports = append(reports, p.reports...)
		}
	}
	crowd := len(s.roster.heard) > crowdTaps
	s.lock.Unlock()
	if crowd || len(reports) > maxStepReads {
		return nil
	}
	for _, pl := range bySpan(reports, query.Split(0, profile.Epoch)) {
		if pl.to <= due && len(pl.taps) >= minWorthKeeping {
			if _, err := s.computeDigest(ctx, profile, pl); err != nil && !errors.Is(err, errReplan) {
				return err
			}
		}
	}
	return nil
}

// minWorthKeeping is how many Reports an epoch must have for a query to notice the time that they take.
const minWorthKeeping = 4
