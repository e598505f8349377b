package flowspec

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Framing says how frames' lengths relate to those of their IP packets.
type Framing struct {
	// Least and Most bound the bytes that a frame adds.
	Least, Most int
	// Padded is the length to which short frames are filled up, or 0.
	Padded int
}

// Filter spells the match in words that both sketchtap and tcpdump know. Its lengths are those of frames.
func (m Match) Filter(framing Framing) string {
	return m.words(func(r Range, _ bool) string {
		return between("len", r, framing.Least, max(framing.Most, framing.Padded-int(r.To)))
	})
}

// Tcpdump spells the match for Ethernet frames with up to two VLAN tags.
func (m Match) Tcpdump() string {
	const ipv6Header = 40 // which IPv6's length leaves out
	words := m.words(func(r Range, isIPv6 bool) string {
		if isIPv6 {
			return between("ip6[4:2]", r, -ipv6Header, -ipv6Header)
		}
		return between("ip[2:2]", r, 0, 0)
	})
	// Each "vlan" moves tcpdump past one tag for the rest of the filter.
	return fmt.Sprintf("(%s) or (vlan and ((%[1]s) or (vlan and %[1]s)))", words)
}

type lengthWords func(r Range, isIPv6 bool) string

func between(field string, r Range, addedToFrom, addedToTo int) string {
	from := fmt.Sprint(field, " >= ", max(0, int(r.From)+addedToFrom))
	to := fmt.Sprint(field, " <= ", max(0, int(r.To)+addedToTo))
	switch {
	case r.To == math.MaxUint16:
		return from
	case r.From == 0:
		return to
	}
	return from + " and " + to
}

// words names once the addresses that all rules share, and once the rest of rules that differ only in their addresses.
func (m Match) words(length lengthWords) string {
	if len(m) == 0 {
		return ""
	}
	shared := slices.DeleteFunc(m[0].addressWords(), func(word string) bool {
		return slices.ContainsFunc(m, func(r Rule) bool { return !slices.Contains(r.addressWords(), word) })
	})
	var kinds []string
	addresses := map[string][]string{}
	for _, r := range m {
		kind := allOf(r.packetWords(length)...)
		if addresses[kind] == nil {
			kinds = append(kinds, kind)
		}
		own := slices.DeleteFunc(r.addressWords(), func(word string) bool { return slices.Contains(shared, word) })
		addresses[kind] = append(addresses[kind], allOf(own...))
	}
	for i, kind := range kinds {
		kinds[i] = allOf(kind, anyOf(addresses[kind]))
	}
	return allOf(append(shared, anyOf(kinds))...)
}

// allOf and anyOf take an empty text for one that picks everything.
func allOf(words ...string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(words), func(word string) bool { return word == "" }), " and ")
}

func anyOf(choices []string) string {
	if len(choices) <= 1 {
		return strings.Join(choices, "")
	}
	if slices.Contains(choices, "") {
		return ""
	}
	bracketed := slices.Clone(choices)
	for i, choice := range choices {
		if strings.Contains(choice, " and ") {
			bracketed[i] = "(" + choice + ")"
		}
	}
	return "(" + strings.Join(bracketed, " or ") + ")"
}

func (r *Rule) addressWords() (words []string) {
	add := func(end string, prefix netip.Prefix) {
		if prefix.IsSingleIP() {
			words = append(words, fmt.Sprint(end, " host ", prefix.Addr()))
		} else if prefix.IsValid() {
			words = append(words, fmt.Sprint(end, " net ", prefix))
		}
	}
	add("dst", r.Destination)
	add("src", r.Source)
	return words
}

func (r *Rule) packetWords(length lengthWords) []string {
	words := []string{r.protocolWords(), r.fragmentWords(), portWords("src", r.SourcePort), portWords("dst", r.DestinationPort), r.flagWords()}
	var lengths []string
	for _, one := range r.PacketLength {
		lengths = append(lengths, length(one, r.isIPv6()))
	}
	return append(words, anyOf(lengths))
}

// protocolWords lists the protocols that are picked or those that are not, whichever are fewer.
func (r *Rule) protocolWords() string {
	if len(r.Protocol) == 1 && r.Protocol[0].From == r.Protocol[0].To { // the usual case, without spelling the 255 others
		return r.protocolWord(r.Protocol[0].From)
	}
	var picked, others []string
	for number := range uint16(math.MaxUint8 + 1) {
		if r.Protocol.Allow(number) {
			picked = append(picked, r.protocolWord(number))
		} else {
			others = append(others, "not "+r.protocolWord(number))
		}
	}
	switch {
	case len(picked) <= len(others):
		return anyOf(picked)
	case r.isIPv6():
		return allOf(others...)
	}
	return allOf("ip", allOf(others...)) // to tcpdump, ARP has hosts too
}

func (r *Rule) protocolWord(number uint16) string {
	switch {
	case number == traffic.TCP:
		return "tcp"
	case number == traffic.UDP:
		return "udp"
	case number == 1 && !r.isIPv6():
		return "icmp"
	case number == 58 && r.isIPv6():
		return "icmp6"
	}
	return fmt.Sprint("proto ", number)
}

func (r *Rule) fragmentWords() string {
	switch {
	case !r.Fragment:
		return ""
	case r.isIPv6():
		return "ip6[6] = 44"
	}
	return "ip[6:2] & 0x3fff != 0"
}

func portWords(end string, ports Ranges) string {
	var choices []string
	for _, r := range ports {
		if r.From == r.To {
			choices = append(choices, fmt.Sprint(end, " port ", r.From))
		} else {
			choices = append(choices, fmt.Sprint(end, " portrange ", r.From, "-", r.To))
		}
	}
	return anyOf(choices)
}

func (r *Rule) flagWords() string {
	if r.TCPFlags == (TCPFlags{}) {
		return ""
	}
	test := fmt.Sprint("& ", (r.TCPFlags.Set | r.TCPFlags.Clear).words(), " = ", r.TCPFlags.Set.words())
	if r.isIPv6() { // tcpdump's tcp[] is for IPv4 alone
		return "(ip6[6] = 6 and ip6[53] " + test + ")"
	}
	return "tcp[tcpflags] " + test
}

func (f Flags) words() string {
	var names []string
	for bit, name := range flagNames {
		if f>>bit&1 != 0 {
			names = append(names, "tcp-"+strings.Replace(name, "psh", "push", 1))
		}
	}
	switch len(names) {
	case 0:
		return "0"
	case 1:
		return names[0]
	}
	return "(" + strings.Join(names, "|") + ")"
}
