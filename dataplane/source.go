// Package dataplane measures frames as fast as they come.
//
// A [Meter] holds one core's sampler and sketches. A [Worker] polls one receive queue into a
// Meter and hands over a Report at each epoch; [Replay] does the same for a recording. Between
// the source and the sample ring there is no allocation, lock or per-packet interface call.
package dataplane

import (
	"errors"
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
	// Status may be called from any goroutine, while the queues are being read. Unless its error
	// wraps ErrUnreadable, the port is gone for good.
	Status() (Status, error)
	// Close may be called once nothing reads the queues.
	Close() error
}

// ErrUnreadable is wrapped by an error of Status that may pass.
var ErrUnreadable = errors.New("the port's state cannot be read")

// Status describes a Port. Its counts run from when the port was opened, unless a driver resets them.
type Status struct {
	// Frames that were lost before they could be measured.
	NICDropped    uint64 // the device had no room for them
	KernelDropped uint64 // the kernel had none
	Damaged       uint64 // too long, too short, or with a bad checksum
	DriverDropped uint64 // by a counter of the driver's own
	NoBuffer      uint64 // the driver took them, and had no buffer to put them in
	// Uncounted is set if the driver can lose frames that none of these count.
	Uncounted bool

	Shortages    uint64 // times that the driver could not get buffers, which need not lose a frame
	NotForwarded uint64 // frames that were measured, but that the outgoing port had no room for
	Up           bool
	Speed        uint64 // bits per second; 0 if unknown
	Index        uint32 // the interface's number, never 0
}

// Lost is how many frames are known to have been lost before they could be measured.
func (s Status) Lost() uint64 {
	return s.NICDropped + s.KernelDropped + s.Damaged + s.DriverDropped + s.NoBuffer
}

// Gaps describes the times from one poll of a queue to the next, which its ring has to bridge.
type Gaps struct {
	Longest time.Duration
	Usual   time.Duration // the 99.99th percentile, rounded up by at most an eighth
}

// Timed is a Source that times its polls.
type Timed interface {
	Source
	// Gaps may be called from any goroutine, until the port is closed.
	Gaps() Gaps
}

// LineRateTime is how long a link takes to bring so many of the smallest frames. A link of unknown
// speed is taken for 10 GbE.
func LineRateTime(frames int, speed uint64) time.Duration {
	const bitsOnTheWire, usualSpeed = (64 + 20) * 8, 10e9
	if speed == 0 {
		speed = usualSpeed
	}
	return time.Duration(uint64(frames) * bitsOnTheWire * uint64(time.Second) / speed)
}
