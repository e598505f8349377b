package afxdp

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/netdev"
	"github.com/sketchtap/sketchtap/packet"
)

const (
	// chunkCount is also the size of both rings, so the fill ring always has room.
	chunkCount = 8192
	// copyNap is half of what the rings hold at the 4 Mpps that copying may reach.
	copyNap = time.Millisecond
)

// layout says how frames lie in the memory that a socket shares with the kernel.
type layout struct {
	chunkSize int
	chained   bool // a frame may span chunks
}

func layoutFor(mtu int) layout {
	const headroom, linkHeaders, small, large = 256, 14 + 2*4, 2048, 4096
	// Drivers keep a further 320 bytes of a page for themselves.
	const largestWhole = large - headroom - 320
	switch frame := mtu + linkHeaders; {
	case frame <= small-headroom:
		return layout{chunkSize: small}
	default:
		return layout{chunkSize: large, chained: frame > largestWhole}
	}
}

// sharedRing is a ring in memory that the kernel maps too.
type sharedRing[T uint64 | unix.XDPDesc] struct {
	producer, consumer, flags *uint32
	entries                   *[chunkCount]T
}

type socket struct {
	fd       int
	mappings [][]byte
	chunks   []byte
	layout   layout
	copies   bool
	fill     sharedRing[uint64]
	received sharedRing[unix.XDPDesc]

	waiter         netdev.Waiter
	burst          packet.Burst
	returned, read uint32 // received entries whose chunks were refilled, and that were read
}

func openSocket(device netdev.Device, queue int, l layout, tryZeroCopy bool) (*socket, error) {
	modes := []uint16{unix.XDP_COPY}
	if tryZeroCopy {
		modes = []uint16{unix.XDP_ZEROCOPY, unix.XDP_COPY}
	}
	var err error
	for _, mode := range modes {
		s := &socket{layout: l}
		if s.fd, err = netdev.Socket(unix.AF_XDP, unix.SOCK_RAW); err != nil {
			return nil, err
		}
		s.waiter.FD, s.copies = s.fd, mode == unix.XDP_COPY
		s.fitNap(device.Speed())
		if err = s.setUp(); err == nil {
			err = s.bind(device, queue, mode)
		}
		if err == nil {
			return s, nil
		}
		err = errors.Join(err, s.close())
	}
	return nil, err
}

// fitNap keeps a nap to half of what the rings hold at the link's line rate.
func (s *socket) fitNap(speed uint64) {
	const timerSlack = 50 * time.Microsecond
	nap := copyNap
	if !s.copies {
		nap = min(nap, dataplane.LineRateTime(chunkCount/2, speed)-timerSlack)
	}
	s.waiter.SetNap(nap)
}

func (s *socket) setUp() (err error) {
	if s.chunks, err = s.mmap(-1, 0, chunkCount*s.layout.chunkSize, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err != nil {
		return err
	}
	memory := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&s.chunks[0]))), Len: uint64(len(s.chunks)), Size: uint32(s.layout.chunkSize)}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(s.fd), unix.SOL_XDP, unix.XDP_UMEM_REG, uintptr(unsafe.Pointer(&memory)), unsafe.Sizeof(memory), 0)
	if errno == unix.ENOBUFS {
		return fmt.Errorf("locking %d MB for a queue needs CAP_IPC_LOCK or a higher memlock limit; see sketchtap doctor", len(s.chunks)>>20)
	} else if errno != 0 {
		return fmt.Errorf("register memory: %w", errno)
	}

	var offsets unix.XDPMmapOffsets
	if err := errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_UMEM_FILL_RING, chunkCount),
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_UMEM_COMPLETION_RING, 64), // unused, but bind wants it
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_RX_RING, chunkCount),
		getOption(s.fd, unix.XDP_MMAP_OFFSETS, &offsets),
	); err != nil {
		return fmt.Errorf("set up the rings: %w", err)
	}
	if err := errors.Join(s.fill.open(s, unix.XDP_UMEM_PGOFF_FILL_RING, offsets.Fr), s.received.open(s, unix.XDP_PGOFF_RX_RING, offsets.Rx)); err != nil {
		return err
	}
	for i := range s.fill.entries {
		s.fill.entries[i] = uint64(i * s.layout.chunkSize)
	}
	*s.fill.producer = chunkCount
	return nil
}

func (s *socket) mmap(fd int, offset int64, length, flags int) ([]byte, error) {
	memory, err := unix.Mmap(fd, offset, length, unix.PROT_READ|unix.PROT_WRITE, flags|unix.MAP_POPULATE)
	if err != nil {
		return nil, fmt.Errorf("map %d bytes: %w", length, err)
	}
	s.mappings = append(s.mappings, memory)
	return memory, nil
}

func (r *sharedRing[T]) open(s *socket, page int64, at unix.XDPRingOffset) error {
	memory, err := s.mmap(s.fd, page, int(at.Desc)+int(unsafe.Sizeof(*r.entries)), unix.MAP_SHARED)
	if err != nil {
		return err
	}
	word := func(offset uint64) *uint32 { return (*uint32)(unsafe.Pointer(&memory[offset])) }
	r.producer, r.consumer, r.flags = word(at.Producer), word(at.Consumer), word(at.Flags)
	r.entries = (*[chunkCount]T)(unsafe.Pointer(&memory[at.Desc]))
	return nil
}

func (s *socket) bind(device netdev.Device, queue int, mode uint16) error {
	address := unix.SockaddrXDP{Flags: mode | unix.XDP_USE_NEED_WAKEUP, Ifindex: uint32(device.Index), QueueID: uint32(queue)}
	if s.layout.chained {
		address.Flags |= unix.XDP_USE_SG
	}
	// The kernel frees the queue of a closed socket a little later.
	err := unix.Bind(s.fd, &address)
	for deadline := time.Now().Add(3 * time.Second); errors.Is(err, unix.EBUSY) && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
		err = unix.Bind(s.fd, &address)
	}
	if err != nil {
		return explainChained(fmt.Errorf("bind a socket: %w", err), device, s.layout.chained)
	}
	return nil
}

func getOption[T unix.XDPMmapOffsets | unix.XDPStatistics | uint32](fd, option int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option), uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func (s *socket) zeroCopy() bool {
	var options uint32
	return getOption(s.fd, unix.XDP_OPTIONS, &options) == nil && options&unix.XDP_OPTIONS_ZEROCOPY != 0
}

// dropped leaves out the empty-fill-ring count, which counts attempts rather than frames.
func (s *socket) dropped() (uint64, error) {
	var stats unix.XDPStatistics
	err := getOption(s.fd, unix.XDP_STATISTICS, &stats)
	return stats.Rx_dropped + stats.Rx_ring_full, err
}

func (s *socket) close() error {
	err := unix.Close(s.fd)
	for _, memory := range s.mappings {
		err = errors.Join(err, unix.Munmap(memory))
	}
	return err
}
