package vector

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
)

// mix is samples from during an attack and from before it. Its sum over any part is what the attack has added there.
type mix []portion

type portion struct {
	*Sample
	ofAttack float64 // negative for the usual traffic, if that is taken out
	ofUsual  float64 // a share of all the usual packets
}

func newSearch(e Evidence) *search {
	s := &search{Evidence: e}
	var usualPackets, packets, bytes float64
	for i := range e.Samples {
		one := &e.Samples[i]
		if one.Before {
			usualPackets += one.Rate
		} else {
			packets += one.Rate
			bytes += one.Rate * float64(one.Length)
		}
	}
	for i := range e.Samples {
		p := portion{Sample: &e.Samples[i], ofAttack: e.Samples[i].Rate}
		if e.ByBits && bytes > 0 { // half by bytes, so that a vector of small packets still gets a rule
			p.ofAttack *= (1 + float64(p.Length)*packets/bytes) / 2
		}
		if p.Before {
			p.ofAttack = -p.ofAttack
			p.ofUsual = p.Rate / usualPackets
		}
		if p.Uncounted {
			p.ofAttack = 0
		}
		s.all = append(s.all, p)
	}
	// Traffic that crept up to the threshold has no attack to tell from the rest.
	during := s.all.during()
	s.subtracts = e.HasHistory && s.all.attack() >= during.attack()/5
	for i := range s.all {
		if s.all[i].Before && !s.subtracts {
			s.all[i].ofAttack = 0
		}
	}
	if len(during) > 0 {
		s.grain = during.variance() / during.attack()
	}
	return s
}

func (m mix) where(holds func(*Sample) bool) mix {
	kept := make(mix, 0, len(m))
	for _, p := range m {
		if holds(p.Sample) {
			kept = append(kept, p)
		}
	}
	return kept
}

func (m mix) during() mix { return m.where(func(s *Sample) bool { return !s.Before }) }
func (m mix) before() mix { return m.where(func(s *Sample) bool { return s.Before }) }

func (m mix) under(rule flowspec.Rule) piece {
	return piece{rule, m.where(func(s *Sample) bool { return rule.Picks(&s.Packet) })}
}

func (m mix) attack() (sum float64) {
	for _, p := range m {
		sum += p.ofAttack
	}
	return sum
}

func (m mix) usual() (share float64) {
	for _, p := range m {
		share += p.ofUsual
	}
	return share
}

// variance is that of attack.
func (m mix) variance() (sum float64) {
	for _, p := range m {
		sum += p.Variance * p.ofAttack * p.ofAttack / (p.Rate * p.Rate)
	}
	return sum
}

// rates are a second.
func (m mix) rates() (packets, bytes float64) {
	for _, p := range m {
		packets += p.Rate
		bytes += p.Rate * float64(p.Length)
	}
	return packets, bytes
}

// count is Kish's effective sample size, so a record of a whole flow is as good as many samples.
func (m mix) count() float64 {
	var sum, variance float64
	for _, p := range m {
		sum += p.Rate
		variance += p.Variance
	}
	if variance == 0 {
		return 0
	}
	return sum * sum / variance
}

// noise is the standard deviation that the usual traffic alone gives to a part's attack.
func (s *search) noise(part mix) float64 {
	before := part.before()
	return math.Sqrt(before.variance() - before.attack()*s.grain)
}

// stands reports whether a part has grown by more than chance, or the usual ups and downs, can explain.
func (s *search) stands(part mix) bool {
	const deviations, swing = 3, 0.25
	return part.attack() > deviations*s.noise(part)-swing*part.before().attack()
}

// group is the part of a mix that has one value.
type group[K comparable] struct {
	key K
	mix
	sum float64 // its attack
}

// groupBy puts those with most of the attack first.
func groupBy[K comparable](m mix, keyOf func(*Sample) K) (groups []group[K]) {
	places := map[K]int{}
	for _, p := range m {
		key := keyOf(p.Sample)
		place, known := places[key]
		if !known {
			place = len(groups)
			places[key] = place
			groups = append(groups, group[K]{key: key})
		}
		groups[place].mix = append(groups[place].mix, p)
		groups[place].sum += p.ofAttack
	}
	slices.SortFunc(groups, func(a, b group[K]) int { return cmp.Compare(b.sum, a.sum) })
	return groups
}
