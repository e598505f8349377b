// Package store keeps Reports in JetStream, reconciles them into records, rolls them up, and finds those of a time range.
//
// Agents publish straight into a stream, so an acknowledged Report is stored and can be queried.
// Everything in memory is an index or a cache, so any number of collectors can share a store.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/report"
)

// Names are those of a store's streams and subjects.
type Names struct {
	reportStream, reportSubject, rollupStream, rollupSubject, recordStream, recordSubject, profileKey string
}

// A collector has three stores, so that devices' exports can never be merged with agents' Reports, or each other.
var (
	Agents  = Names{bus.ReportStream, bus.ReportSubjects, "SKETCHTAP_ROLLUPS", "sketchtap.rollup", "SKETCHTAP_RECORDS", "sketchtap.records", "profile"}
	SFlow   = Names{"SKETCHTAP_SFLOW", "sketchtap.sflow.report", "SKETCHTAP_SFLOW_ROLLUPS", "sketchtap.sflow.rollup", "SKETCHTAP_SFLOW_RECORDS", "sketchtap.sflow.records", "sflow-profile"}
	NetFlow = Names{"SKETCHTAP_NETFLOW", "sketchtap.netflow.report", "SKETCHTAP_NETFLOW_ROLLUPS", "sketchtap.netflow.rollup", "SKETCHTAP_NETFLOW_RECORDS", "sketchtap.netflow.records", "netflow-profile"}
)

// Options configure a Store.
type Options struct {
	Names     Names
	Retention Retention
	Log       *slog.Logger
	MaxAgents int
	Replicas  int // on a cluster that other collectors may share; zero otherwise
	// Accounts are the prefixes whose usage is kept from devices' exports. Agents say their own.
	Accounts report.AccountList
	Force    bool // lets a shorter Retention.Usage delete steps
	// Arrived, unless nil, is told of each Report once it can be queried, old ones too. It may not use the Store.
	Arrived func(bus.Label, time.Time)
}

// Store is a query.Backend.
type Store struct {
	names     Names
	retention Retention
	log       *slog.Logger
	maxAgents int
	arrived   func(bus.Label, time.Time)
	readOnly  atomic.Bool

	js       jetstream.JetStream
	settings jetstream.KeyValue
	claims   jetstream.KeyValue // nil unless the store is shared
	profiles atomic.Pointer[profiles]
	reports  *shelf
	rollups  *shelf
	editions *shelf
	usage    *usageSteps
	accounts report.AccountList

	lock    sync.Mutex
	index   index
	ledger  ledger
	roster  roster
	deleted deletions

	views        *cache[*reconcile.View]
	fresh        *cache[*reconciled]
	queryRecords float64             // tests lower it
	reconciling  *semaphore.Weighted // each epoch being reconciled may hold a million records

	merges, queries *semaphore.Weighted // of slots

	snapshots jetstream.ObjectStore
	// The streams' size, and how much of them had been indexed since the start when the last snapshot was taken.
	size, snapshotted atomic.Uint64
	swept             atomic.Int64 // bytes of editions that have been opened
	rolling           atomic.Int32 // rollups under way
	editionBytes      atomic.Int64

	received, duplicates, mislabelled, damaged, rolled, reads atomic.Uint64
}

// Open creates the streams if they are new, and starts to index them.
func Open(ctx context.Context, conn *nats.Conn, options Options) (*Store, error) {
	js, err := jetstream.New(conn)
	if err != nil {
		return nil, err
	}
	s := &Store{
		names: options.Names, retention: options.Retention, log: options.Log, js: js, index: newIndex(),
		arrived: options.Arrived, maxAgents: options.MaxAgents, roster: roster{heard: map[string]time.Time{}, profiles: map[string]int{}},
		views:  newCache[*reconcile.View](cachedViews),
		ledger: newLedger(), queryRecords: queryRecords, fresh: newCache[*reconciled](cachedEpochs), reconciling: semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0))),
	}
	s.merges, s.queries = semaphore.NewWeighted(reconcile.MostSlots), semaphore.NewWeighted(reconcile.MostSlots)
	s.views.weigh, s.views.room = (*reconcile.View).Footprint, cachedViewBytes
	s.fresh.weigh, s.fresh.room = (*reconciled).size, cachedBytes
	if s.settings, err = js.CreateOrUpdateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: settingsBucket, Replicas: options.Replicas}); err == nil && options.Replicas > 0 {
		s.claims, err = js.CreateOrUpdateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: claimsBucket, Replicas: options.Replicas, TTL: claimLife})
	}
	if err == nil {
		s.snapshots, err = js.CreateOrUpdateObjectStore(ctx, jetstream.ObjectStoreConfig{Bucket: snapshotBucket, Replicas: options.Replicas})
	}
	if err != nil {
		return nil, fmt.Errorf("open the store: %w", err)
	}
	stream := func(name, subject string) jetstream.StreamConfig {
		// The index finds repeats itself, and a starting server reads all that is in its own window for them.
		return jetstream.StreamConfig{Name: name, Subjects: []string{subject}, AllowDirect: true, Replicas: options.Replicas, Duplicates: 100 * time.Millisecond}
	}
	if s.rollups, err = openShelf(ctx, js, stream(s.names.rollupStream, s.names.rollupSubject), s.addRollup, nil); err != nil {
		return nil, err
	}
	if s.reports, err = openShelf(ctx, js, stream(s.names.reportStream, s.names.reportSubject), s.addReport, s.noteGap); err != nil {
		return nil, err
	}
	s.editions, err = openShelf(ctx, js, stream(s.names.recordStream, s.names.recordSubject), s.addEdition, nil)
	if err != nil {
		return nil, err
	}
	s.accounts = options.Accounts
	s.usage, err = openUsageSteps(ctx, js, options)
	if err != nil {
		return nil, err
	}
	s.loadSnapshot(ctx)
	s.editions.startFollowing(ctx)
	s.rollups.startFollowing(ctx)
	s.reports.startFollowing(ctx)
	return s, nil
}

