package reconcile

import (
	"cmp"
	"math"
	"slices"
	"strconv"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Point is a place in the network: a tap, or the files that a rotating capture of one link was cut into.
type Point struct {
	Name     string // quoted, for notes
	Label    string
	Counters report.Counters
	Findings report.Findings
	Mtu      float64 // of what its offloads merge; 0 if they merge nothing
	rank     int     // the lower, the more its packets are like the wire's

	// If it mirrors: frames for each packet, how many of those are exact copies, and the bytes by
	// which its link header is longer than Ethernet's.
	mirrors                bool
	copies, echoes, cooked float64

	sampling
	// share is how much of a small flow's picks count here. cover is the same where no hit makes up the rest.
	share, cover float64
	linked       bool    // it is known to pass the same packets as another
	inTime       float64 // the weight of what only it has in the range, where clocks differ

	// lacks has the most bytes of identity that its captures of each kind have lacked, plus 1.
	lacks [2][256]uint16
	links []*link // to the later points, where those are few enough for such a table
}

// kind is what decides how long a packet's headers are.
type kind struct {
	Proto uint8
	ipv6  bool
}

// kindOf is a flow's protocol and family.
func kindOf(key *packet.Key) kind {
	return kind{key.Proto, !key.Src.IP().Is4() && key.Src != packet.Addr{}}
}

func nameOf(taps []report.Tap, i int) string { return strconv.Quote(estimate.TapName(taps, i)) }

// findPoints gives each tap that saw a packet its point. Recordings that follow one another in time
// share one, unless they hold the same traffic under different clocks.
func (s *Survey) findPoints(taps []report.Tap) {
	var order []int
	for i := range taps {
		if s.PointOf = append(s.PointOf, -1); taps[i].Packets() > 0 {
			order = append(order, i)
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(taps[a].First, taps[b].First) })
	var members [][]int
	for _, i := range order {
		tap, best, bestLikeness := &taps[i], -1, -1
		for p := 0; tap.First != 0 && p < len(members); p++ {
			before := &taps[members[p][len(members[p])-1]]
			follows := before.First != 0 && before.Last <= tap.First && before.First < tap.First && before.Findings.Mirrors() == tap.Findings.Mirrors()
			if likeness := commonPrefix(before.Agent+before.Input, tap.Agent+tap.Input); follows && likeness > bestLikeness &&
				!slices.ContainsFunc(members[p], func(other int) bool { return s.clocks.sameTraffic(other, i) }) {
				best, bestLikeness = p, likeness
			}
		}
		if best < 0 {
			best = len(members)
			members = append(members, nil)
			point := Point{Name: nameOf(taps, i), Label: estimate.TapName(taps, i), inTime: 1}
			s.Points = append(s.Points, point)
		}
		p := &s.Points[best]
		s.PointOf[i], members[best], p.Mtu = best, append(members[best], i), max(p.Mtu, float64(tap.MTU))
		p.Counters.Add(tap.Counters)
		p.Findings.Add(tap.Findings)
	}
	for i := range s.Points {
		p := &s.Points[i]
		if p.mirrors, p.copies = p.Findings.Mirrors(), 1; p.mirrors {
			p.copies = 1 / max(1-p.shareOfFrames(p.Findings.Surplus), 0.1)
		}
	}
	s.PointCount = len(s.Points)
	s.rankPoints()
}

func commonPrefix(a, b string) (length int) {
	for length < min(len(a), len(b)) && a[length] == b[length] {
		length++
	}
	return length
}

func (p *Point) shareOfFrames(frames uint64) float64 {
	return float64(frames) / float64(max(p.Findings.Examined, 1))
}

func (s *Survey) rankPoints() {
	order := make([]*Point, len(s.Points))
	for i := range order {
		order[i] = &s.Points[i]
	}
	// A switch or an older agent cannot say that it merges packets, but their length does.
	length := func(p *Point) float64 {
		mean := float64(p.Counters.IPBytes) / float64(p.Counters.Packets())
		if p.Mtu > 0 || p.Findings.Examined == 0 && mean > interval.LongestUsual {
			return mean
		}
		return 0
	}
	slices.SortStableFunc(order, func(a, b *Point) int {
		return cmp.Or(cmp.Compare(length(a), length(b)), cmp.Compare(a.shareOfFrames(a.Findings.Fragments), b.shareOfFrames(b.Findings.Fragments)),
			cmp.Compare(a.copies, b.copies), cmp.Compare(a.shareOfFrames(a.Findings.Cut), b.shareOfFrames(b.Findings.Cut)))
	})
	for rank, p := range order {
		p.rank = rank
	}
}

// packetsIn says how many packets a sighting's frames are.
func (p *Point) packetsIn(s *report.Sighting) (packets float64, d interval.Leeway) {
	frames := float64(s.Frames)
	if s.Probed == 0 {
		return frames, d
	}
	packets = max(1, frames*(1-(float64(s.Mirrored)+float64(s.Echoes))/float64(s.Probed)))
	switch {
	case !p.mirrors: // so few copies may be a host's doing
		return frames, interval.Leeway{Below: 1 - packets/frames}
	case s.Echoes > 0 && p.echoes < wholeWithin: // this mirror makes no exact copies, so the host sent them
		sent := max(1, frames*(1-float64(s.Mirrored)/float64(s.Probed)))
		return sent, interval.Leeway{Below: 1 - packets/sent}
	case s.Irregular: // a flood hides its echoes, so it is taken to have the tap's
		mean := 1 + p.echoes
		copies := math.Round(mean)
		if math.Abs(mean-copies) > wholeWithin {
			d = interval.Leeway{Below: 1 - copies/math.Ceil(mean), Above: copies/math.Floor(mean) - 1}
		}
		return max(1, packets/copies), d
	}
	return packets, d
}

// cookedBytes are what a capture's header has beyond Ethernet's, and so never was on the wire.
func cookedBytes(traits packet.Traits) float64 {
	switch {
	case traits&packet.Cooked != 0:
		return 2
	case traits&packet.Cooked2 != 0:
		return 6
	}
	return 0
}

// lacking is the most bytes of identity that the point's captures of such packets lack.
func (p *Point) lacking(kind kind) uint8 {
	lacks := *p.lacksOf(kind)
	if lacks == 0 && p.Findings.Cut > 0 {
		return math.MaxUint8
	}
	return uint8(max(lacks, 1) - 1)
}

func (p *Point) lacksOf(kind kind) *uint16 {
	if kind.ipv6 {
		return &p.lacks[1][kind.Proto]
	}
	return &p.lacks[0][kind.Proto]
}

// wholeWithin is how far chance and hosts' own repeats take a mirror's mean copies from a whole number.
const wholeWithin = 0.015

// wholeCopies is for one flow, which a mirror copies or does not, where the tap's mean is all that is known.
func wholeCopies(mean float64) (copies float64, d interval.Leeway) {
	if whole := math.Round(mean); math.Abs(mean-whole) <= wholeWithin {
		return whole, d
	}
	return mean, interval.Leeway{Below: 1 - mean/math.Ceil(mean), Above: mean/math.Floor(mean) - 1}
}

// copiesSome is for a mirror that copies some flows and not others.
func (p *Point) copiesSome() bool {
	_, unsure := wholeCopies(p.copies)
	return p.mirrors && unsure != interval.Leeway{}
}
