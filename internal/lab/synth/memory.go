package synth

import (
	"io"
	"iter"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/packet"
)

const cacheLine = 64

// Memory is a dataplane.Source of frames that lie as a NIC would leave them: on huge pages, each
// at the start of a cache line, with a small descriptor.
type Memory struct {
	arena   []byte
	lengths []frameLengths

	next, offset int
	burst        packet.Burst
}

type frameLengths struct {
	captured, wire uint16
}

// Memory holds what one tap sees.
func (o Options) Memory(tap, snapLength int) *Memory { return MemoryOf(tap, snapLength, o.Traffic()) }

// MemoryOf is Memory for any packets.
func MemoryOf(tap, snapLength int, packets iter.Seq[*Packet]) *Memory {
	m := &Memory{burst: packet.Burst{Ahead: packet.MaxBurst * cacheLine}}
	for p := range packets {
		if !p.SeenBy(tap) {
			continue
		}
		start := len(m.arena)
		var wire int
		m.arena, wire = p.AppendFrame(m.arena, tap, snapLength)
		m.lengths = append(m.lengths, frameLengths{uint16(len(m.arena) - start), uint16(wire)})
		m.arena = append(m.arena, zeros[:-len(m.arena)&(cacheLine-1)]...)
	}
	hugemem.Promote(m.arena)
	return m
}

// Receive returns io.EOF after the last frame, and then starts over.
func (m *Memory) Receive() (*packet.Burst, error) {
	lengths := m.lengths[m.next:min(m.next+packet.MaxBurst, len(m.lengths))]
	if len(lengths) == 0 {
		m.next, m.offset = 0, 0
		return nil, io.EOF
	}
	b, arena, offset := &m.burst, m.arena, m.offset
	for i, length := range lengths {
		i &= packet.MaxBurst - 1
		b.Data[i], b.Captured[i], b.Wire[i] = &arena[offset], uint32(length.captured), uint32(length.wire)
		offset += (int(length.captured) + cacheLine - 1) &^ (cacheLine - 1)
	}
	b.Count, m.next, m.offset = len(lengths), m.next+len(lengths), offset
	return b, nil
}

// Each visits the bursts of one pass.
func (m *Memory) Each(visit func(*packet.Burst)) {
	for burst, err := m.Receive(); err == nil; burst, err = m.Receive() {
		visit(burst)
	}
}

// Frames is how many frames one pass has.
func (m *Memory) Frames() int { return len(m.lengths) }
