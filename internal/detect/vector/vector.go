// Package vector says what an attack is made of, and finds FlowSpec rules that take it and spare the usual traffic.
//
// The attack is what arrives now less what arrived before. It is sorted into vectors, each vector's rule is narrowed
// until it spares the usual traffic, and rules that still do more harm than good are left out.
package vector

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// What the search goes by.
const (
	leastVector    = 0.02 // of the attack, for a vector to get a rule
	leastReflector = 0.01 // of the attack, for a source port to count as a reflector's
	mostReflectors = 48   // ports, so that their rule is short
	mostLost       = 0.06 // of a vector, that narrowing its rule may let through
	stragglers     = 0.02 // of a vector, that may lack what the rest of it has in common
	harmless       = 0.01 // of the usual traffic: a rule that takes no more is not narrowed further
	harmful        = 0.05 // of the usual traffic: a rule that takes more is left out, if the others take half of the attack
	fewestAlike    = 20   // samples, below which they have much in common by chance
	fewestRepeats  = 2.5  // samples with one value, below which that is chance
	longestFilter  = 3500 // bytes, which leaves a query room to add to it
)

// Sample is some packets of the victim's.
type Sample struct {
	// Packet has a best guess where the source does not tell.
	flowspec.Packet
	KnowsFlags, KnowsLength, KnowsFragment bool
	// Rate is in packets a second, and Variance is that of Rate.
	Rate, Variance float64
	// Before marks the usual traffic. Uncounted is for such of it as is not sampled during the attack.
	Before, Uncounted bool
}

// Evidence is what is known of one attack.
type Evidence struct {
	Samples []Sample
	// HasHistory says that the victim was watched before the attack, even if nothing came.
	HasHistory bool
	// Victim is the sender if Outbound. Peer is the other end, if that is given.
	Victim, Peer netip.Prefix
	Outbound     bool
	// ByBits says that the attack's bits matter more than its packets.
	ByBits bool
	// Previous is the last description's match, if any. It is kept while it is about as good as a new one.
	Previous flowspec.Match
	// IsCalm reports whether packets and bytes a second are below the threshold.
	IsCalm func(packets, bytes float64) bool
}

// Description is what an event says of an attack. It has no Match if there were no samples.
type Description struct {
	Kind  string
	Match flowspec.Match
	// The shares of packets that Match takes; nil if unknown.
	AttackShare, UsualShare *interval.Estimate
}

// search is the state of one Describe.
type search struct {
	Evidence
	all mix
	// subtracts says that the usual traffic has been taken out of the attack.
	subtracts bool
	// grain is the weight of a typical sample during the attack.
	grain float64
}

// piece is a rule with the samples that it picks.
type piece struct {
	flowspec.Rule
	mix
}

// Describe may change the samples.
func Describe(e Evidence) Description {
	s := newSearch(e)
	vectors := s.vectors()
	if len(vectors) == 0 {
		return Description{Kind: ipFlood}
	}
	var pieces []piece
	for _, v := range vectors {
		pieces = append(pieces, s.narrow(v)...)
	}
	match := fit(s.withOtherReadings(s.spare(pieces)))
	if s.isAsGood(e.Previous, match) {
		match = e.Previous
	}
	return Description{Kind: s.kindOf(vectors), Match: match, AttackShare: s.attackShare(match), UsualShare: s.usualShare(match)}
}

// isAsGood keeps chance from changing the rules that routers have.
func (s *search) isAsGood(old, fresh flowspec.Match) bool {
	ofOld := s.all.where(func(one *Sample) bool { return old.Picks(&one.Packet) })
	ofFresh := s.all.where(func(one *Sample) bool { return fresh.Picks(&one.Packet) })
	return len(old) > 0 && ofOld.attack() >= ofFresh.attack()-stragglers*s.all.attack() && ofOld.usual() <= ofFresh.usual()+harmless
}

// spare leaves out the rules that do more harm than good, unless the attack is mostly like the usual traffic.
func (s *search) spare(pieces []piece) []piece {
	whole := s.all.attack()
	slices.SortStableFunc(pieces, func(a, b piece) int { return cmp.Compare(b.attack(), a.attack()) })
	safe := slices.DeleteFunc(slices.Clone(pieces), func(p piece) bool {
		return p.usual() > min(harmful, max(harmless, p.attack()/whole))
	})
	if sumOver(safe, mix.attack) >= whole/2 {
		return safe
	}
	return pieces
}

func sumOver(pieces []piece, of func(mix) float64) (sum float64) {
	for _, p := range pieces {
		sum += of(p.mix)
	}
	return sum
}

// fit leaves out the last rules if there are too many.
func fit(match flowspec.Match) flowspec.Match {
	match = match[:min(len(match), flowspec.MaxRules)]
	for len(match) > 1 && len(match.Filter(flowspec.Framing{})) > longestFilter {
		match = match[:len(match)-1]
	}
	return match
}

// base picks all of the victim's traffic in some protocols.
func (s *search) base(protocols flowspec.Ranges) flowspec.Rule {
	if s.Outbound {
		return flowspec.Rule{Source: s.Victim, Destination: s.Peer, Protocol: protocols}
	}
	return flowspec.Rule{Destination: s.Victim, Source: s.Peer, Protocol: protocols}
}
