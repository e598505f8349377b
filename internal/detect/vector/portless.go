package vector

import "github.com/sketchtap/sketchtap/internal/detect/flowspec"

// isAmbiguous is for a sample that may be a later fragment or a packet from port 0 to port 0. NetFlow shows both alike.
func isAmbiguous(s *Sample) bool {
	return !s.KnowsFragment && (s.Proto == tcp || s.Proto == udp) && s.SrcPort == 0 && s.DstPort == 0
}

// guessFragments takes ambiguous samples for fragments if long packets came too, as first fragments are.
func (s *search) guessFragments() {
	const longPacket, mostFragments = 576, 50
	ambiguous := s.all.where(isAmbiguous)
	if len(ambiguous) == 0 {
		return
	}
	long := s.all.where(func(one *Sample) bool { return one.Length >= longPacket && one.Proto == ambiguous[0].Proto })
	areFragments := s.stands(long) && long.attack() >= ambiguous.attack()/mostFragments
	for _, p := range ambiguous {
		p.Fragment = areFragments
	}
}

// withOtherReadings gives the pieces' rules, and rules that hold if guessFragments was wrong.
func (s *search) withOtherReadings(pieces []piece) (match flowspec.Match) {
	whole := s.all.attack()
	added := map[uint8]bool{}
	for _, p := range pieces {
		match = append(match, p.Rule)
		ambiguous := p.where(isAmbiguous)
		if ambiguous.attack() < leastVector*whole || added[ambiguous[0].Proto] {
			continue
		}
		added[ambiguous[0].Proto] = true
		other := flowspec.Rule{Destination: p.Destination, Source: p.Source, Protocol: p.Protocol, Fragment: !p.Fragment}
		if p.Fragment {
			other.SourcePort = flowspec.Only(0)
			other.DestinationPort = flowspec.Only(0)
		}
		match = append(match, other)
	}
	return match
}
