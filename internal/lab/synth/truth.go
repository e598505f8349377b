package synth

import "github.com/sketchtap/sketchtap/packet"

// Size is how much a flow sent. Bytes are those of untagged frames, without FCS.
type Size struct {
	Packets, Bytes int
}

// FrameLength is that of the packet's untagged frame, without FCS.
func (p *Packet) FrameLength() int { return max(ethernetLength+p.Length, shortestFrame) }

// Truth counts every flow of the traffic once, whatever its path.
func (o Options) Truth() map[packet.Key]Size {
	flows := map[packet.Key]Size{}
	for p := range o.Traffic() {
		size := flows[p.Key]
		flows[p.Key] = Size{Packets: size.Packets + 1, Bytes: size.Bytes + p.FrameLength()}
	}
	return flows
}
