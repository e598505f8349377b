package paths

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// network joins the taps' packet samples. Each slot of a sample keeps the packet of lowest rank. So a point
// that holds a higher rank, or nothing, has not seen a packet, and one that holds a lower rank cannot tell.
type network struct {
	survey *reconcile.Survey
	points []*point // the survey's, and then the taps that saw nothing
	flows  []*flow
	byKey  map[packet.Key]*flow
	routes [][]int
	margin int64 // onItsWay in microseconds, or less in a short range
	// renamed says that a change of name may have the filter pick only some packets of a flow.
	renamed bool
}

// point is a place where packets are sampled.
type point struct {
	*reconcile.Point
	limits []uint32 // by slot: it can tell of any packet of lower rank
	own    bool     // they are its own, and not the network's
	chance float64  // that it holds a packet which passed it
	taps   int
	spans  [][2]int64 // when each of those measured, in Unix microseconds
	absent float64    // the share of its Reports that are missing

	samples    []*sample
	heard      map[int64]bool // the epochs in which it has one
	neighbours []int          // the points that share one with it, and itself
	// routeChance is that all of those can tell of a packet.
	routeChance float64
}

// flow is the samples that have one key.
type flow struct {
	key     packet.Key
	samples []*sample // in order of time
	counts  []count
	repeats bool // its packets share identities
	tallied bool // so it is sized without its samples
}

// count is a flow's exact counter at a point.
type count struct {
	point   int
	packets float64
}

// sample is a packet that some points hold.
type sample struct {
	hash     uint64
	flow     *flow
	seen     []sighting // in the order in which it travelled
	packets  float32    // that have its identity
	surveyed int32      // its place in the network's merged sample, or -1
	route    int32

	complete bool // no point that cannot tell is likely to have seen it
	guessed  bool // neither TTL nor time orders its sightings
	clipped  bool // the edge of the range has cut its route short
	loops    bool
	picked   bool // by the filter
}

// sighting is a packet at a point.
type sighting struct {
	at               int64 // Unix microseconds; unless it is timed, a random moment of its epoch
	point            int
	length           uint32
	vlan             uint16
	ttl, dscp, flags uint8

	own, described, timed   bool
	single                  bool // it is one packet, so the time is that packet's
	merged, fragment, loops bool
}

func (s *sample) find(point int) int {
	return slices.IndexFunc(s.seen, func(seen sighting) bool { return seen.point == point })
}

func (f *flow) countAt(point int) (packets float64, found bool) {
	i := slices.IndexFunc(f.counts, func(c count) bool { return c.point == point })
	if i < 0 {
		return 0, false
	}
	return f.counts[i].packets, true
}

func (p *point) slotOf(hash uint64) int { return int(hash & uint64(len(p.limits)-1)) }

func (p *point) canTell(s *sample) bool { return uint32(s.hash>>32) < p.limits[p.slotOf(s.hash)] }

// canTell reports whether each of the points either holds the sample, or surely has not seen it.
func (n *network) canTell(points []int, s *sample) bool {
	return !slices.ContainsFunc(points, func(p int) bool { return !n.points[p].canTell(s) })
}

// chanceAt is the chance that all of the points can tell of a packet. It is that of their merged sample.
func (n *network) chanceAt(points ...int) float64 {
	if slices.ContainsFunc(points, func(p int) bool { return !n.points[p].own }) {
		return n.survey.PacketScale.Chance
	}
	lowest := slices.Clone(n.points[points[0]].limits)
	for _, p := range points[1:] {
		lowerTo(lowest, n.points[p].limits)
	}
	sum := uint64(0)
	for _, limit := range lowest {
		sum += uint64(limit)
	}
	return max(n.survey.PacketScale.Chance, float64(sum)/float64(len(lowest))/math.MaxUint32)
}

func lowerTo(limits, others []uint32) {
	for slot, other := range others {
		limits[slot] = min(limits[slot], other)
	}
}

func (n *network) pointNamed(label string) int {
	return slices.IndexFunc(n.points, func(p *point) bool { return p.Label == label })
}

func (n *network) labels(points []int) []string {
	labels := make([]string, len(points))
	for i, p := range points {
		labels[i] = n.points[p].Label
	}
	return labels
}

func (n *network) pick(filter *traffic.Filter) {
	dependsOnTime := filter.DependsOnTime()
	for _, f := range n.flows {
		for _, s := range f.samples {
			s.picked = n.verdictOn(filter, &f.key, s.seen, n.epochOf(s)) == traffic.Yes
			if dependsOnTime && n.verdictOn(filter, &f.key, s.seen, n.survey.Period()) == traffic.Unknown {
				n.renamed = true
			}
		}
	}
}

// epochOf is the time of the record that has the same packet.
func (n *network) epochOf(s *sample) traffic.Period {
	at, length := s.seen[0].at*1e3, int64(n.survey.Epoch)
	start := at - at%length
	return traffic.Period{From: start, Until: start + length}
}

func (n *network) verdictOn(filter *traffic.Filter, key *packet.Key, way []sighting, during traffic.Period) traffic.Truth {
	traits := record.Traits{Key: *key}
	if !filter.Expression.NeedsPackets() {
		return filter.Of(&traits, nil, during)
	}
	routes := record.Routes{Hops: make([][]report.Hop, 1)}
	traits.Length = way[0].length
	for i, seen := range way {
		routes.Taps = append(routes.Taps, n.points[seen.point].Label)
		routes.Hops[0] = append(routes.Hops[0], report.Hop{Tap: uint32(i), VLAN: seen.vlan, DSCP: seen.dscp, Described: seen.described})
		traits.Length = min(traits.Length, seen.length)
		if seen.described && !traits.HasFlags {
			traits.Flags, traits.HasFlags, traits.Fragment = seen.flags, true, seen.fragment
		}
	}
	return filter.Of(&traits, &routes, during)
}
