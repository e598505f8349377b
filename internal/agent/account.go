package agent

import (
	"errors"
	"sync"

	"github.com/sketchtap/sketchtap/dataplane"
)

// Drops are the frames that were lost before they could be measured, by cause.
type Drops struct {
	NIC      uint64 `json:"nic"`       // the device had no room
	Kernel   uint64 `json:"kernel"`    // a socket had none
	Errors   uint64 `json:"errors"`    // too long, too short or damaged
	Driver   uint64 `json:"driver"`    // by a counter of the driver's own
	NoBuffer uint64 `json:"no_buffer"` // the pool of mbufs was empty
}

func (d *Drops) add(s dataplane.Status) {
	d.NIC, d.Kernel, d.Errors = d.NIC+s.NICDropped, d.Kernel+s.KernelDropped, d.Errors+s.Damaged
	d.Driver, d.NoBuffer = d.Driver+s.DriverDropped, d.NoBuffer+s.NoBuffer
}

// account keeps a port's counts for the time in which it is measured, and through a driver's resets.
// A port drops frames before its workers start and after they end, and those are no measurement's.
type account struct {
	port dataplane.Port

	lock       sync.Mutex
	open       bool
	read, kept dataplane.Status // the port's last counts, and ours
	unreadable uint64           // reads that failed
}

// status reads the port's state. If that fails, it gives the last counts with the error.
func (a *account) status() (dataplane.Status, error) { return a.update(nil) }

func (a *account) begin() { _, _ = a.update(func() { a.open = true }) } // the epoch loop reports a failed port
func (a *account) end()   { _, _ = a.update(func() { a.open = false }) }

func (a *account) update(then func()) (dataplane.Status, error) {
	a.lock.Lock()
	defer a.lock.Unlock()
	if then != nil {
		defer then()
	}
	now, err := a.port.Status()
	switch {
	case errors.Is(err, dataplane.ErrUnreadable):
		a.unreadable++
		return a.kept, err
	case err != nil:
		a.kept.Up = false
		return a.kept, err
	}
	kept := now
	before, last := counts(&a.kept), counts(&a.read)
	for i, count := range counts(&kept) {
		if *count >= *last[i] { // else it was reset
			*count -= *last[i]
		}
		if !a.open && i < countsOfIdlePort {
			*count = 0
		}
		*count += *before[i]
	}
	a.read, a.kept = now, kept
	return kept, nil
}

func (a *account) failedReads() uint64 {
	a.lock.Lock()
	defer a.lock.Unlock()
	return a.unreadable
}

// countsOfIdlePort is how many of counts can grow while nothing polls.
const countsOfIdlePort = 4

func counts(s *dataplane.Status) [7]*uint64 {
	return [...]*uint64{&s.NICDropped, &s.KernelDropped, &s.Damaged, &s.DriverDropped, &s.NoBuffer, &s.Shortages, &s.NotForwarded}
}
