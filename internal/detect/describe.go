package detect

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

// covered is the share of a vector that a further word of its filter must keep.
const covered = 0.95

// mix reports whether the victim's usual traffic is known, and has been taken out.
func (a *alarm) mix(seconds float64) (m mix, knowsUsual bool) {
	add := func(samples []sample, factor float64) {
		for i := range samples {
			if s := &samples[i]; s.at <= a.last && a.byBits {
				m = append(m, portion{s, float64(s.Bytes) * factor})
			} else if s.at <= a.last {
				m = append(m, portion{s, float64(s.Packets) * factor})
			}
		}
	}
	add(a.evidence.samples, 1/seconds)
	if during := m; a.usualSeconds >= 0.5 {
		// Traffic that crept up to the threshold has no attack to tell from the rest.
		if add(a.usual, -1/a.usualSeconds); m.sum() < during.sum()/5 {
			return during, false
		}
		return m, true
	}
	return m, false
}

func (a *alarm) describe(seconds float64) {
	f, own, other := &a.finding, end(destination), "src"
	if a.rule.outbound {
		own, other = source, "dst"
	}
	m, knowsUsual := a.mix(seconds)
	if !a.victim.IsValid() { // it may not change, or an action could not be undone
		a.victim = a.findVictim(m, own)
		f.Victim = nameOf(a.victim)
	}
	words := []string{addressWords(map[string]string{"src": "dst", "dst": "src"}[other], a.victim)}
	if a.rule.filterText != "" {
		words = append(words, "("+a.rule.filterText+")")
	}
	m = m.where(func(s *sample) bool { return a.victim.Contains(own(s).IP()) })

	var attack mix
	var choices []string
	f.Kind = "IP flood"
	for i, v := range vectorsOf(m, knowsUsual) {
		n := narrowing{mix: m.where(func(s *sample) bool { return vectorOf(s) == v }), words: []string{v.filter}}
		if n.narrow(v, other); i == 0 {
			f.Kind = v.kind
		}
		attack, choices = append(attack, n.mix...), append(choices, strings.Join(n.words, " and "))
	}
	if len(choices) > 1 {
		choices = []string{"((" + strings.Join(choices, ") or (") + "))"}
	}
	if scanner := addressWords("src", hostOf(a.addr.IP())); a.scan {
		if f.Kind, f.Scanner = Scan, a.addr.IP().String(); !a.rule.outbound && !strings.Contains(strings.Join(choices, ""), scanner) {
			words = append(words, scanner)
		}
	} else if !a.victim.IsSingleIP() && !a.rule.outbound {
		f.Kind, f.Vector = CarpetBombing, f.Kind
	}
	f.Filter, f.Sources, f.Destinations, f.Taps = strings.Join(append(words, choices...), " and "), attack.parts(source), attack.parts(destination), attack.taps()
}

func (a *alarm) findVictim(m mix, own end) netip.Prefix {
	if a.scan && a.rule.outbound || !a.scan && !a.rule.perPrefix {
		return hostOf(a.addr.IP())
	}
	whole, _ := a.rule.prefixOf(&a.addr)
	hosts := rank(m, own)
	switch part, found := m.narrowest(own, covered*m.sum()); {
	case len(hosts) == 0:
	case a.scan:
		whole, _ = a.rule.prefixOf(&hosts[0].key)
	case hosts[0].rate >= 0.8*m.sum():
		return hostOf(hosts[0].key.IP())
	case found && part.Bits() > whole.Bits():
		return part
	}
	return whole
}

func addressWords(end string, prefix netip.Prefix) string {
	return end + map[bool]string{true: " host ", false: " net "}[prefix.IsSingleIP()] + nameOf(prefix)
}

// narrowing adds to a vector's filter what nearly all of it has in common.
type narrowing struct {
	mix
	words []string
	least float64
}

func (n *narrowing) try(words string, holds func(*sample) bool) bool {
	rest := n.where(holds)
	if rest.sum() < n.least {
		return false
	}
	if n.mix = rest; !strings.Contains(n.words[0], words) {
		n.words = append(n.words, words)
	}
	return true
}

func (n *narrowing) narrow(v vector, otherEnd string) {
	const fewest = 20 // samples, below which they have much in common by chance
	if n.least = covered * n.sum(); n.samples() < fewest || n.least <= 0 {
		return
	}
	other := map[string]end{"src": source, "dst": destination}[otherEnd]
	if prefix, found := n.narrowest(other, n.least); found {
		n.try(addressWords(otherEnd, prefix), func(s *sample) bool { return prefix.Contains(other(s).IP()) })
	}
	if proto := n.mix[0].Key.Proto; v.kind != fragments && (proto == tcp || proto == udp) {
		n.narrowPorts("src", func(s *sample) uint16 { return s.Key.SrcPort })
		n.narrowPorts("dst", func(s *sample) uint16 { return s.Key.DstPort })
	}
	if flags := rank(n.mix, func(s *sample) uint8 { return s.Flags })[0].key; n.mix[0].Key.Proto == tcp && !v.telling {
		n.try("flags = "+flagWords(flags), func(s *sample) bool { return s.HasFlags && s.Flags == flags })
	}
	n.narrowLengths()
}

// narrowPorts keeps the attack's port or, where it has many, leaves out those of the usual traffic.
func (n *narrowing) narrowPorts(end string, portOf func(*sample) uint16) {
	const mostLeftOut, fewest = 3, 5
	top := rank(n.mix, portOf)[0].key
	if n.try(fmt.Sprint(end, " port ", top), func(s *sample) bool { return portOf(s) == top }) {
		return
	}
	before := n.side(false)
	ports := rank(before, portOf)
	slices.Reverse(ports)
	for _, port := range ports[:min(len(ports), mostLeftOut)] {
		if port.rate/before.sum() >= 0.1 && len(before.where(func(s *sample) bool { return portOf(s) == port.key })) >= fewest {
			n.try(fmt.Sprint("not ", end, " port ", port.key), func(s *sample) bool { return portOf(s) != port.key })
		}
	}
}

func (n *narrowing) narrowLengths() {
	const tags, width = 8, 32 // VLAN tags may differ from tap to tap
	top := rank(n.mix, func(s *sample) uint32 { return s.Length })[0].key
	for reach := uint32(tags); top > 0 && reach <= max(width, top/8); reach *= 2 {
		low, high := top-min(top-1, reach), top+reach
		within := func(reach uint32) func(*sample) bool {
			return func(s *sample) bool {
				return s.Length > 0 && math.Abs(float64(s.Length)-float64(top)) <= float64(reach)
			}
		}
		if n.where(within(reach-tags)).sum() >= n.least && n.try(fmt.Sprint("length ", low, "-", high), within(reach)) {
			return
		}
	}
}

func flagWords(flags uint8) string {
	var set []string
	for bit, name := range traffic.FlagNames {
		if flags>>bit&1 != 0 {
			set = append(set, strings.ToLower(name))
		}
	}
	return cmp.Or(strings.Join(set, "+"), "none")
}
