package synth

import "github.com/sketchtap/sketchtap/packet"

// Bursts holds what one tap sees in memory. Each frame starts on a cache line, as a NIC lays them out.
func (o Options) Bursts(tap, snapLength int) []*packet.Burst {
	const line, arenaSize = 64, 8 << 20
	var bursts []*packet.Burst
	var arena []byte
	for p := range o.Traffic() {
		if !p.SeenBy(tap) {
			continue
		}
		if len(arena) < 2*MaxFrame {
			arena = make([]byte, arenaSize)
		}
		if len(bursts) == 0 || bursts[len(bursts)-1].Count == packet.MaxBurst {
			bursts = append(bursts, &packet.Burst{})
		}
		frame, wireLength := p.AppendFrame(arena[:0], tap, snapLength)
		bursts[len(bursts)-1].Add(frame, uint32(wireLength))
		arena = arena[(len(frame)+line-1)&^(line-1):]
	}
	return bursts
}
