package synth

import "github.com/sketchtap/sketchtap/packet"

// Size is how much a flow sent. Bytes are those of untagged frames, without FCS.
type Size struct {
	Packets, Bytes int
}

// Truth counts every flow of the traffic once, whatever its path.
func (o Options) Truth() map[packet.Key]Size {
	flows := map[packet.Key]Size{}
	for p := range o.Traffic() {
		size := flows[p.Key]
		flows[p.Key] = Size{Packets: size.Packets + 1, Bytes: size.Bytes + max(ethernetLength+p.Length, shortestFrame)}
	}
	return flows
}
