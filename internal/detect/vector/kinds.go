package vector

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

const (
	icmp, gre, icmp6 = 1, 47, 58
	tcp, udp         = traffic.TCP, traffic.UDP
	ipFlood          = "IP flood"
	tcpFlood         = "TCP flood"
)

// shape is a family of packets that one rule can pick.
type shape uint8

const (
	wholeProtocol shape = iota
	rareProtocols
	reflection
	fragments
	syn
	synAck
	reset
	otherSegments
)

var flagsOf = map[shape]flowspec.TCPFlags{
	syn:           {Set: flowspec.SYN, Clear: flowspec.ACK},
	synAck:        {Set: flowspec.SYN | flowspec.ACK},
	reset:         {Set: flowspec.RST, Clear: flowspec.SYN},
	otherSegments: {Clear: flowspec.SYN | flowspec.RST},
}

type class struct {
	shape shape
	proto uint8
}

// vector is a class that the attack has much of. Its piece has the class's attack, and all usual traffic that the rule picks.
type vector struct {
	class
	piece
}

// sorter puts samples into classes.
type sorter struct {
	reflectors []uint16
	// protocols have classes of their own.
	protocols []uint16
	byFlags   bool
}

func (s *search) newSorter() sorter {
	const leastProtocol, mostProtocols = 0.05, 8
	const mostUnknown = 0.1
	by := sorter{reflectors: s.reflectors(), protocols: []uint16{tcp, udp, icmp}}
	if s.Victim.Addr().Is6() {
		by.protocols = []uint16{tcp, udp, icmp6}
	}
	whole := s.all.attack()
	for _, g := range protocolField.top(s.all, mostProtocols) {
		if g.sum >= leastProtocol*whole && g.during().count() >= fewestRepeats {
			by.protocols = append(by.protocols, g.key)
		}
	}
	segments := s.all.where(func(one *Sample) bool { return one.Proto == tcp && !one.Fragment })
	unknown := segments.where(func(one *Sample) bool { return !one.KnowsFlags })
	by.byFlags = !s.stands(unknown) || unknown.attack() <= mostUnknown*segments.attack()
	return by
}

func (by *sorter) classOf(s *Sample) class {
	switch {
	case !slices.Contains(by.protocols, uint16(s.Proto)):
		return class{shape: rareProtocols}
	case s.Proto == udp && slices.Contains(by.reflectors, s.SrcPort):
		return class{reflection, udp}
	case s.Fragment:
		return class{fragments, s.Proto}
	case s.Proto != tcp || !by.byFlags:
		return class{wholeProtocol, s.Proto}
	case s.Flags&(flowspec.SYN|flowspec.ACK) == flowspec.SYN:
		return class{syn, tcp}
	case s.Flags&flowspec.SYN != 0:
		return class{synAck, tcp}
	case s.Flags&flowspec.RST != 0:
		return class{reset, tcp}
	}
	return class{otherSegments, tcp}
}

func (s *search) ruleOf(c class, by *sorter) flowspec.Rule {
	rule := s.base(flowspec.Only(uint16(c.proto)))
	rule.TCPFlags = flagsOf[c.shape]
	rule.Fragment = c.shape == fragments
	switch c.shape {
	case reflection:
		rule.SourcePort = flowspec.Only(by.reflectors...)
	case rareProtocols:
		rule.Protocol = flowspec.Ranges{{To: math.MaxUint8}}
		for _, number := range by.protocols {
			_, rule.Protocol = rule.Protocol.Split(flowspec.Range{From: number, To: number})
		}
	default:
	}
	return rule
}

// vectors gives the largest first.
func (s *search) vectors() (chosen []vector) {
	whole := s.all.attack()
	if whole <= 0 {
		return nil
	}
	s.guessFragments()
	by := s.newSorter()
	for i, g := range groupBy(s.all, by.classOf) {
		if i > 0 && (g.sum < leastVector*whole || !s.stands(g.mix) || s.seemsOrdinary(g)) {
			continue
		}
		own := slices.Clone(s.all)
		for j := range own {
			if by.classOf(own[j].Sample) != g.key {
				own[j].ofAttack = 0
			}
		}
		own = slices.DeleteFunc(own, func(p portion) bool { return p.ofAttack == 0 && !p.Before })
		chosen = append(chosen, vector{g.key, own.under(s.ruleOf(g.key, &by))})
	}
	return chosen
}

// seemsOrdinary stands in for history where there is none. Ordinary traffic is below the threshold,
// belongs to a few services, and has packets of many lengths.
func (s *search) seemsOrdinary(g group[class]) bool {
	const services, most = 3, 0.8
	mayBe := g.key.shape == otherSegments || g.key.shape == wholeProtocol && traffic.HasPorts(g.key.proto)
	if s.subtracts || !mayBe || !s.IsCalm(g.during().rates()) {
		return false
	}
	ofServices := max(destinationPortField.topShare(g.mix, services), sourcePortField.topShare(g.mix, services))
	return ofServices >= most && lengthField.topShare(g.mix, 1) < most
}

// kindOf names the attack after its largest vector.
func (s *search) kindOf(vectors []vector) string {
	first := vectors[0]
	reflected := slices.IndexFunc(vectors, func(v vector) bool { return v.shape == reflection })
	// A large answer comes in fragments, of which only the first has its port.
	if reflected == 0 || reflected > 0 && first.class == (class{fragments, udp}) {
		return nameOfReflection(vectors[reflected].mix)
	}
	const mostOfTCP = 0.4 // random flags give each class a quarter
	segments := s.all.where(func(one *Sample) bool { return one.Proto == tcp })
	switch {
	case first.shape == fragments:
		return "fragments"
	case first.proto == tcp && first.attack() < mostOfTCP*segments.attack():
		return tcpFlood
	case first.shape == syn:
		return "SYN flood"
	case first.shape == synAck:
		return "SYN-ACK reflection"
	}
	return cmp.Or(map[uint8]string{tcp: tcpFlood, udp: "UDP flood", icmp: "ICMP flood", icmp6: "ICMP flood", gre: "GRE flood"}[first.proto], ipFlood)
}
