package afxdp

import (
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/packet"
)

func (s *socket) Receive() (*packet.Burst, error) {
	s.refill()
	if s.collect(); s.burst.Count == 0 {
		s.waiter.Wait()
		s.collect()
	}
	if s.burst.Count > 0 {
		s.waiter.Reset()
	}
	return &s.burst, nil
}

// refill gives the last burst's chunks back to the kernel.
func (s *socket) refill() {
	if s.returned == s.read {
		return
	}
	// Every chunk that is received is refilled, so the two rings advance in step.
	chunkStart := ^uint64(s.layout.chunkSize - 1)
	for ; s.returned != s.read; s.returned++ {
		s.fill.entries[s.returned%chunkCount] = s.received.entries[s.returned%chunkCount].Addr & chunkStart
	}
	atomic.StoreUint32(s.received.consumer, s.read)
	atomic.StoreUint32(s.fill.producer, s.read+chunkCount)
	if atomic.LoadUint32(s.fill.flags)&unix.XDP_RING_NEED_WAKEUP != 0 {
		_, _, _ = unix.Syscall6(unix.SYS_RECVFROM, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0) // only wakes the driver
	}
}

// collect takes whole frames from the ring. Of a frame that spans chunks it keeps the first.
func (s *socket) collect() {
	s.burst.Count = 0
	var first unix.XDPDesc
	var length uint32
	for next, produced := s.read, atomic.LoadUint32(s.received.producer); next != produced && s.burst.Count < packet.MaxBurst; {
		entry := s.received.entries[next%chunkCount]
		if next == s.read {
			first, length = entry, 0
		}
		next, length = next+1, length+entry.Len
		if entry.Options&unix.XDP_PKT_CONTD == 0 {
			s.burst.Add(s.chunks[first.Addr:first.Addr+uint64(first.Len)], length)
			s.read = next
		}
	}
}
