package paths

import (
	"cmp"
	"slices"
	"sync"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// flood is a flow of repeated packets. The packet sample has all of them or none, so counters or tallies size it.
type flood struct {
	reconcile.Volume
	route  int32
	picked bool
}

// findFloods also gives how much of each point's traffic they are.
func (n *network) findFloods(filter *traffic.Filter) (floods []flood, byPoint [][2]interval.Figure) {
	byPoint = make([][2]interval.Figure, len(n.points))
	examples := sync.OnceValue(n.exampleRoutes)
	for i := range n.survey.Evidence {
		evidence := &n.survey.Evidence[i]
		if !evidence.Repeats {
			continue
		}
		volumes, apart := n.survey.Volumes(i)
		if len(volumes) == 0 {
			continue
		}
		cmp.Or(n.byKey[evidence.Key], &flow{}).tallied = true
		slices.SortStableFunc(volumes, func(a, b reconcile.Volume) int { return cmp.Compare(b.Packets.Value, a.Packets.Value) })
		for _, v := range volumes {
			byPoint[v.Point][inPackets].Add(v.Packets)
			byPoint[v.Point][inBytes].Add(v.Bytes)
		}
		together := len(volumes)
		if apart {
			together = 1
		}
		for group := range slices.Chunk(volumes, together) {
			floods = append(floods, n.newFlood(&evidence.Key, group, examples(), filter))
		}
	}
	return floods, byPoint
}

// likeness is what packets have in common that likely pass some points in one order.
type likeness struct {
	points uint64
	dst    packet.Addr
}

func (n *network) exampleRoutes() map[likeness]int32 {
	examples := map[likeness]int32{}
	for _, f := range n.flows {
		s := slices.MaxFunc(f.samples, func(a, b *sample) int { return len(a.seen) - len(b.seen) })
		points := setOf(n.routes[s.route])
		examples[likeness{points: points}] = s.route
		if len(s.seen) > 1 {
			examples[likeness{points, f.key.Dst}] = s.route
		}
	}
	return examples
}

// newFlood takes the largest volume first.
func (n *network) newFlood(key *packet.Key, volumes []reconcile.Volume, examples map[likeness]int32, filter *traffic.Filter) flood {
	var points []int
	var way []sighting
	for _, v := range volumes {
		points = append(points, v.Point)
		way = append(way, sighting{point: v.Point, length: v.Length})
	}
	anywhere := likeness{points: setOf(points)}
	route, found := examples[likeness{anywhere.points, key.Dst}]
	if !found {
		route, found = examples[anywhere]
	}
	if !found {
		route = int32(len(n.routes))
		examples[anywhere] = route
		n.routes = append(n.routes, points)
	}
	during := n.survey.Period()
	verdict := n.verdictOn(filter, key, way, during)
	picked := verdict == traffic.Yes
	n.renamed = n.renamed || verdict == traffic.Unknown && filter.DependsOnTime()
	if f := n.byKey[*key]; f != nil && len(f.samples) > 0 { // a sample tells more
		picked = picked || n.verdictOn(filter, key, f.samples[0].seen, during) == traffic.Yes
	}
	return flood{volumes[0], route, picked}
}
