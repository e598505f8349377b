//go:build dpdk

package dpdk

/*
#cgo noescape st_receive
#cgo nocallback st_receive
#include <rte_cycles.h>
#include <rte_lcore.h>
#include "shim.h"
*/
import "C"

import (
	"fmt"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/native"
	"github.com/sketchtap/sketchtap/packet"
)

// These do not compile unless C and Go agree on a burst's layout.
var (
	_ [unsafe.Sizeof(packet.Burst{})]byte         = [C.sizeof_struct_st_burst]byte{}
	_ [unsafe.Offsetof(packet.Burst{}.Count)]byte = [unsafe.Offsetof(C.struct_st_burst{}.count)]byte{}
)

type queue struct {
	state *C.struct_st_queue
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

func (q *queue) burst() *packet.Burst { return (*packet.Burst)(unsafe.Pointer(&q.state.burst)) }

func (q *queue) Receive() (*packet.Burst, error) {
	C.st_receive(q.state)
	return q.burst(), nil
}

// Drive polls in C until step returns false. See package native for what step may do.
func (q *queue) Drive(step func(*packet.Burst) bool) {
	burst := q.burst()
	native.With(func() bool { return step(burst) }, func(function, argument uintptr) {
		C.st_drive(q.state, C.uintptr_t(function), C.uintptr_t(argument))
	})
}

func (q *queue) Gaps() dataplane.Gaps {
	var counts [C.ST_GAP_BUCKETS]uint64
	for i := range counts {
		counts[i] = atomic.LoadUint64((*uint64)(&q.state.gaps[i]))
	}
	longest := atomic.LoadUint64((*uint64)(&q.state.longest_gap))
	usual := min(longest, percentile(counts[:], C.ST_GAP_STEP_BITS, 0.9999))
	cycle := float64(time.Second) / float64(C.rte_get_timer_hz())
	return dataplane.Gaps{Longest: time.Duration(float64(longest) * cycle), Usual: time.Duration(float64(usual) * cycle)}
}

// Discard receives and frees bursts without leaving C, and returns the number of frames. It is
// the ceiling that benchmarks compare with.
func (q *queue) Discard(bursts int) uint64 { return uint64(C.st_discard(q.state, C.uint(bursts))) }

// DiscardFor is Discard for a time, and its polls count in Gaps.
func (q *queue) DiscardFor(length time.Duration) uint64 {
	return uint64(C.st_discard_timed(q.state, C.uint64_t(length.Seconds()*float64(C.rte_get_timer_hz()))))
}
