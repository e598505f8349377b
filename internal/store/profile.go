package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

const settingsBucket = "SKETCHTAP"

// ErrEmpty is the error for a store that no agent has reached yet.
var ErrEmpty = errors.New("no agent has reported yet")

// Profile returns the profile that all the store's Reports share once they are read.
func (s *Store) Profile(ctx context.Context) (report.Profile, error) {
	profile, err := s.adopted(ctx)
	return reconcile.FoldedProfile(profile), err
}

// adopted is the profile that agents measure with.
func (s *Store) adopted(ctx context.Context) (report.Profile, error) {
	if known := s.profile.Load(); known != nil {
		return *known, nil
	}
	var profile report.Profile
	entry, err := s.settings.Get(ctx, s.names.profileKey)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return profile, ErrEmpty
	}
	if err == nil {
		err = errors.Join(json.Unmarshal(entry.Value(), &profile), profile.Check())
	}
	if err != nil {
		return profile, fmt.Errorf("read the store's profile: %w", err)
	}
	s.profile.Store(&profile)
	return profile, nil
}

// Adopt makes profile the store's, if it has none, and otherwise checks that the two match.
func (s *Store) Adopt(ctx context.Context, profile report.Profile) error {
	if s.profile.Load() == nil {
		encoded, err := json.Marshal(profile)
		if err != nil {
			return err
		}
		if _, err := s.settings.Create(ctx, s.names.profileKey, encoded); err != nil && !errors.Is(err, jetstream.ErrKeyExists) {
			return fmt.Errorf("store the profile: %w", err)
		}
	}
	known, err := s.adopted(ctx)
	if err != nil {
		return err
	}
	return known.Match(profile)
}
