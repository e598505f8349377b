package tofino

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/packet"
)

// The copy_h in front of a sample.
const (
	copyPortAt   = 4
	copyLengthAt = 6
	copyTypeAt   = 12
	copyType     = 0x88B5
)

// sampleTransit is how long a sample may take from the chip's counter to us.
const sampleTransit = 200 * time.Millisecond

// Samples is a dataplane.Source of the frames that a chip has sampled. Each frame's ingress
// interface is its device port, plus one.
type Samples struct {
	cpuPort  dataplane.Source
	burst    packet.Burst
	ports    [packet.MaxBurst]uint32
	received atomic.Uint64

	lock sync.Mutex // not on the packet path
	lost uint64
	// accounted is what had been received or lost when the chip's counter was last zeroed.
	accounted uint64
}

// NewSamples reads the far end of the chip's CPU port, and passes over other traffic on it.
func NewSamples(cpuPort dataplane.Source) *Samples {
	s := &Samples{cpuPort: cpuPort}
	s.burst.Ingress = &s.ports
	return s
}

// Receive implements dataplane.Source.
func (s *Samples) Receive() (*packet.Burst, error) {
	copies, err := s.cpuPort.Receive()
	if err != nil {
		return nil, err
	}
	s.burst.Count = 0
	for i := range copies.Count {
		frame := copies.Frame(i)
		if len(frame) <= copyHeaderBytes || binary.BigEndian.Uint16(frame[copyTypeAt:]) != copyType {
			continue
		}
		length := uint32(binary.BigEndian.Uint16(frame[copyLengthAt:]))
		s.ports[s.burst.Count] = uint32(binary.BigEndian.Uint16(frame[copyPortAt:])) + 1
		if frame = frame[copyHeaderBytes:]; length == 0 { // not IP, so the chip does not know
			length = uint32(len(frame))
		}
		s.burst.Add(frame[:min(uint32(len(frame)), length)], length)
	}
	s.received.Add(uint64(s.burst.Count))
	return &s.burst, nil
}

func (s *Samples) restart() {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.accounted = s.received.Load() + s.lost
}

// expect takes the chip's count. Later samples hide as many lost ones, until the next count.
func (s *Samples) expect(delivered uint64) {
	s.lock.Lock()
	defer s.lock.Unlock()
	due := s.accounted + delivered
	time.AfterFunc(sampleTransit, func() {
		s.lock.Lock()
		defer s.lock.Unlock()
		s.lost = max(s.lost, due-min(due, s.received.Load()))
	})
}

// Lost is how many samples the chip sent that never arrived, as of the last epoch. Any goroutine may call it.
func (s *Samples) Lost() uint64 {
	s.lock.Lock()
	defer s.lock.Unlock()
	return s.lost
}
