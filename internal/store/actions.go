package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// The buckets of what actions have been told, and of which collector tells them. They are part of the stored format.
const (
	actionsBucket = "SKETCHTAP_ACTIONS"
	turnsBucket   = "SKETCHTAP_TURNS"
)

const (
	// turnLife is how long a dead collector's calls wait for another.
	turnLife = 15 * time.Second
	// turnTrust is how long after a renewal a call may begin. It then has ended, within its 10 s, before the turn passes on.
	turnTrust = 4 * time.Second
)

// Actions is an act.Ledger in the store. On a cluster, the collectors whose action has one identity share it and take turns.
//
// It is written during a backup too, since calls cannot wait for one. Nothing else refers to it, so the backup stays whole.
type Actions struct {
	records jetstream.KeyValue
	stream  jetstream.Stream   // that holds them
	turns   jetstream.KeyValue // nil for a store of one collector
	name    string

	lock     sync.Mutex
	turn     uint64
	revision uint64 // of the turn's key; 0 while it is not held
	renewed  time.Time
}

// OpenActions creates the buckets if they are new. On a cluster, KeepTurn must be called every second.
func (s *Store) OpenActions(ctx context.Context, name, identity string) (a *Actions, err error) {
	replicas := s.reports.config.Replicas
	a = &Actions{name: name}
	a.records, err = s.js.CreateOrUpdateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: actionsBucket, Replicas: replicas})
	if err == nil {
		a.stream, err = s.js.Stream(ctx, "KV_"+actionsBucket)
	}
	if err == nil && s.claims != nil {
		a.name += "-" + identity
		a.turns, err = s.js.CreateOrUpdateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: turnsBucket, Replicas: replicas, TTL: turnLife})
	}
	return a, err
}

// Load implements act.Ledger.
func (a *Actions) Load(ctx context.Context) (map[string][]byte, error) {
	watcher, err := a.records.Watch(ctx, a.name+".*", jetstream.IgnoreDeletes())
	if err != nil {
		return nil, err
	}
	defer func() { _ = watcher.Stop() }() // it ends with ctx too
	records := map[string][]byte{}
	for {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case entry, open := <-watcher.Updates():
			if !open {
				return nil, errors.New("the connection was closed")
			}
			if entry == nil {
				return records, nil
			}
			records[strings.TrimPrefix(entry.Key(), a.name+".")] = entry.Value()
		}
	}
}

// Save implements act.Ledger.
func (a *Actions) Save(ctx context.Context, key string, data []byte) error {
	if len(data) == 0 { // the bucket's own Delete would leave a marker for every victim that there ever was
		return a.stream.Purge(ctx, jetstream.WithPurgeSubject("$KV."+actionsBucket+"."+a.name+"."+key))
	}
	_, err := a.records.Put(ctx, a.name+"."+key, data)
	return err
}

// Turn implements act.Ledger.
func (a *Actions) Turn() uint64 {
	if a.turns == nil {
		return 1
	}
	a.lock.Lock()
	defer a.lock.Unlock()
	if a.revision == 0 || time.Since(a.renewed) > turnTrust {
		return 0
	}
	return a.turn
}

// KeepTurn renews the turn, or takes it if it is free. One goroutine calls it.
func (a *Actions) KeepTurn(ctx context.Context) error {
	if a.turns == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, turnTrust/2)
	defer cancel()
	asked := time.Now()
	revision, isNew, err := a.claimTurn(ctx)
	a.lock.Lock()
	defer a.lock.Unlock()
	switch {
	case errors.Is(err, jetstream.ErrKeyExists):
		a.revision = 0
	case err != nil:
		return fmt.Errorf("take the turn to act: %w", err)
	default:
		a.revision = revision
		a.renewed = asked
		if isNew {
			a.turn++
		}
	}
	return nil
}

func (a *Actions) claimTurn(ctx context.Context) (revision uint64, isNew bool, err error) {
	if a.revision != 0 {
		revision, err = a.turns.Update(ctx, a.name, nil, a.revision)
		if !errors.Is(err, jetstream.ErrKeyExists) {
			return revision, false, err
		}
	}
	revision, err = a.turns.Create(ctx, a.name, nil)
	return revision, true, err
}

// Close lets another collector take the turn at once.
func (a *Actions) Close() {
	if a.revision == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = a.turns.Delete(ctx, a.name, jetstream.LastRevision(a.revision)) // or else it expires
}
