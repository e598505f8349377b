package sflow

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
)

// source follows one sampler's numbers, to tell how many of its samples were lost.
type source struct {
	known       bool
	first, last uint32 // sample numbers
	pool, drops uint32 // as of the last

	// In packets, since the last cut: what arrived, and what the numbers, the pool and the drops say should have.
	received, numbered, pooled, dropped float64
	samples, skipped                    float64

	advance  float64 // packets that were made up for and then came after all
	dropDebt float64 // dropped packets that the pool has yet to bear out
}

func (s *source) add(f *Flow, arrival intake.Arrival) {
	const longestGap = 1 << 20
	rate := float64(f.Rate)
	s.received, s.samples = s.received+rate, s.samples+1
	switch step := int32(f.Sequence - s.last); {
	case s.known && arrival == intake.Late && step <= 0:
		early := float64(max(0, int32(s.first-f.Sequence)))
		if s.skipped += early - 1; early > 0 {
			s.first, s.numbered, s.pooled = f.Sequence, s.numbered+early*rate, s.pooled+early*rate
		}
		return
	case s.known && step > 0 && step < longestGap:
		s.skipped, s.numbered = s.skipped+float64(step-1), s.numbered+float64(step)*rate
		s.pooled += float64(max(0, int32(f.Pool-s.pool)))
		s.dropped += float64(max(0, int32(f.Drops-s.drops))) * rate
	case f.Sequence == 1 && f.Drops > 0: // both have counted from zero
		s.first, s.numbered, s.pooled, s.dropped = 1, s.numbered+rate, s.pooled+float64(f.Pool), s.dropped+float64(f.Drops)*rate
	default:
		s.first, s.numbered, s.pooled = f.Sequence, s.numbered+rate, s.pooled+rate
	}
	s.known, s.last, s.pool, s.drops = true, f.Sequence, f.Pool, f.Drops
}

// settle returns what the samples since the last cut must be scaled by, and the packets that may
// be lacking even then. belief is the share of its skipped numbers that lost datagrams can explain.
//
// Devices get each of these counts wrong in their own ways, so a loss is made up for only where two agree.
func (s *source) settle(belief float64) (scale, suspected float64) {
	gap := s.numbered - s.received
	if gap > 0 {
		gap *= belief
	}
	surplus := max(0, s.pooled-s.numbered)
	s.dropDebt += s.dropped
	paid := min(surplus, s.dropDebt)
	s.dropDebt -= paid

	const deviations, leeway = 5, 0.25
	if chance := s.numbered * (leeway + deviations/math.Sqrt(s.samples)); surplus-paid > chance {
		suspected = surplus - paid
	} else if paid < s.dropped/2 {
		suspected = s.dropped - paid
	}
	due := s.received + gap + paid - s.advance
	scale, s.advance = max(0, due)/s.received, max(0, -due)
	s.received, s.numbered, s.pooled, s.dropped, s.samples, s.skipped = 0, 0, 0, 0, 0, 0
	return scale, suspected
}