// Close stops the indexing, and saves the index for the next start.
func (s *Store) Close() {
	s.reports.close()
	s.rollups.close()
	s.editions.close()
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	if s.js.Conn().IsConnected() {
		_ = s.keepSnapshot(ctx, snapshotShare/100) // the next start then reads a little more
	}
}

func (s *Store) addReport(r *record) {
	s.lock.Lock()
	defer s.lock.Unlock()
	switch {
	case r.Agent == "" || r.Rollup != (bus.Rollup{}): // no agent sends such a label
		s.mislabelled.Add(1)
	case s.index.addReport(r):
		s.received.Add(1)
		if s.roster.hear(r.Agent, r.arrived, s.maxAgents); s.arrived != nil {
			s.arrived(r.Label, r.arrived)
		}
	default:
		s.duplicates.Add(1)
	}
}

func (s *Store) noteGap(first, last uint64) {
	s.damaged.Add(1)
	s.log.Error("stored messages are damaged, and their Reports are left out", "first_sequence", first, "last_sequence", last)
}

func (s *Store) addRollup(r *record) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.index.addRollup(r)
}

func (s *Store) addEdition(r *record) {
	if r.Edition.Children == noChildren {
		s.fresh.forget(timeKey(r.Start), timeKey(r.Start+int64(r.Length)))
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	s.ledger.add(r)
}

// Put stores the Report of one tap, as an agent would.
func (s *Store) Put(ctx context.Context, parcel bus.Parcel) error {
	subject := s.names.reportSubject
	if subject == bus.ReportSubjects {
		subject = bus.ReportSubject(parcel.Label.Agent)
	}
	return parcel.Send(ctx, s.js, subject)
}

// SetReadOnly stops or resumes all writing. Queries and retention go on.
func (s *Store) SetReadOnly(ctx context.Context, readOnly bool) error {
	s.readOnly.Store(readOnly)
	config := s.reports.config
	if readOnly {
		config.MaxMsgSize = 1
	}
	_, err := s.js.UpdateStream(ctx, config)
	return err
}

// sync brings the index up to date. It returns the streams' size, and the last Report's sequence.
func (s *Store) sync(ctx context.Context) (bytes, through uint64, err error) {
	// In this order, the rollups and the editions cover every Report that has been purged.
	reports, err := s.reports.catchUp(ctx)
	if err != nil {
		return 0, 0, err
	}
	rollups, err := s.rollups.catchUp(ctx)
	if err != nil {
		return 0, 0, err
	}
	editions, err := s.editions.catchUp(ctx)
	if err != nil {
		return 0, 0, err
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	s.index.dropReportsBefore(reports.FirstSeq)
	bytes = reports.Bytes + rollups.Bytes + editions.Bytes
	s.size.Store(bytes)
	s.editionBytes.Store(int64(editions.Bytes))
	return bytes, reports.LastSeq, nil
}

// ready is sync for a query. An empty store answers with the default profile.
func (s *Store) ready(ctx context.Context) (report.Profile, error) {
	profile, err := s.Profile(ctx)
	if errors.Is(err, ErrEmpty) {
		return report.DefaultProfile(), nil
	} else if err == nil {
		_, _, err = s.sync(ctx)
	}
	return profile, err
}

// Stats are counts since the store was opened, and its size.
type Stats struct {
	Reports, Duplicates, Damaged, Discarded uint64
	Rollups, Reads                          uint64
	Bytes, Deleted                          uint64
	Backlog                                 time.Duration // how long the oldest Report has waited to be reconciled and rolled up
}

// Stats may take a moment, to ask the streams for their size.
func (s *Store) Stats(ctx context.Context) (Stats, error) {
	bytes, _, err := s.sync(ctx)
	stats := Stats{
		Reports: s.received.Load(), Duplicates: s.duplicates.Load(), Damaged: s.damaged.Load(), Rollups: s.rolled.Load(),
		Discarded: s.mislabelled.Load() + s.reports.discarded.Load() + s.rollups.discarded.Load() + s.editions.discarded.Load(), Reads: s.reads.Load(), Bytes: bytes,
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	stats.Deleted = s.deleted.total
	for _, p := range s.index.periods[0] {
		late := p.reportsAfter(min(p.rollup.through(), s.reconciledThrough(p.start)))
		if len(late) > 0 {
			stats.Backlog = max(stats.Backlog, time.Since(late[0].arrived))
		}
	}
	return stats, err
}
