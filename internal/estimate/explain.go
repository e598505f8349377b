package estimate

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// maxNoted bounds the taps, or pairs of them, that one kind of note names.
const maxNoted = 5

// twice is the doubt of traffic that may all be counted a second time.
var twice = interval.Leeway{Below: 0.5}

// ListNames joins the first few names, and says how many more there are.
func ListNames(names []string) string {
	if len(names) > maxNoted {
		names = append(names[:maxNoted], fmt.Sprintf("and %d more", len(names)-maxNoted))
	}
	return strings.Join(names, ", ")
}

func (s *survey) noteOf(names []string, format string) {
	if len(names) > 0 {
		s.notes = append(s.notes, fmt.Sprintf(format, ListNames(slices.Compact(slices.Sorted(slices.Values(names))))))
	}
}

func (s *survey) pointsWhere(holds func(*point) bool) (names []string) {
	for i := range s.points {
		if holds(&s.points[i]) {
			names = append(names, s.points[i].name)
		}
	}
	return names
}

func (s *survey) pairName(pair pointPair) string {
	if pair.a == pair.b {
		return "two links of " + s.points[pair.a].name
	}
	a, b := s.points[pair.a].name, s.points[pair.b].name
	return min(a, b) + " and " + max(a, b)
}

func sortedPairs[T any](byPair map[pointPair]T) []pointPair {
	return slices.SortedFunc(maps.Keys(byPair), func(x, y pointPair) int { return cmp.Or(cmp.Compare(x.a, y.a), cmp.Compare(x.b, y.b)) })
}

// explain says what was found about the taps, what was done about it, and how to be rid of it.
func (s *survey) explain() {
	s.names = s.pointsWhere(func(*point) bool { return true })
	s.mirrors = slices.ContainsFunc(s.points, func(p point) bool { return p.mirrors })
	s.merges = slices.ContainsFunc(s.points, func(p point) bool { return p.mtu > 0 })
	s.plain = s.taps == 1 && !s.mirrors && !s.merges
	s.noteOf(s.pointsWhere(func(p *point) bool { return p.mirrors }),
		"packets are seen twice at %s, as on a two-way mirror, on a bond and its member, or with tcpdump -i any; each is counted once")
	s.noteOf(s.pointsWhere(func(p *point) bool { return !p.mirrors && p.findings.Surplus > 0 && s.copies.doubt.packets.Below > 0 }),
		"a few packets come twice at %s, from their sender or from a mirror; each frame is counted, and the interval allows for copies")
	merged := "bytes are the wire's, but packets are counted as captured, and only their interval reaches the wire's"
	if s.taps > 1 {
		merged = "the wire's packets and bytes are worked out from their lengths, or taken from another tap"
	}
	s.noteOf(s.pointsWhere(func(p *point) bool { return p.findings.Merged > 0 }),
		"offloads merge packets at %s: "+merged+"; to count them exactly run ethtool -K IFACE tso off gso off gro off")

	linked := make([]bool, len(s.points))
	byCause := map[cause][]string{}
	for pair, l := range s.links {
		for _, c := range []cause{byOffloads, byShortCapture, byFragments, byRewriting} {
			if l.causes&c != 0 && (c != byRewriting || !l.skewed) {
				byCause[c] = append(byCause[c], s.pairName(pair))
			}
		}
		s.unlinked = s.unlinked || l.passed == 0 && l.split > 0
		linked[pair.a], linked[pair.b] = linked[pair.a] || l.passed > 0, linked[pair.b] || l.passed > 0
	}
	s.unlinked = s.taps > 1 && (s.unlinked || slices.Contains(linked, false))
	const oneTap = "; the flows that they share are sized by one of them"
	s.noteOf(byCause[byOffloads], "offloads cut packets differently at %s"+oneTap)
	s.noteOf(byCause[byShortCapture], "a short capture keeps packets from being matched at %s"+oneTap+"; capture 256 bytes of each frame")
	s.noteOf(byCause[byFragments], "packets are fragmented between %s"+oneTap+"; give the path one MTU")
	s.noteOf(byCause[byRewriting], "something rewrites the ids or sequence numbers of packets between %s"+oneTap+", and the interval reaches their sum")
	s.noteOf(s.loneFragments, "some fragments at %s may be of packets that another tap counted whole; the interval allows for that")

	s.noteTwice(s.findTranslation(), "NAT between %s makes two flows of one, so that traffic is counted twice; measure on one side of it, or ask for one agent")
	opened, shut := s.findTunnels()
	s.noteTwice(opened, "a tunnel carries the same traffic past %s, so it is counted twice; measure with --decap")
	s.noteTwice(shut, "a tunnel may carry the same traffic past %s, and is captured too short to tell; capture 256 bytes of each frame, and measure with --decap")
}

// noteTwice is for traffic that two points see under different keys. Up to half of what either sees
// without the other may be the same.
func (s *survey) noteTwice(pairs []pointPair, format string) {
	var names []string
	for _, pair := range pairs {
		names = append(names, s.pairName(pair))
	}
	if s.noteOf(names, format); len(pairs) == 0 {
		return
	}
	var involved hits
	for i := range s.samples {
		taken := &s.samples[i]
		if slices.ContainsFunc(pairs[:min(len(pairs), maxNoted*maxNoted)], func(pair pointPair) bool {
			return (taken.at(pair.a) != nil) != (taken.at(pair.b) != nil) || pair.a == pair.b && taken.at(pair.a) != nil
		}) {
			involved.add(s.hitOf(taken))
		}
	}
	const headersAndChance = 1.1
	share := max(involved.count/max(s.copies.count, 1), involved.bytes/max(s.copies.bytes, 1))
	s.twiceShare = min(0.75, s.twiceShare+twice.Below*headersAndChance*share)
}
