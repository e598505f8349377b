// Package dataplane measures frames as fast as they come.
//
// A [Meter] holds one core's sampler and sketches. A [Worker] polls one receive queue into a
// Meter and hands over a Report at each epoch; [Replay] does the same for a recording. Between
// the source and the sample ring there is no allocation, lock or per-packet interface call.
package dataplane

import (
	"time"

	"github.com/sketchtap/sketchtap/packet"
)

// Source is one receive queue. One goroutine at a time reads it.
type Source interface {
	// Receive returns the next frames, which stay valid until the next call. When there are none it
	// returns an empty burst: at once the first time, and within some milliseconds after that.
	// At the end it returns io.EOF.
	Receive() (*packet.Burst, error)
}

// ThreadBound is a Source that keeps state in the thread that polls it.
type ThreadBound interface {
	Source
	// Enter and Leave are called on the polling thread, before and after all calls to Receive.
	Enter() error
	Leave()
}

// Recording is a Source of past frames, with their own times.
type Recording interface {
	Source
	// Split keeps each burst from spanning a multiple of period on the Unix clock.
	Split(period time.Duration)
	// Time is when the last burst's first frame was captured.
	Time() time.Time
}

// Port is a live interface with one or more receive queues.
type Port interface {
	Queues() []Source
	// Status may be called from any goroutine, while the queues are being read.
	Status() (Status, error)
	// Close may be called once nothing reads the queues.
	Close() error
}

// Status describes a Port. Its counts run from when the port was opened.
type Status struct {
	NICDropped    uint64 // frames that the device had no room for
	KernelDropped uint64 // frames that the kernel had no room for
	NotForwarded  uint64 // frames that were measured, but that the outgoing port had no room for
	Up            bool
	Speed         uint64 // bits per second; 0 if unknown
	Index         uint32 // the interface's number, never 0
}
