package estimate

import (
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// NAT and tunnels give one packet two keys, and so two unrelated places in the samples. Both are
// sampled now and then, and their marks show it.

// marked is a sampled packet or a counted flow.
type marked struct {
	key         *packet.Key
	point       int
	time        int64
	ttl         uint8
	size, bytes float64 // a packet's IP length; a flow's frames and bytes
	tcp         bool
}

// translated is for keys that one translation can lead between.
func translated(a, b *packet.Key) bool {
	isEcho := a.Src == b.Dst || a.Dst == b.Src // an answer may repeat its question
	portKept := traffic.HasPorts(a.Proto) && (a.DstPort == b.DstPort || a.SrcPort == b.SrcPort)
	return *a != *b && kindOf(a) == kindOf(b) && !isEcho && (a.Src == b.Src || a.Dst == b.Dst || portKept)
}

func samePacket(a, b *marked) bool {
	const soon = int64(100 * time.Millisecond / time.Microsecond)
	// Hosts send the same datagram to many, but not at two hops from them.
	return a.size == b.size && a.ttl != b.ttl && max(a.time-b.time, b.time-a.time) < soon && (a.tcp || a.point != b.point) && translated(a.key, b.key)
}

func sameFlow(a, b *marked) bool {
	const tagsAndHeaders = 8
	return math.Abs(a.size-b.size) <= a.size/50 && math.Abs(a.bytes/a.size-b.bytes/b.size) <= tagsAndHeaders && translated(a.key, b.key)
}

// findTranslation lists the points that see the same packets under other addresses or ports.
func (s *survey) findTranslation() []pointPair {
	const syn, fewestPackets = 2, 3
	packets, flows := map[uint32][]marked{}, map[uint32][]marked{}
	for i := range s.samples {
		taken := &s.samples[i]
		for j, seen := range taken.seen {
			// Floods of SYNs, and packets that repeat, are alike without being the same.
			if j < maxPaired && seen.Timed && seen.Mark != 0 && seen.Traits&packet.Tunnel == 0 && seen.packets == 1 && seen.TCPFlags != syn {
				packets[seen.Mark] = append(packets[seen.Mark], marked{
					key: &s.flows[taken.flow].key, point: seen.point, time: seen.First, ttl: seen.TTL, size: float64(seen.IPLength), tcp: seen.TCPFlags != 0,
				})
			}
		}
	}
	for i := range s.files {
		for j, w := range s.files[i].witnesses {
			if key := &s.flows[i].key; j < maxPaired && w.mark != 0 && key.Proto == traffic.TCP && w.frames >= fewestPackets {
				flows[w.mark] = append(flows[w.mark], marked{key: key, point: w.point, size: w.frames, bytes: w.bytes})
			}
		}
	}
	found := map[pointPair]bool{}
	matchMarks(packets, samePacket, found)
	matchMarks(flows, sameFlow, found)
	return sortedPairs(found)
}

// matchMarks finds the pairs of points with more matches than marks give by chance.
func matchMarks(byMark map[uint32][]marked, same func(a, b *marked) bool, found map[pointPair]bool) {
	const controls, fewest, oneInAMillion = 16, 2, 1e-6
	crowded := 0.0 // marks of three keys or more, which show traffic that has few marks to choose from
	count := func(flip uint32) map[pointPair]float64 {
		matches := map[pointPair]float64{}
		for mark, own := range byMark {
			others := byMark[mark^flip<<(packet.MarkBits/2)]
			if flip == 0 && len(own) > 2 && keysIn(own) > 2 {
				crowded++
				continue
			}
			var pairs []pointPair
			for i := range own[:min(len(own), maxPaired)] {
				for j := range others[:min(len(others), maxPaired)] {
					pair := pointPair{min(own[i].point, others[j].point), max(own[i].point, others[j].point)}
					if same(&own[i], &others[j]) && !slices.Contains(pairs, pair) {
						pairs, matches[pair] = append(pairs, pair), matches[pair]+1
					}
				}
			}
		}
		return matches
	}
	matches := count(0)
	if !slices.ContainsFunc(sortedPairs(matches), func(pair pointPair) bool { return matches[pair] >= fewest }) {
		return
	}
	// Marks that differ in a bit or two are as likely as equal ones, and mean nothing.
	byChance := map[pointPair]float64{}
	for flip := uint32(1); flip <= controls; flip++ {
		for pair, n := range count(flip) {
			byChance[pair] += n / 2 / controls
		}
	}
	for pair, n := range matches {
		blind := min(1.0/controls, float64(len(byMark))*float64(len(byMark))/(1<<packet.MarkBits)*4)
		if n >= fewest && n > crowded && interval.AtLeast(n, 2*byChance[pair]+blind) < oneInAMillion {
			found[pair] = true
		}
	}
}

func keysIn(list []marked) int {
	var keys []*packet.Key
	for i := 0; i < len(list) && len(keys) <= 2; i++ {
		if !slices.Contains(keys, list[i].key) {
			keys = append(keys, list[i].key)
		}
	}
	return len(keys)
}

// findTunnels lists the points of which one sees bare what the other sees in a tunnel, and those where
// that cannot be told.
func (s *survey) findTunnels() (opened, shut []pointPair) {
	const leastShare = 0.02
	inside, unread, all := map[int]map[uint32]bool{}, make([]float64, len(s.points)), make([]float64, len(s.points))
	hasPairs := s.key == packet.FiveTuple || s.key == packet.Pair
	for i := range s.samples {
		taken := &s.samples[i]
		for _, seen := range taken.seen {
			switch all[seen.point]++; {
			case seen.Traits&packet.Tunnel == 0:
			case seen.Mark == 0 || !hasPairs:
				if len(taken.seen) < len(s.points) {
					unread[seen.point]++
				}
			case inside[seen.point] == nil:
				inside[seen.point] = map[uint32]bool{seen.Mark: true}
			default:
				inside[seen.point][seen.Mark] = true
			}
		}
	}
	suspects := map[pointPair]bool{}
	for a := range s.points {
		for b := 0; unread[a] > leastShare*all[a] && b < len(s.points) && len(suspects) < maxNoted; b++ {
			if other := &s.points[b]; other.share(other.findings.Tunnels) < unread[a]/all[a]/2 {
				suspects[pointPair{min(a, b), max(a, b)}] = true
			}
		}
	}
	if len(inside) == 0 {
		return nil, sortedPairs(suspects)
	}

	bare, pairsAt := map[uint32][]int{}, make([]float64, len(s.points))
	for i := range s.files {
		mark := packet.PairMark(s.flows[i].key.Src, s.flows[i].key.Dst)
		for _, w := range s.files[i].witnesses {
			if len(bare[mark]) < maxPaired && !slices.Contains(bare[mark], w.point) {
				bare[mark] = append(bare[mark], w.point)
				pairsAt[w.point]++
			}
		}
	}
	found := map[pointPair]bool{}
	for a, marks := range inside {
		matches := map[int]float64{}
		for mark := range marks {
			for _, b := range bare[mark] {
				matches[b]++
			}
		}
		for b, n := range matches {
			if interval.AtLeast(n, float64(len(marks))*pairsAt[b]/(1<<packet.MarkBits)) < 0.01/float64(len(inside)*len(s.points)) {
				found[pointPair{min(a, b), max(a, b)}] = true
			}
		}
	}
	return sortedPairs(found), sortedPairs(suspects)
}
