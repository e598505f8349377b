package detect

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// mix is an attack's traffic less the victim's usual traffic, so the sum over any part is what the attack has added there.
type mix []portion

type portion struct {
	*sample
	rate float64 // negative for a sample of the usual traffic
}

func (m mix) sum() (rate float64) {
	for _, p := range m {
		rate += p.rate
	}
	return rate
}

func (m mix) where(holds func(*sample) bool) mix {
	return slices.DeleteFunc(slices.Clone(m), func(p portion) bool { return !holds(p.sample) })
}

// side is the samples from during the attack, or those from before it.
func (m mix) side(during bool) mix {
	return slices.DeleteFunc(slices.Clone(m), func(p portion) bool { return p.rate > 0 != during })
}

type ranked[K comparable] struct {
	key  K
	rate float64
}

// rank puts the largest first.
func rank[K comparable](m mix, keyOf func(*sample) K) (list []ranked[K]) {
	places := map[K]int{}
	for _, p := range m {
		key := keyOf(p.sample)
		if _, known := places[key]; !known {
			places[key], list = len(list), append(list, ranked[K]{key: key})
		}
		list[places[key]].rate += p.rate
	}
	slices.SortStableFunc(list, func(a, b ranked[K]) int { return cmp.Compare(b.rate, a.rate) })
	return list
}

type end func(*sample) packet.Addr

func source(s *sample) packet.Addr      { return s.Key.Src }
func destination(s *sample) packet.Addr { return s.Key.Dst }

func (m mix) parts(of end) []Part {
	const listed = 5
	parts, whole := []Part{}, m.sum()
	for _, host := range rank(m, of) {
		if len(parts) < listed && host.rate > 0 && whole > 0 {
			parts = append(parts, Part{host.key.IP().String(), math.Round(1e4*min(1, host.rate/whole)) / 1e4})
		}
	}
	return parts
}

// narrowest gives the longest prefix that has so much of the traffic. It reports false where addresses
// keep changing, since those still to come could lie anywhere.
func (m mix) narrowest(of end, least float64) (found netip.Prefix, ok bool) {
	during := m.side(true)
	if len(during) == 0 || len(rank(during, of)) > max(1, len(during)/2) {
		return found, false
	}
	for _, bits := range [][2]int{{32, 128}, {24, 64}, {20, 56}, {16, 48}, {8, 32}} {
		top := rank(m, func(s *sample) netip.Prefix {
			ip := of(s).IP()
			return netip.PrefixFrom(ip, bits[ip.BitLen()/128]).Masked()
		})[0]
		if top.rate >= least {
			return top.key, true
		}
	}
	return found, false
}

// taps lists those that carry a noticeable part, the busiest first.
func (m mix) taps() []string {
	var each mix
	for _, p := range m {
		for i := range p.taps {
			each = append(each, portion{&sample{taps: p.taps[i:]}, p.rate})
		}
	}
	taps, least := []string{}, m.sum()/100
	for _, tap := range rank(each, func(s *sample) string { return s.taps[0] }) {
		if tap.rate >= least && len(taps) < maxTaps {
			taps = append(taps, tap.key)
		}
	}
	return taps
}
