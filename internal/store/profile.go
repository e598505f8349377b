package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

const settingsBucket = "SKETCHTAP"

// MaxProfiles bounds those that a store has history of.
const MaxProfiles = 32

const (
	// profileRenewal is how often the store notes that a profile is still in use.
	profileRenewal = time.Hour
	// profileGrace is how much longer than the retention an unused profile is kept, since history goes in whole periods.
	profileGrace = 24 * time.Hour
	// profileRefresh is how soon a collector learns of a profile that another has admitted.
	profileRefresh = time.Second
)

// ErrEmpty is the error for a store that no agent has reached yet.
var ErrEmpty = errors.New("no agent has reported yet")

// admitted is a profile whose Reports the store takes. Its number stands for it wherever the seed may not show.
type admitted struct {
	Number  int            `json:"number"`
	Profile report.Profile `json:"profile"`
	Used    time.Time      `json:"used"`
}

// profiles is never changed once it is shared.
type profiles struct {
	// first fixes the key. It is also that of all that an earlier release has stored.
	first    report.Profile
	list     []admitted // in the order of their numbers
	revision uint64     // of the stored list; 0 until there has been a second profile
	loaded   time.Time
}

// numberOf is 0 for a profile that has not been admitted.
func (p *profiles) numberOf(profile report.Profile) int {
	for _, a := range p.list {
		if a.Profile == profile {
			return a.Number
		}
	}
	return 0
}

func (p *profiles) numbered(number int) (profile report.Profile, found bool) {
	for _, a := range p.list {
		if a.Number == number {
			return a.Profile, true
		}
	}
	return profile, false
}

func (p *profiles) latest() report.Profile { return p.list[len(p.list)-1].Profile }

// Profile returns the one that was admitted last, with an epoch at whose ends all live agents' Reports are whole.
func (s *Store) Profile(ctx context.Context) (report.Profile, error) {
	known, err := s.knownProfiles(ctx)
	if err != nil {
		return report.Profile{}, err
	}
	profile := reconcile.FoldedProfile(known.latest())
	if s.mixesEpochs() {
		profile.Epoch = s.liveEpoch(profile.Epoch)
	}
	return profile, nil
}

func (s *Store) mixesProfiles() bool {
	known := s.profiles.Load()
	return known != nil && len(known.list) > 1
}

func (s *Store) knownProfiles(ctx context.Context) (*profiles, error) {
	known := s.profiles.Load()
	if known != nil && (s.claims == nil || time.Since(known.loaded) < profileRefresh) {
		return known, nil
	}
	if known == nil {
		return s.loadProfiles(ctx)
	}
	// A cluster that is choosing a leader holds up one caller, and the list serves as it is meanwhile.
	renewed := *known
	renewed.loaded = time.Now().Add(profileRefresh)
	s.profiles.CompareAndSwap(known, &renewed)
	quickly, cancel := context.WithTimeout(ctx, profileRefresh/2)
	defer cancel()
	_, _ = s.loadProfiles(quickly)
	return s.profiles.Load(), nil
}

func (s *Store) profilesKey() string { return s.names.profileKey + "s" }

func (s *Store) loadProfiles(ctx context.Context) (*profiles, error) {
	known := &profiles{loaded: time.Now()}
	entry, err := s.settings.Get(ctx, s.names.profileKey)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil, ErrEmpty
	}
	if err == nil {
		err = errors.Join(json.Unmarshal(entry.Value(), &known.first), known.first.Check())
	}
	if err == nil {
		entry, err = s.settings.Get(ctx, s.profilesKey())
	}
	switch {
	case errors.Is(err, jetstream.ErrKeyNotFound):
		known.list, err = []admitted{{Number: 1, Profile: known.first}}, nil
	case err == nil:
		known.revision = entry.Revision()
		known.list, err = parseProfiles(entry.Value())
	}
	if err != nil {
		return nil, fmt.Errorf("read the store's profile: %w", err)
	}
	return s.keepProfiles(known), nil
}

func parseProfiles(data []byte) (list []admitted, err error) {
	err = json.Unmarshal(data, &list)
	for _, a := range list {
		err = errors.Join(err, a.Profile.Check())
	}
	if err == nil && (len(list) == 0 || len(list) > MaxProfiles) {
		err = fmt.Errorf("it lists %d profiles", len(list))
	}
	return list, err
}

