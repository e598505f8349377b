package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/report"
)

const accountedKey = "accounted"

// maxAccounted keeps the list within one message.
const maxAccounted = 4 * report.MaxAccounts

// Accounted lists the prefixes that any agent has ever accounted, which tell the direction of traffic.
func (s *Store) Accounted(ctx context.Context) ([]netip.Prefix, error) {
	prefixes, _, err := s.accounted(ctx)
	return prefixes, err
}

func (s *Store) accounted(ctx context.Context) (prefixes []netip.Prefix, revision uint64, err error) {
	entry, err := s.settings.Get(ctx, accountedKey)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil, 0, nil
	}
	if err == nil {
		err = json.Unmarshal(entry.Value(), &prefixes)
	}
	if err != nil {
		return nil, 0, fmt.Errorf("read the accounted prefixes: %w", err)
	}
	return prefixes, entry.Revision(), nil
}

// NoteAccounted adds an agent's prefixes. It fails if another collector has just done so, and the agent then asks again.
func (s *Store) NoteAccounted(ctx context.Context, more []netip.Prefix) error {
	if len(more) == 0 {
		return nil
	}
	known, revision, err := s.accounted(ctx)
	if err != nil {
		return err
	}
	var accounts []report.Account
	for _, prefix := range slices.Concat(known, more) {
		if prefix.IsValid() {
			accounts = append(accounts, report.Account{Prefix: prefix.Masked()})
		}
	}
	all := report.NewAccountList(accounts...).Prefixes()
	if len(all) > maxAccounted {
		s.log.Warn("agents account too many prefixes to tell directions by them all; give the collector an --account of its own", "limit", maxAccounted)
		return nil
	}
	if slices.Equal(all, known) {
		return nil
	}
	encoded, err := json.Marshal(all)
	if err == nil {
		_, err = s.settings.Update(ctx, accountedKey, encoded, revision)
	}
	if err != nil {
		return fmt.Errorf("store the accounted prefixes: %w", err)
	}
	return nil
}
