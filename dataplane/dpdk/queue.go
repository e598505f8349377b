//go:build dpdk

package dpdk

/*
#cgo noescape st_receive
#cgo nocallback st_receive
#include <rte_lcore.h>
#include "shim.h"
*/
import "C"

import (
	"fmt"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/packet"
)

// A nap, with the kernel's timer slack, is a third of what a ring holds at 10 GbE line rate.
const (
	emptyPollsBeforeNap = 4096
	nap                 = 50 * time.Microsecond
)

// These do not compile unless C and Go agree on a burst's layout.
var (
	_ [unsafe.Sizeof(packet.Burst{})]byte         = [C.sizeof_struct_st_burst]byte{}
	_ [unsafe.Offsetof(packet.Burst{}.Count)]byte = [unsafe.Offsetof(C.struct_st_burst{}.count)]byte{}
)

type queue struct {
	state      *C.struct_st_queue
	emptyPolls int
	busyPoll   bool
}

// Enter gives the thread an lcore id, and with it a mempool cache.
func (q *queue) Enter() error {
	if rc := C.st_thread_register(); rc < 0 {
		return fmt.Errorf("register a worker with DPDK: %w", syscall.Errno(-rc))
	}
	return nil
}

func (q *queue) Leave() {
	C.st_release(q.state)
	C.rte_thread_unregister()
}

func (q *queue) Receive() (*packet.Burst, error) {
	C.st_receive(q.state)
	burst := (*packet.Burst)(unsafe.Pointer(&q.state.burst))
	if burst.Count != 0 {
		q.emptyPolls = 0
	} else if q.emptyPolls++; q.emptyPolls > emptyPollsBeforeNap && !q.busyPoll {
		_ = unix.Nanosleep(&unix.Timespec{Nsec: nap.Nanoseconds()}, nil) // a signal only shortens it
	}
	return burst, nil
}

// Discard receives and frees bursts without leaving C, and returns the number of frames. It is
// the ceiling that benchmarks compare with.
func (q *queue) Discard(bursts int) uint64 { return uint64(C.st_discard(q.state, C.uint(bursts))) }
