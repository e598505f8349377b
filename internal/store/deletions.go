package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"
)

// deletions are what retention has deleted since that was last logged.
type deletions struct {
	total uint64 // since the start

	detail, records, history deleted
	logged                   time.Time
}

type deleted struct {
	bytes    int
	from, to int64
	early    bool // to keep to the size
}

func (d *deletions) add(c candidate) {
	kind, r := &d.detail, c.report
	if c.thins != nil {
		kind, r = &d.records, c.thins.edition
	} else if r == nil {
		r = c.period.rollup.all
	}
	if c.period != nil && c.period.level == topLevel {
		kind = &d.history
	}
	from, to := r.extent()
	if kind.bytes == 0 || from < kind.from {
		kind.from = from
	}
	kind.bytes, kind.to, kind.early, d.total = kind.bytes+c.size, max(kind.to, to), kind.early || c.spent < 1, d.total+uint64(c.size)
}

// logDeletions tells of history at once. Finer records go all the time, so they are summed up.
func (s *Store) logDeletions(now time.Time) {
	const pause = 10 * time.Minute
	s.lock.Lock()
	defer s.lock.Unlock()
	tell := func(what *deleted, level slog.Level, message string) {
		limit := map[bool]string{false: "age", true: "size"}[what.early]
		s.log.Log(context.Background(), level, message, "stream", s.names.reportStream, "limit", limit, "bytes", what.bytes, "from", time.Unix(0, what.from).UTC(), "to", time.Unix(0, what.to).UTC())
		*what = deleted{}
	}
	if d := &s.deleted; d.detail.bytes+d.records.bytes > 0 && now.Sub(d.logged) > pause {
		d.logged = now
		if d.detail.bytes > 0 {
			tell(&d.detail, slog.LevelInfo, "deleted finer records; rollups stand in for them")
		}
		if d.records.bytes > 0 {
			tell(&d.records, slog.LevelInfo, "thinned old records; a sample stands in for them")
		}
	}
	if s.deleted.history.bytes > 0 {
		tell(&s.deleted.history, slog.LevelWarn, "deleted history")
	}
}

// ErrDrastic is wrapped by the error for limits that would delete most of a store.
var ErrDrastic = errors.New("would delete most of the store")

// AcceptLimits refuses, unless forced, limits that are lower than the store's last and would delete most of
// it. Ages count back from its newest Report here, so that a collector that has been down for long still starts.
func (s *Store) AcceptLimits(ctx context.Context, force bool) error {
	key, last := s.names.profileKey+"-limits", Retention{Age: 1 << 62, Bytes: 1 << 62}
	if entry, err := s.settings.Get(ctx, key); err == nil {
		_ = json.Unmarshal(entry.Value(), &last) // else they are unknown
	}
	if !force && (s.retention.Bytes < last.Bytes || s.retention.Age < last.Age) {
		bytes, _, err := s.sync(ctx)
		if err != nil {
			return err
		}
		if s.retention.Bytes < last.Bytes && bytes/2 > s.retention.Bytes {
			return fmt.Errorf("--retain-size of %d bytes %w, which has %d", s.retention.Bytes, ErrDrastic, bytes)
		}
		if span := s.span(); s.retention.Age < last.Age && span/2 > s.retention.Age {
			return fmt.Errorf("--retain %v %w, which has gathered for %v", s.retention.Age, ErrDrastic, span.Round(time.Second))
		}
	}
	if last != s.retention {
		encoded, _ := json.Marshal(s.retention)  // numbers cannot fail
		_, _ = s.settings.Put(ctx, key, encoded) // on a full disk the next start asks again
	}
	return nil
}

// span is the time from the arrival of the oldest history to that of the newest.
func (s *Store) span() time.Duration {
	s.lock.Lock()
	defer s.lock.Unlock()
	var oldest, newest time.Time
	note := func(arrived time.Time) {
		if oldest.IsZero() || arrived.Before(oldest) {
			oldest = arrived
		}
		if arrived.After(newest) {
			newest = arrived
		}
	}
	for _, periods := range s.index.periods {
		for _, p := range periods {
			note(p.lastArrival)
		}
	}
	if len(s.index.arrived) > 0 {
		note(s.index.arrived[0].arrived)
	}
	return newest.Sub(oldest)
}
