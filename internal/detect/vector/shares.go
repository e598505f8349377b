package vector

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// readings are three answers to whether a match picks a sample, which differ where its flags or length are a guess.
type readings struct{ surely, likely, possibly func(*Sample) bool }

func readingsOf(match flowspec.Match) readings {
	known := func(rule flowspec.Rule, s *Sample) (_ flowspec.Rule, whole bool) {
		whole = (s.KnowsFlags || rule.TCPFlags == flowspec.TCPFlags{}) && (s.KnowsLength || len(rule.PacketLength) == 0)
		if !s.KnowsFlags {
			rule.TCPFlags = flowspec.TCPFlags{}
		}
		if !s.KnowsLength {
			rule.PacketLength = nil
		}
		return rule, whole
	}
	picks := func(evenInDoubt bool) func(*Sample) bool {
		return func(s *Sample) bool {
			return slices.ContainsFunc(match, func(rule flowspec.Rule) bool {
				rule, whole := known(rule, s)
				return (whole || evenInDoubt) && rule.Picks(&s.Packet)
			})
		}
	}
	return readings{surely: picks(false), likely: func(s *Sample) bool { return match.Picks(&s.Packet) }, possibly: picks(true)}
}

// share joins the intervals of the three readings. It rounds outwards.
func (r readings) share(of func(picks func(*Sample) bool) interval.Estimate) *interval.Estimate {
	const steps = 1e4
	likely := of(r.likely)
	return &interval.Estimate{
		Value: math.Round(steps*likely.Value) / steps,
		Low:   math.Floor(steps*max(0, min(likely.Low, of(r.surely).Low))) / steps,
		High:  math.Ceil(steps*min(1, max(likely.High, of(r.possibly).High))) / steps,
	}
}

// wilson is the score interval for a share of so many samples.
func wilson(share, count float64) interval.Estimate {
	lean := interval.Z95 * interval.Z95 / count
	middle := (share + lean/2) / (1 + lean)
	reach := math.Sqrt(lean*share*(1-share)+lean*lean/4) / (1 + lean)
	return interval.Estimate{Value: share, Low: min(share, middle-reach), High: max(share, middle+reach)}
}

// fitted counts the choices in a match. Each was made for these very samples, and may suit one of them by luck.
func fitted(match flowspec.Match) (choices float64) {
	for _, r := range match {
		choices += float64(1 + len(r.SourcePort) + len(r.DestinationPort) + len(r.PacketLength))
	}
	return choices
}

// usualShare is nil if no usual traffic was seen.
func (s *search) usualShare(match flowspec.Match) *interval.Estimate {
	before := s.all.before()
	if len(before) == 0 {
		return nil
	}
	count := before.count()
	return readingsOf(match).share(func(picks func(*Sample) bool) interval.Estimate {
		share := wilson(min(1, before.where(picks).usual()), count)
		share.High += fitted(match) / 2 / count
		return share
	})
}

func (s *search) attackShare(match flowspec.Match) *interval.Estimate {
	count := s.all.during().count()
	share := readingsOf(match).share(func(picks func(*Sample) bool) interval.Estimate {
		taken, takenVariance := s.addedPackets(s.all.where(picks))
		left, leftVariance := s.addedPackets(s.all.where(func(one *Sample) bool { return !picks(one) }))
		whole := taken + left
		if whole == 0 {
			return interval.Estimate{High: 1}
		}
		// The variance of a ratio, by the delta method.
		reach := interval.Z95 * math.Sqrt(left*left*takenVariance+taken*taken*leftVariance) / (whole * whole)
		share := wilson(taken/whole, count)
		share.Low = min(share.Low, share.Value-reach) - fitted(match)/2/count
		share.High = max(share.High, share.Value+reach)
		return share
	})
	left := s.all.where(func(one *Sample) bool { return !match.Picks(&one.Packet) })
	if !s.subtracts || !s.stands(left) { // what the match leaves may be no part of the attack
		share.High = 1
	}
	return share
}

// addedPackets is the packets a second that the attack has added to a part, and their variance.
func (s *search) addedPackets(part mix) (added, variance float64) {
	const drift = 0.1 // by which the usual traffic is taken to change meanwhile
	usual := 0.0
	for _, p := range part {
		switch {
		case !p.Before:
			added += p.Rate
			variance += p.Variance
		case s.subtracts && !p.Uncounted:
			usual += p.Rate
			variance += p.Variance
		}
	}
	return max(0, added-usual), variance + drift*usual*drift*usual
}
