package vector

import (
	"net/netip"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/packet"
)

// prefixLengths are those that are tried for the other end, in IPv4 and in IPv6.
var prefixLengths = [][2]int{{32, 128}, {24, 64}, {20, 56}, {16, 48}, {8, 32}}

// peerOf is the end that is not the victim's.
func (s *search) peerOf(one *Sample) packet.Addr {
	if s.Outbound {
		return one.Dst
	}
	return one.Src
}

func (s *search) peersBy(m mix, lengths [2]int) []group[netip.Prefix] {
	return groupBy(m, func(one *Sample) netip.Prefix {
		peer := s.peerOf(one).IP()
		return netip.PrefixFrom(peer, lengths[peer.BitLen()/128]).Masked()
	})
}

// withPeer reports false for a peer of the other family, which only a faulty exporter gives.
func (s *search) withPeer(rule flowspec.Rule, peer netip.Prefix) (flowspec.Rule, bool) {
	if s.Outbound {
		rule.Destination = peer
	} else {
		rule.Source = peer
	}
	return rule, peer.Addr().Is4() == s.Victim.Addr().Is4()
}

// keepCommonPeer adds the longest prefix that has nearly all of the attack. It adds none where
// addresses keep changing, since those still to come could lie anywhere.
func (n *narrowing) keepCommonPeer(p piece) piece {
	hosts, datagrams := map[packet.Addr]bool{}, 0
	for _, one := range p.during() {
		hosts[n.peerOf(one.Sample)] = true
		if !one.Fragment || one.HasPorts() { // a datagram's later fragments come from its host again
			datagrams++
		}
	}
	if n.Peer.IsValid() || len(hosts) > max(1, datagrams/2) {
		return p
	}
	for _, lengths := range prefixLengths {
		rule, ok := n.withPeer(p.Rule, n.peersBy(p.mix, lengths)[0].key)
		if !ok {
			break
		}
		narrower, holds := n.tryCommon(p, rule)
		if holds {
			return narrower
		}
	}
	return p
}

// splitByPeer gives a rule for each of the few hosts or networks that an attack comes from, or none if they are many.
func (n *narrowing) splitByPeer(p piece) []piece {
	const most = 16
	if n.Peer.IsValid() {
		return nil
	}
	for _, lengths := range prefixLengths {
		var pieces []piece
		var lost mix
		for _, g := range n.peersBy(p.mix, lengths) {
			rule, ok := n.withPeer(p.Rule, g.key)
			if ok && len(pieces) < most && g.sum >= leastReflector*n.size && g.during().count() >= fewestRepeats && n.stands(g.mix) {
				pieces = append(pieces, piece{rule, g.mix})
			} else {
				lost = append(lost, g.mix...)
			}
		}
		if n.affords(lost, mostLost*n.size) {
			return pieces
		}
	}
	return nil
}
