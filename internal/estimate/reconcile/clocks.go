package reconcile

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

type tapPair struct{ a, b int }

// offset is how much later the second of two taps stamps a packet than the first, in microseconds.
type offset struct {
	micros  float64
	packets int  // that both saw
	steady  bool // most of them agree
}

// clocks has an offset for each pair of taps that share packets, the lower number first.
type clocks map[tapPair]offset

// MaxPaired bounds the taps of a packet or flow that are compared with each other.
const MaxPaired = 8

func compareClocks(samples []sample) clocks {
	const enough = 1024
	once := func(s *Sighting) bool { return s.Timed && s.Frames == uint64(1+s.Mirrored+s.Echoes) }
	gaps := map[tapPair][]float64{}
	for i := range samples {
		seen := samples[i].Seen[:min(len(samples[i].Seen), MaxPaired)]
		for j := range seen {
			for k := range seen {
				if a, b := &seen[j], &seen[k]; a.tap < b.tap && once(a) && once(b) {
					if pair := (tapPair{a.tap, b.tap}); len(gaps[pair]) < enough {
						gaps[pair] = append(gaps[pair], float64(b.First-a.First))
					}
				}
			}
		}
	}
	all := make(clocks, len(gaps))
	for pair, list := range gaps {
		slices.Sort(list)
		n := len(list)
		o := offset{packets: n, steady: list[n*3/4]-list[n/4] < float64(time.Second.Microseconds())}
		// Delay has both signs, one for each direction, and a wrong clock has one.
		if early, late := list[n/20], list[n-1-n/20]; early > 0 || late < 0 {
			o.micros = list[n/2]
		}
		all[pair] = o
	}
	return all
}

func (c clocks) between(a, b int) offset {
	if a < b {
		return c[tapPair{a, b}]
	}
	o := c[tapPair{b, a}]
	o.micros = -o.micros
	return o
}

// sameTraffic tells two captures of one time from two times that have a few periodic packets in common.
func (c clocks) sameTraffic(a, b int) bool {
	const fewest = 5
	o := c.between(a, b)
	return o.packets >= fewest && o.steady
}

// leastSkew is the smallest difference between two clocks that is looked for.
const leastSkew = 20 * time.Millisecond

// skew is a pair of taps whose clocks differ enough to matter at the ends of some range.
type skew struct {
	taps  tapPair
	names [2]string
	by    time.Duration
}

func (k skew) note() string {
	return fmt.Sprintf("the clock at %s is %v ahead of that at %s, or the path takes that long, so they cut the range in different places; "+
		"set both clocks by NTP or PTP, or ask for a longer range", k.names[1], k.by.Round(time.Millisecond), k.names[0])
}

// weighEdges finds the packets that are in the range by one tap's clock and not by another's. Each
// counts half, and the interval covers both clocks.
func (s *Survey) weighEdges() {
	for pair, o := range s.clocks {
		if o.micros < 0 {
			pair, o.micros = tapPair{pair.b, pair.a}, -o.micros
		}
		a, b := s.PointOf[pair.a], s.PointOf[pair.b]
		if by := time.Duration(o.micros) * time.Microsecond; by >= leastSkew && a != b && s.clocks.sameTraffic(pair.a, pair.b) {
			s.skews = append(s.skews, skew{pair, [2]string{s.Points[a].Name, s.Points[b].Name}, by})
		}
	}
	slices.SortFunc(s.skews, func(x, y skew) int {
		return slices.Compare([]int{int(y.by), x.taps.a, x.taps.b}, []int{int(x.by), y.taps.a, y.taps.b})
	})
	s.skews = s.skews[:min(len(s.skews), estimate.MaxNoted*estimate.MaxNoted)]

	atEdge, noted := make([]float64, len(s.Samples)), 0
	for _, k := range s.skews {
		a, b := s.PointOf[k.taps.a], s.PointOf[k.taps.b]
		if s.markEdge(atEdge, a, b, k.by)+s.markEdge(atEdge, b, a, -k.by) >= interval.NoticeableShare && noted < estimate.MaxNoted {
			s.notes, noted = append(s.notes, k.note()), noted+1
			s.link(a, b).skewed = true
		}
	}
	for i, chance := range atEdge {
		if taken := &s.Samples[i]; chance > 0 && taken.weight > 0 {
			taken.weight *= 1 - chance/2
			spread := chance / (2 - chance)
			taken.doubt.add(sameFor(interval.Leeway{Below: spread, Above: spread}))
		}
	}
	if len(s.skews) > 0 {
		s.weighLoneFlows(atEdge)
	}
}

// weighLoneFlows lets the hits of the flows that only one point has stand for all such flows.
func (s *Survey) weighLoneFlows(atEdge []float64) {
	hits, weights := make([]float64, len(s.Points)), make([]float64, len(s.Points))
	for i := range s.Samples {
		if witnesses := s.Files[s.Samples[i].Flow].Witnesses; len(witnesses) == 1 {
			hits[witnesses[0].Point]++
			weights[witnesses[0].Point] += 1 - atEdge[i]/2
		}
	}
	for i := range s.Points {
		if hits[i] > 0 {
			s.Points[i].inTime = weights[i] / hits[i]
		}
	}
}

// markEdge notes for each packet that the other point would have stamped outside the range the chance
// that it went there. It returns the share of the point's packets that did.
func (s *Survey) markEdge(atEdge []float64, point, other int, later time.Duration) (share float64) {
	var edge []int
	var inside, passed float64
	for i := range s.Samples {
		seen := s.Samples[i].At(point)
		if seen == nil {
			continue
		}
		switch there := time.UnixMicro(seen.First).Add(later); {
		case s.Samples[i].At(other) != nil:
			inside, passed = inside+1, passed+1
		case there.Before(s.From) || !there.Before(s.To):
			edge = append(edge, i)
		default:
			inside++
		}
	}
	chance := passed / math.Max(inside, 1)
	for _, i := range edge {
		atEdge[i] = max(atEdge[i], chance)
	}
	return chance * float64(len(edge)) / math.Max(inside+float64(len(edge)), 1)
}

// MayHideSkew reports whether some taps share no packet in the range, which may be because their
// clocks differ by more than its length.
func (v *View) MayHideSkew() bool { return v.unlinked }

// LearnSkew takes such clocks from a view of a longer range.
func (v *View) LearnSkew(longer *View) {
	noted := 0
	for _, k := range longer.skews {
		known := slices.ContainsFunc(v.skews, func(own skew) bool { return own.names == k.names })
		if !known && noted < estimate.MaxNoted && slices.Contains(v.names, k.names[0]) && slices.Contains(v.names, k.names[1]) && 2*k.by >= v.To.Sub(v.From) {
			v.Note(k.note())
			v.Shifted, noted = true, noted+1
		}
	}
}

// HasFarClocks reports whether the merge counts better than single epochs do, because some clocks differ. A packet that
// two taps put in different epochs counts half in each, which is right only on average, and only if each epoch shows the offset.
func (v *View) HasFarClocks() bool {
	share := interval.FarClock
	if v.HasFewEpochs() {
		share = interval.NoticeableShare
	}
	return v.Shifted || slices.ContainsFunc(v.skews, func(k skew) bool { return k.by.Seconds() >= share*v.Epoch.Seconds() })
}

// HasFewEpochs reports whether the merge has lost little of what its epochs had.
func (v *View) HasFewEpochs() bool { return v.To.Sub(v.From) <= 2*v.Epoch }
