// Package store keeps Reports in JetStream, and merges those of a time range.
package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// Store is a query.Backend.
type Store struct {
	settings jetstream.KeyValue
	profile  atomic.Pointer[report.Profile]
	reports  *shelf

	lock   sync.Mutex
	epochs map[tapEpoch][]*record
}

type tapEpoch struct {
	agent, input string
	start        int64
}

// Open creates the streams if they are new, and starts to index them.
func Open(ctx context.Context, conn *nats.Conn) (*Store, error) {
	js, err := jetstream.New(conn)
	if err != nil {
		return nil, err
	}
	s := &Store{epochs: map[tapEpoch][]*record{}}
	if s.settings, err = js.CreateOrUpdateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: settingsBucket}); err != nil {
		return nil, fmt.Errorf("open the store: %w", err)
	}
	config := jetstream.StreamConfig{Name: bus.ReportStream, Subjects: []string{bus.ReportSubjects}, AllowDirect: true}
	if s.reports, err = openShelf(ctx, js, config, s.addReport); err != nil {
		return nil, err
	}
	return s, nil
}

// Close stops the indexing.
func (s *Store) Close() { s.reports.close() }

func (s *Store) addReport(r *record) {
	s.lock.Lock()
	defer s.lock.Unlock()
	key := tapEpoch{r.Agent, r.Input, r.Start}
	if !slices.ContainsFunc(s.epochs[key], func(other *record) bool { return other.ID == r.ID }) {
		s.epochs[key] = append(s.epochs[key], r)
	}
}

// View implements query.Backend.
func (s *Store) View(ctx context.Context, scope query.Scope) (*query.View, error) {
	profile, err := s.Profile(ctx)
	if errors.Is(err, ErrEmpty) {
		return query.NewView(report.New(report.DefaultProfile())), nil
	}
	if err := errors.Join(err, s.reports.catchUp(ctx)); err != nil {
		return nil, err
	}
	var records []*record
	s.lock.Lock()
	for _, epoch := range s.epochs {
		if scope.Overlaps(epoch[0].Start, epoch[0].Length) {
			records = append(records, epoch...)
		}
	}
	s.lock.Unlock()
	slices.SortFunc(records, func(a, b *record) int { return int(a.last - b.last) })

	network := report.NewNetwork(profile)
	for _, record := range records {
		r, err := s.reports.read(ctx, record)
		if err == nil {
			err = network.Add(r)
		}
		if err != nil {
			return nil, err
		}
	}
	return query.NewView(network.Report()), nil
}
