package p4

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/packet"
)

// The label that SketchtapEgress puts in front of a sample.
const (
	labelType   = 0x88B5 // IEEE's local experimental EtherType
	typeAt      = 12
	portAt      = 14
	lengthAt    = 16
	sequenceAt  = 20
	labelLength = 24
)

// Samples is a dataplane.Source of the frames that a switch has sampled. Each frame's ingress
// interface is its port on the switch, plus one.
type Samples struct {
	cpuPort dataplane.Source
	burst   packet.Burst
	ports   [packet.MaxBurst]uint32

	next uint32 // sequence number
	lost atomic.Uint64
}

// NewSamples reads the far end of the switch's CPU port, and passes over other traffic on it.
func NewSamples(cpuPort dataplane.Source) *Samples {
	s := &Samples{cpuPort: cpuPort}
	s.burst.Ingress = &s.ports
	return s
}

// Receive implements dataplane.Source.
func (s *Samples) Receive() (*packet.Burst, error) {
	labelled, err := s.cpuPort.Receive()
	if err != nil {
		return nil, err
	}
	s.burst.Count = 0
	for i := range labelled.Count {
		frame := labelled.Frame(i)
		if len(frame) <= labelLength || binary.BigEndian.Uint16(frame[typeAt:]) != labelType {
			continue
		}
		sequence := binary.BigEndian.Uint32(frame[sequenceAt:])
		if gap := int32(sequence - s.next); gap > 0 { // backwards is a switch that was set up again
			s.lost.Add(uint64(gap))
		}
		s.next = sequence + 1
		length := binary.BigEndian.Uint32(frame[lengthAt:])
		s.ports[s.burst.Count] = uint32(binary.BigEndian.Uint16(frame[portAt:])) + 1
		frame = frame[labelLength:]
		s.burst.Add(frame[:min(uint32(len(frame)), length)], length) // without the CPU link's padding
	}
	return &s.burst, nil
}

// Lost is how many samples the switch took that never arrived. Any goroutine may call it.
func (s *Samples) Lost() uint64 { return s.lost.Load() }