// keepProfiles returns the newer of these and those that it had, since a replica may lag.
func (s *Store) keepProfiles(known *profiles) *profiles {
	for {
		old := s.profiles.Load()
		if old != nil && old.revision > known.revision {
			return old
		}
		if s.profiles.CompareAndSwap(old, known) {
			return known
		}
	}
}

// Adopt has the store take Reports of a profile. The first one fixes the key. A refusal wraps [report.ErrProfile].
func (s *Store) Adopt(ctx context.Context, profile report.Profile) error {
	if s.profiles.Load() == nil {
		encoded, err := json.Marshal(profile)
		if err != nil {
			return err
		}
		_, err = s.settings.Create(ctx, s.names.profileKey, encoded)
		if err != nil && !errors.Is(err, jetstream.ErrKeyExists) {
			return fmt.Errorf("store the profile: %w", err)
		}
	}
	known, err := s.knownProfiles(ctx)
	if err != nil {
		return err
	}
	if profile.Key != known.first.Key {
		return fmt.Errorf("%w: key is %v, not %v as in the Reports stored so far; change the agent's flag, or give the collector a new store",
			report.ErrProfile, profile.Key, known.first.Key)
	}
	i := slices.IndexFunc(known.list, func(a admitted) bool { return a.Profile == profile })
	if i >= 0 {
		if len(known.list) > 1 && time.Since(known.list[i].Used) > profileRenewal {
			_ = s.listProfile(ctx, known, profile) // the next hello tries again
		}
		return nil
	}
	err = s.listProfile(ctx, known, profile)
	for attempt := 0; attempt < MaxProfiles && errors.Is(err, jetstream.ErrKeyExists); attempt++ { // another collector was quicker
		known, err = s.loadProfiles(ctx)
		if err == nil {
			err = s.listProfile(ctx, known, profile)
		}
	}
	return err
}

// listProfile notes that a profile is in use, and forgets those whose history has expired.
func (s *Store) listProfile(ctx context.Context, known *profiles, profile report.Profile) error {
	now := time.Now().UTC()
	list := slices.Clone(known.list)
	for i := range list {
		if list[i].Profile == profile || len(list) == 1 { // nothing is noted of one that is alone
			list[i].Used = now
		}
	}
	if known.numberOf(profile) == 0 {
		list = append(list, admitted{Number: list[len(list)-1].Number + 1, Profile: profile, Used: now})
	}
	list = slices.DeleteFunc(list, func(a admitted) bool { return now.Sub(a.Used)-profileGrace > s.retention.Age })
	if len(list) > MaxProfiles {
		return fmt.Errorf("%w: the store has history of %d profiles already; use the --hash, --seed, --slots and --epoch of one of them, "+
			"or wait until one has been out of use for longer than --retain", report.ErrProfile, MaxProfiles)
	}
	encoded, err := json.Marshal(list)
	if err != nil {
		return err
	}
	revision, err := s.settings.Update(ctx, s.profilesKey(), encoded, known.revision)
	if err != nil {
		return fmt.Errorf("store the profile: %w", err)
	}
	s.keepProfiles(&profiles{first: known.first, list: list, revision: revision, loaded: time.Now()})
	return nil
}

// checkProfile notes the number of an agent's Report. A rollup's profile is a blend, of which only the key is fixed.
func (s *Store) checkProfile(ctx context.Context, rec *record, profile report.Profile) error {
	known := s.profiles.Load()
	if known == nil {
		return ErrEmpty
	}
	if rec.Rollup.Through != 0 && profile.Key == known.first.Key {
		return nil
	}
	if known.numberOf(profile) == 0 { // another collector may just have admitted it
		var err error
		known, err = s.loadProfiles(ctx)
		if err != nil {
			return fmt.Errorf("%w: %w", errUnavailable, err)
		}
	}
	number := known.numberOf(profile)
	if number == 0 {
		return fmt.Errorf("no agent has been admitted with its profile: %w", known.latest().Match(profile))
	}
	rec.profile.Store(int64(number))
	return nil
}
