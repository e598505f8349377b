package reconcile

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// twice is the doubt of traffic that may all be counted a second time.
var twice = interval.Leeway{Below: 0.5}

func (s *Survey) noteOf(names []string, format string) {
	if len(names) > 0 {
		s.notes = append(s.notes, fmt.Sprintf(format, estimate.ListNames(slices.Compact(slices.Sorted(slices.Values(names))))))
	}
}

func (s *Survey) pointsWhere(holds func(*Point) bool) (names []string) {
	for i := range s.Points {
		if holds(&s.Points[i]) {
			names = append(names, s.Points[i].Name)
		}
	}
	return names
}

func (s *Survey) pairName(pair Pair) string {
	if pair.A == pair.B {
		return "two links of " + s.Points[pair.A].Name
	}
	a, b := s.Points[pair.A].Name, s.Points[pair.B].Name
	return min(a, b) + " and " + max(a, b)
}

func sortedPairs[T any](byPair map[Pair]T) []Pair {
	return slices.SortedFunc(maps.Keys(byPair), func(x, y Pair) int { return cmp.Or(cmp.Compare(x.A, y.A), cmp.Compare(x.B, y.B)) })
}

// explain says what was found about the taps, what was done about it, and how to be rid of it.
func (s *Survey) explain() {
	s.names = s.pointsWhere(func(*Point) bool { return true })
	s.mirrors = slices.ContainsFunc(s.Points, func(p Point) bool { return p.mirrors })
	s.Merges = slices.ContainsFunc(s.Points, func(p Point) bool { return p.Mtu > 0 })
	s.Plain = s.PointCount == 1 && !s.mirrors && !s.Merges
	s.noteOf(s.pointsWhere(func(p *Point) bool { return p.mirrors }),
		"packets are seen twice at %s, as on a two-way mirror, on a bond and its member, or with tcpdump -i any; each is counted once")
	s.noteOf(s.pointsWhere(func(p *Point) bool { return !p.mirrors && p.Findings.Surplus > 0 && s.someCameTwice() }),
		"a few packets come twice at %s, from their sender or from a mirror; each frame is counted, and the interval allows for copies")
	merged := "bytes are the wire's, but packets are counted as captured, and only their interval reaches the wire's"
	if s.PointCount > 1 {
		merged = "the wire's packets and bytes are worked out from their lengths, or taken from another tap"
	}
	s.noteOf(s.pointsWhere(func(p *Point) bool { return p.Findings.Merged > 0 }),
		"offloads merge packets at %s: "+merged+"; to count them exactly run ethtool -K IFACE tso off gso off gro off")

	byCause := map[Cause][]string{}
	for pair, l := range s.Links {
		for _, c := range []Cause{byOffloads, byShortCapture, byFragments, byRewriting} {
			if l.causes&c != 0 && (c != byRewriting || !l.skewed) {
				byCause[c] = append(byCause[c], s.pairName(pair))
			}
		}
		s.unlinked = s.unlinked || l.passed == 0 && l.split > 0
		if l.passed > 0 {
			s.Points[pair.A].linked, s.Points[pair.B].linked = true, true
		}
	}
	s.unlinked = s.PointCount > 1 && (s.unlinked || slices.ContainsFunc(s.Points, func(p Point) bool { return !p.linked }))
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
func (s *Survey) noteTwice(pairs []Pair, format string) {
	var names []string
	for _, pair := range pairs {
		names = append(names, s.pairName(pair))
	}
	if s.noteOf(names, format); len(pairs) == 0 {
		return
	}
	var all, involved Hits
	for i := range s.Samples {
		taken := &s.Samples[i]
		all.add(&taken.hit)
		if slices.ContainsFunc(pairs[:min(len(pairs), estimate.MaxNoted*estimate.MaxNoted)], func(pair Pair) bool {
			return (taken.At(pair.A) != nil) != (taken.At(pair.B) != nil) || pair.A == pair.B && taken.At(pair.A) != nil
		}) {
			involved.add(&taken.hit)
		}
	}
	const headersAndChance = 1.1
	share := max(involved.Count/max(all.Count, 1), involved.bytes/max(all.bytes, 1))
	s.TwiceShare = min(0.75, s.TwiceShare+twice.Below*headersAndChance*share)
}

func (s *Survey) someCameTwice() bool {
	return slices.ContainsFunc(s.Samples, func(taken sample) bool { return taken.hit.doubt.packets.Below > 0 })
}

// explainRepeats is for flows whose doubt is enough to show in some answer.
func (s *Survey) explainRepeats() {
	var loose, variance, ofRepeats float64
	for i := range s.Evidence {
		e := &s.Evidence[i]
		variance += e.Packets.Variance
		if e.Repeats {
			loose += e.shared.packets.Above
			ofRepeats += e.Packets.Variance
		}
	}
	if ofRepeats > variance/2 && math.Sqrt(ofRepeats) > s.all.Packets.Value/100 {
		s.notes = append(s.notes, "much of the traffic repeats packets, which only the sampler's picks can size; a lower --rate narrows its intervals")
	}
	if len(s.Points) > 1 && loose > s.all.Packets.Value/1000 {
		s.notes = append(s.notes, "a flow repeats one packet, so nothing tells whether its taps saw the same copies; its interval reaches their sum")
	}
}
