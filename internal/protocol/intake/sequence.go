package intake

import (
	"hash/maphash"
	"slices"
	"time"
)

// Arrival says where a datagram belongs in its stream.
type Arrival uint8

// The arrivals.
const (
	Next    Arrival = iota // perhaps behind a gap
	Late                   // it fills a gap
	Restart                // the numbers start over, or mean nothing
)

// Lateness is how long a datagram may be overtaken for, and not be taken for lost.
const Lateness = 200 * time.Millisecond

var digestSeed = maphash.MakeSeed()

// Sequence follows a stream's sequence numbers, which count datagrams or what is in them.
type Sequence struct {
	began       time.Time
	first, next uint32
	missing     int64 // it is below zero if what was written off has come after all
	writtenOff  int64
	gapSince    time.Time

	digests  []uint64 // of the latest datagrams
	oldest   int
	digested time.Time
}

// IsRepeat reports whether a datagram has come before, and remembers it.
func (s *Sequence) IsRepeat(number uint32, datagram []byte, now time.Time) bool {
	const remembered, longestDelay = 512, 5 * time.Second
	if now.Sub(s.digested) > longestDelay { // a device that has restarted may well say the same again
		s.digests, s.oldest = s.digests[:0], 0
	}
	s.digested = now
	digest := maphash.Bytes(digestSeed, datagram)
	if int32(number-s.next) <= 0 && slices.Contains(s.digests, digest) {
		return true
	}
	if len(s.digests) < remembered {
		s.digests = append(s.digests, digest)
	} else {
		s.digests[s.oldest], s.oldest = digest, (s.oldest+1)%remembered
	}
	return false
}

// Forget makes the next datagram a Restart.
func (s *Sequence) Forget() { s.began = time.Time{} }

// Place takes a datagram that is no repeat, and that uses up count numbers.
func (s *Sequence) Place(number, count uint32, now time.Time) Arrival {
	const longestGap, farthestBack = 10_000, 512 // datagrams
	each := int64(max(count, 1))
	switch step, early := int64(int32(number-s.next)), int64(int32(s.first-number)); {
	case s.began.IsZero() || step > longestGap*each || -step > farthestBack*each:
	case step >= 0:
		if step > 0 && s.missing <= 0 {
			s.gapSince = now
		}
		s.missing, s.next = s.missing+step, number+count
		return Next
	case early > 0 && now.Sub(s.began) < time.Second:
		s.missing, s.first, s.gapSince = s.missing+early-int64(count), number, now
		return Late
	case early <= 0 && s.missing+s.writtenOff >= each:
		s.missing -= int64(count)
		return Late
	}
	s.began, s.first, s.next, s.writtenOff, s.missing = now, number, number+count, 0, max(s.missing, 0)
	return Restart
}

// Settled is when what is missing is surely lost, or zero if nothing is.
func (s *Sequence) Settled() time.Time {
	if s.missing <= 0 {
		return time.Time{}
	}
	return s.gapSince.Add(Lateness)
}

// WriteOff returns how much has gone missing since it was last called.
func (s *Sequence) WriteOff() (lost uint64) {
	if s.missing > 0 {
		lost, s.writtenOff, s.missing = uint64(s.missing), s.writtenOff+s.missing, 0
	}
	return lost
}
