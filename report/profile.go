package report

import (
	"errors"
	"fmt"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/packet"
)

// ErrProfile is wrapped by every error about Reports whose profiles differ.
var ErrProfile = errors.New("profile mismatch")

// The bounds on an epoch's length.
const (
	MinEpoch = 100 * time.Millisecond
	MaxEpoch = 24 * time.Hour
)

// Profile is what agents must agree on for their Reports to merge.
type Profile struct {
	Hash  string         `json:"hash"` // the hash family
	Seed  uint64         `json:"seed,string"`
	Key   packet.KeyKind `json:"key"`
	Slots int            `json:"slots"` // in each AROMA sample
	Epoch time.Duration  `json:"epoch"`
}

// DefaultProfile returns the profile of an agent with no flags.
func DefaultProfile() Profile {
	return Profile{Hash: packet.NH, Slots: 16384, Epoch: 10 * time.Second}
}

// Check names the first field that is out of range.
func (p Profile) Check() error {
	switch {
	case p.Hash != packet.NH && p.Hash != packet.CRC:
		return fmt.Errorf("unknown hash family %q: use nh or crc", p.Hash)
	case p.Key > packet.Pair:
		return fmt.Errorf("unknown %v", p.Key)
	case p.Epoch < MinEpoch || p.Epoch > MaxEpoch:
		return fmt.Errorf("epoch %v is not between %v and %v", p.Epoch, MinEpoch, MaxEpoch)
	}
	return aroma.CheckSlots(p.Slots)
}

// Match returns nil if other equals p, and otherwise names the first field that differs.
func (p Profile) Match(other Profile) error {
	switch {
	case other.Hash != p.Hash:
		return fmt.Errorf("%w: hash is %q, not %q", ErrProfile, other.Hash, p.Hash)
	case other.Seed != p.Seed: // may be a secret
		return fmt.Errorf("%w: seed differs", ErrProfile)
	case other.Key != p.Key:
		return fmt.Errorf("%w: key is %v, not %v", ErrProfile, other.Key, p.Key)
	case other.Slots != p.Slots:
		return fmt.Errorf("%w: slots is %d, not %d", ErrProfile, other.Slots, p.Slots)
	case other.Epoch != p.Epoch:
		return fmt.Errorf("%w: epoch is %v, not %v", ErrProfile, other.Epoch, p.Epoch)
	}
	return nil
}

// HasherOptions give the hashes that the profile's Reports are made with.
func (p Profile) HasherOptions() packet.HasherOptions {
	return packet.HasherOptions{Family: p.Hash, Seed: p.Seed, Key: p.Key}
}

// EpochStart returns the start of the epoch that t lies in. Epochs align to the Unix clock.
func (p Profile) EpochStart(t time.Time) time.Time {
	nanos, length := t.UnixNano(), int64(p.Epoch)
	return time.Unix(0, nanos-(nanos%length+length)%length).UTC()
}
