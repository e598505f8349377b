//go:build dpdk

package dpdk

/*
#include <stdlib.h>
#include <rte_ethdev.h>
#include "shim.h"
*/
import "C"

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/sketchtap/sketchtap/dataplane"
)

func (p *port) Status() (dataplane.Status, error) {
	var read C.struct_st_status
	rc := C.st_port_status(p.id, &read)
	if read.removed {
		return dataplane.Status{}, errors.New("the device was removed")
	}
	damaged, damagedRC := sumCounters(p.id, p.counters.damaged)
	dropped, droppedRC := sumCounters(p.id, p.counters.dropped)
	if rc = min(rc, damagedRC, droppedRC); rc < 0 {
		return dataplane.Status{}, fmt.Errorf("%w: %w", dataplane.ErrUnreadable, syscall.Errno(-rc))
	}
	status := dataplane.Status{
		NICDropped: uint64(read.missed), Damaged: damaged, DriverDropped: dropped, Shortages: uint64(read.no_buffer),
		// A driver that has counted a miss can count them, whatever is known of it.
		Uncounted: !p.traits.countsMissed && read.missed == 0 || p.counters.lacking || p.blind,
		Up:        bool(read.up), Speed: uint64(read.megabits) * 1e6, Index: uint32(p.id) + 1,
	}
	if p.traits.damaged == nil {
		status.Damaged += uint64(read.errors)
	}
	if p.traits.losesOnNoBuf {
		status.NoBuffer = status.Shortages
	}
	for _, q := range p.queues {
		status.NotForwarded += atomic.LoadUint64((*uint64)(&q.state.unsent))
	}
	p.fitNap(status.Speed)
	return status, nil
}

// timing assumes the port's highest speed while the link's is unknown.
func (p *port) timing(linkSpeed uint64) (speed uint64, lasts, nap time.Duration) {
	if p.holds != 0 {
		speed = cmp.Or(linkSpeed, p.topSpeed, 10e9)
		lasts = dataplane.LineRateTime(p.holds, speed)
	}
	if !p.busyPoll {
		nap = napFor(lasts)
	}
	return speed, lasts, nap
}

func (p *port) fitNap(linkSpeed uint64) {
	_, _, nap := p.timing(linkSpeed)
	for _, q := range p.queues {
		if now := (*uint32)(&q.state.nap); atomic.LoadUint32(now) != uint32(nap) { // a store would take the worker's cache line
			atomic.StoreUint32(now, uint32(nap))
		}
	}
}

// ownCounters are the ids of a driver's extended statistics that count lost frames.
type ownCounters struct {
	damaged, dropped []C.uint64_t
	lacking          bool // one that the driver should have is not there
}

func findOwnCounters(id C.uint16_t, t traits) (found ownCounters) {
	find := func(into *[]C.uint64_t, names []string) {
		for _, name := range names {
			var counter C.uint64_t
			cName := C.CString(name)
			if C.rte_eth_xstats_get_id_by_name(id, cName, &counter) == 0 {
				*into = append(*into, counter)
			} else {
				found.lacking = true
			}
			C.free(unsafe.Pointer(cName))
		}
	}
	find(&found.damaged, t.damaged)
	find(&found.damaged, t.moreDamaged)
	find(&found.dropped, t.ownDrops)
	return found
}

func sumCounters(id C.uint16_t, counters []C.uint64_t) (sum uint64, rc C.int) {
	if len(counters) == 0 {
		return 0, 0
	}
	values := make([]C.uint64_t, len(counters))
	rc = C.rte_eth_xstats_get_by_id(id, &counters[0], &values[0], C.uint(len(counters)))
	for _, value := range values {
		sum += uint64(value)
	}
	return sum, rc
}
