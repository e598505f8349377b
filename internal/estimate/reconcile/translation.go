package reconcile

import (
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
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
func (s *Survey) findTranslation() []Pair {
	const syn, fewestPackets = 2, 3
	packets, flows := map[uint32][]marked{}, map[uint32][]marked{}
	for i := range s.Samples {
		taken := &s.Samples[i]
		for j, seen := range taken.Seen {
			// Floods of SYNs, and packets that repeat, are alike without being the same.
			if j < MaxPaired && seen.Timed && seen.Mark != 0 && seen.Traits&packet.Tunnel == 0 && seen.packets == 1 && seen.TCPFlags != syn {
				packets[seen.Mark] = append(packets[seen.Mark], marked{
					key: &s.Evidence[taken.Flow].Key, point: seen.Point, time: seen.First, ttl: seen.TTL, size: float64(seen.IPLength), tcp: seen.TCPFlags != 0,
				})
			}
		}
	}
	for i := range s.Files {
		for j, w := range s.Files[i].Witnesses {
			if key := &s.Evidence[i].Key; j < MaxPaired && w.mark != 0 && key.Proto == traffic.TCP && w.Frames >= fewestPackets {
				flows[w.mark] = append(flows[w.mark], marked{key: key, point: w.Point, size: w.Frames, bytes: w.bytes})
			}
		}
	}
	found := map[Pair]bool{}
	matchMarks(packets, samePacket, found)
	matchMarks(flows, sameFlow, found)
	return sortedPairs(found)
}

// matchMarks finds the pairs of points with more matches than marks give by chance.
func matchMarks(byMark map[uint32][]marked, same func(a, b *marked) bool, found map[Pair]bool) {
	const controls, fewest, oneInAMillion = 16, 2, 1e-6
	crowded := 0.0 // marks of three keys or more, which show traffic that has few marks to choose from
	count := func(flip uint32) map[Pair]float64 {
		matches := map[Pair]float64{}
		for mark, own := range byMark {
			others := byMark[mark^flip<<(packet.MarkBits/2)]
			if flip == 0 && len(own) > 2 && keysIn(own) > 2 {
				crowded++
				continue
			}
			var pairs []Pair
			for i := range own[:min(len(own), MaxPaired)] {
				for j := range others[:min(len(others), MaxPaired)] {
					pair := Pair{min(own[i].point, others[j].point), max(own[i].point, others[j].point)}
					if same(&own[i], &others[j]) && !slices.Contains(pairs, pair) {
						pairs, matches[pair] = append(pairs, pair), matches[pair]+1
					}
				}
			}
		}
		return matches
	}
	matches := count(0)
	if !slices.ContainsFunc(sortedPairs(matches), func(pair Pair) bool { return matches[pair] >= fewest }) {
		return
	}
	// Marks that differ in a bit or two are as likely as equal ones, and mean nothing.
	byChance := map[Pair]float64{}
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
func (s *Survey) findTunnels() (opened, shut []Pair) {
	const leastShare = 0.02
	inside, unread, all := map[int]map[uint32]bool{}, make([]float64, len(s.Points)), make([]float64, len(s.Points))
	hasPairs := s.Key == packet.FiveTuple || s.Key == packet.Pair
	for i := range s.Samples {
		taken := &s.Samples[i]
		for _, seen := range taken.Seen {
			switch all[seen.Point]++; {
			case seen.Traits&packet.Tunnel == 0:
			case seen.Mark == 0 || !hasPairs:
				if len(taken.Seen) < len(s.Points) {
					unread[seen.Point]++
				}
			case inside[seen.Point] == nil:
				inside[seen.Point] = map[uint32]bool{seen.Mark: true}
			default:
				inside[seen.Point][seen.Mark] = true
			}
		}
	}
	suspects := map[Pair]bool{}
	for a := range s.Points {
		for b := 0; unread[a] > leastShare*all[a] && b < len(s.Points) && len(suspects) < estimate.MaxNoted; b++ {
			if other := &s.Points[b]; other.shareOfFrames(other.Findings.Tunnels) < unread[a]/all[a]/2 {
				suspects[Pair{min(a, b), max(a, b)}] = true
			}
		}
	}
	if len(inside) == 0 {
		return nil, sortedPairs(suspects)
	}

	bare, pairsAt := map[uint32][]int{}, make([]float64, len(s.Points))
	for i := range s.Files {
		mark := packet.PairMark(s.Evidence[i].Key.Src, s.Evidence[i].Key.Dst)
		for _, w := range s.Files[i].Witnesses {
			if len(bare[mark]) < MaxPaired && !slices.Contains(bare[mark], w.Point) {
				bare[mark] = append(bare[mark], w.Point)
				pairsAt[w.Point]++
			}
		}
	}
	found := map[Pair]bool{}
	for a, marks := range inside {
		matches := map[int]float64{}
		for mark := range marks {
			for _, b := range bare[mark] {
				matches[b]++
			}
		}
		for b, n := range matches {
			if interval.AtLeast(n, float64(len(marks))*pairsAt[b]/(1<<packet.MarkBits)) < 0.01/float64(len(inside)*len(s.Points)) {
				found[Pair{min(a, b), max(a, b)}] = true
			}
		}
	}
	return sortedPairs(found), sortedPairs(suspects)
}
