package netdev

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Socket opens a raw socket, and says what is missing when that is not allowed.
func Socket(family, kind int) (int, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.EPERM):
		return -1, fmt.Errorf("open a socket: %w: it needs CAP_NET_RAW; see sketchtap doctor", err)
	case err != nil:
		return -1, fmt.Errorf("open a socket: %w", err)
	}
	return fd, nil
}

// Promiscuous makes the interface take all frames until the returned socket is closed, which
// a crash does too.
func (d Device) Promiscuous() (fd int, err error) {
	if fd, err = Socket(unix.AF_PACKET, unix.SOCK_RAW); err != nil {
		return -1, err
	}
	request := unix.PacketMreq{Ifindex: int32(d.Index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request); err != nil {
		return -1, errors.Join(fmt.Errorf("turn on promiscuous mode: %w", err), unix.Close(fd))
	}
	return fd, nil
}

// Waiter backs off from an empty ring. Being woken for each packet costs far more than measuring
// it, so it first naps to let frames gather, and sleeps on the socket only if none came.
type Waiter struct {
	FD int

	nap   atomic.Int64
	empty int
}

// SetNap says how long the ring can be left at the highest rate. Until then there is no nap, which
// suits a kernel that batches by itself. It may be called from any goroutine.
func (w *Waiter) SetNap(nap time.Duration) { w.nap.Store(int64(nap)) }

// Reset notes that frames came.
func (w *Waiter) Reset() { w.empty = 0 }

// Wait is called for each look at an empty ring.
func (w *Waiter) Wait() {
	const pollMilliseconds = 10
	switch w.empty++; {
	case w.empty == 1:
	case w.empty == 2 && w.nap.Load() > 0:
		_ = unix.Nanosleep(&unix.Timespec{Nsec: w.nap.Load()}, nil) // a signal only shortens it
	default:
		sockets := [1]unix.PollFd{{Fd: int32(w.FD), Events: unix.POLLIN}}
		if _, err := unix.Poll(sockets[:], pollMilliseconds); err == nil && sockets[0].Revents&unix.POLLERR != 0 {
			// The link is down or gone, which Status reports. Clear the error, and do not spin on it.
			_, _ = unix.GetsockoptInt(w.FD, unix.SOL_SOCKET, unix.SO_ERROR)
			time.Sleep(time.Millisecond)
		}
	}
}
