// Package flowspec has filters in the terms of BGP FlowSpec (RFC 8955 and 8956), and spells them for tcpdump.
package flowspec

import (
	"errors"
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// MaxRules bounds a Match, since a router has room for few rules.
const MaxRules = 24

// Match picks the packets that any of its rules does.
type Match []Rule

// Rule is one FlowSpec route. A packet must pass every component that it has.
type Rule struct {
	Destination     netip.Prefix `json:"destination,omitzero"`
	Source          netip.Prefix `json:"source,omitzero"`
	Protocol        Ranges       `json:"protocol,omitempty"`
	DestinationPort Ranges       `json:"destination_port,omitempty"`
	SourcePort      Ranges       `json:"source_port,omitempty"`
	TCPFlags        TCPFlags     `json:"tcp_flags,omitzero"`
	// PacketLength is of the IP packet, with its header.
	PacketLength Ranges `json:"packet_length,omitempty"`
	// Fragment picks every fragment, the first one too.
	Fragment bool `json:"fragment,omitempty"`
}

// Packet is what a rule can ask about.
type Packet struct {
	packet.Key
	Length   uint16
	Flags    Flags
	Fragment bool
}

// HasPorts is false for a later fragment, which no component about ports or flags picks.
func (p *Packet) HasPorts() bool {
	isLater := p.Fragment && p.SrcPort == 0 && p.DstPort == 0
	return (p.Proto == traffic.TCP || p.Proto == traffic.UDP) && !isLater
}

// Picks reports whether any rule does.
func (m Match) Picks(p *Packet) bool {
	for i := range m {
		if m[i].Picks(p) {
			return true
		}
	}
	return false
}

// Picks reports whether the packet passes every component.
func (r *Rule) Picks(p *Packet) bool {
	switch {
	case !r.Protocol.Allow(uint16(p.Proto)), !r.PacketLength.Allow(p.Length), r.Fragment && !p.Fragment:
		return false
	case len(r.SourcePort)+len(r.DestinationPort) > 0 && !p.HasPorts():
		return false
	case !r.SourcePort.Allow(p.SrcPort), !r.DestinationPort.Allow(p.DstPort):
		return false
	case r.TCPFlags != TCPFlags{} && (p.Proto != traffic.TCP || !p.HasPorts() || !r.TCPFlags.allow(p.Flags)):
		return false
	}
	return within(r.Source, &p.Src) && within(r.Destination, &p.Dst)
}

func within(prefix netip.Prefix, addr *packet.Addr) bool {
	return !prefix.IsValid() || prefix.Contains(addr.IP())
}

// IsShort reports whether BGP takes under 240 bytes for the rule, whatever its prefixes and flags are.
// From there on its length needs a second byte, and such a rule of GoBGP 3.10's does not reach its peer.
func (r *Rule) IsShort() bool {
	const prefixes, flagsAndFragment = 2 * 19, 2 * 5
	return prefixes+flagsAndFragment+r.Protocol.size()+r.SourcePort.size()+r.DestinationPort.size()+r.PacketLength.size() < 240
}

func (r *Rule) isIPv6() bool { return r.Destination.Addr().Is6() || r.Source.Addr().Is6() }

// Check refuses a match that a router should not be given for this victim, which is the sender if outbound.
func (m Match) Check(victim netip.Prefix, outbound bool) error {
	if len(m) > MaxRules {
		return errors.New("its match has too many rules")
	}
	for _, r := range m {
		own, other := r.Destination, r.Source
		if outbound {
			own, other = other, own
		}
		if !victim.Contains(own.Addr()) || own.Bits() < victim.Bits() {
			return errors.New("its match reaches beyond its victim")
		}
		if other.IsValid() && other.Addr().Is4() != own.Addr().Is4() {
			return errors.New("its match mixes IPv4 and IPv6")
		}
		isBad := func(list Ranges) bool { return !list.isValid(math.MaxUint16) }
		if !r.IsShort() || !r.Protocol.isValid(math.MaxUint8) || slices.ContainsFunc([]Ranges{r.SourcePort, r.DestinationPort, r.PacketLength}, isBad) {
			return errors.New("its match has too many ranges, or one that is impossible")
		}
	}
	return nil
}
