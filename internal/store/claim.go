package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	claimsBucket = "SKETCHTAP_CLAIMS"
	// claimLife is how long a dead collector's work waits for another.
	claimLife = 10 * time.Second
)

// unlessClaimed does work, unless another collector is doing it. A claim only saves effort: a
// period that is rolled up twice comes out right.
func (s *Store) unlessClaimed(ctx context.Context, key string, work func() error) error {
	if s.claims == nil {
		return work()
	}
	revision, err := s.claims.Create(ctx, key, nil)
	if errors.Is(err, jetstream.ErrKeyExists) {
		return nil
	} else if err != nil {
		return fmt.Errorf("claim a period: %w", err)
	}
	done := make(chan struct{})
	var renewing sync.WaitGroup
	defer renewing.Wait()
	defer close(done)
	renewing.Go(func() {
		for {
			select {
			case <-done:
				_ = s.claims.Delete(ctx, key, jetstream.LastRevision(revision)) // or else it expires
				return
			case <-time.After(claimLife / 3):
			}
			if renewed, err := s.claims.Update(ctx, key, nil, revision); err == nil {
				revision = renewed
			}
		}
	})
	return work()
}
