// Package pcapfile reads pcap, pcapng and ERF captures in bursts, without copying plain files.
package pcapfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/sketchtap/sketchtap/packet"
)

// MaxRecord is the longest frame that a capture may hold. BIG TCP's are half as long.
const MaxRecord = 1 << 20

// ErrNotCapture is wrapped by the error for a file in some other format.
var ErrNotCapture = errors.New("not a pcap or pcapng capture")

// ErrEmpty is wrapped by the error for a file with nothing in it, as a rotating capture leaves.
var ErrEmpty = fmt.Errorf("%w: it is empty", ErrNotCapture)

// format reads records.
type format interface {
	// fill adds frames to r.burst. It returns errBurstDone, or why it cannot go on.
	fill(r *Reader) error
}

var errBurstDone = errors.New("the burst is complete")

// Reader is a dataplane.Recording.
type Reader struct {
	in     *input
	format format
	burst  packet.Burst
	times  [packet.MaxBurst]int64
	err    error // returned once the frames before it have been

	period      int64
	first       int64 // the time of the burst's first frame, in Unix nanoseconds
	from, until int64 // the times that the burst may hold

	warnings []string
}

// Open reads the capture at path, or standard input for "-". It may be compressed with gzip,
// zstd, xz, bzip2 or lz4.
func Open(path string) (*Reader, error) {
	in, err := openInput(path)
	if err != nil {
		return nil, err
	}
	return newReader(in)
}

// NewReader reads a capture from a stream.
func NewReader(stream io.Reader) (*Reader, error) {
	in := &input{name: "capture"}
	if err := in.startStream(stream); err != nil {
		return nil, err
	}
	return newReader(in)
}

func newReader(in *input) (*Reader, error) {
	r := &Reader{in: in}
	r.burst.Times = &r.times
	if err := r.readHeader(); err != nil {
		_ = in.close()
		return nil, fmt.Errorf("%s: %w", in.name, err)
	}
	return r, nil
}

func (r *Reader) readHeader() (err error) {
	if err := r.in.need(pcapHeaderLength); errors.Is(err, io.EOF) {
		return ErrEmpty
	} else if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: it is only %d bytes long", ErrNotCapture, len(r.in.data))
	} else if err != nil {
		return err
	}
	if binary.BigEndian.Uint32(r.in.data) == sectionBlock {
		r.format = &pcapng{}
		return nil
	}
	r.format, err = readPcapHeader(r.in)
	return err
}

// Receive implements dataplane.Source. A capture that is cut off ends with io.EOF and a warning.
func (r *Reader) Receive() (*packet.Burst, error) {
	r.burst.Count = 0
	if r.err == nil {
		r.in.slide()
		before := r.in.offset
		switch err := r.format.fill(r); {
		case errors.Is(err, errBurstDone):
		case errors.Is(err, io.EOF):
			r.err = io.EOF
		case errors.Is(err, io.ErrUnexpectedEOF):
			r.warn(fmt.Sprintf("cut off in the record at offset %d; what comes before it was read", r.in.offset))
			r.err = io.EOF
		default:
			r.err = fmt.Errorf("%s: at offset %d: %w", r.in.name, r.in.offset, err)
		}
		if r.in.frames += int64(r.burst.Count); r.in.mapping != nil {
			r.burst.Ahead = int(r.in.offset - before)
		}
	}
	if r.burst.Count == 0 {
		return nil, r.err
	}
	return &r.burst, nil
}

// need makes length bytes available. Reading more would move the burst's frames, or keep them
// waiting on a pipe, so a burst ends there.
func (r *Reader) need(length int) error {
	switch {
	case len(r.in.data) >= length:
		return nil
	case r.burst.Count > 0:
		return errBurstDone
	}
	return r.in.need(length)
}

// admit reports whether the burst has a place for a frame of this time and link.
func (r *Reader) admit(at int64, link packet.Link) bool {
	if r.burst.Count > 0 {
		return r.burst.Count < packet.MaxBurst && at >= r.from && at < r.until && link == r.burst.Link
	}
	r.first, r.burst.Link = at, link
	r.from, r.until = math.MinInt64, math.MaxInt64
	if r.period != 0 {
		r.from = at - at%r.period
		r.until = r.from + r.period
	}
	return true
}

func (r *Reader) warn(text string) {
	const maxWarnings = 16
	if len(r.warnings) < maxWarnings {
		r.warnings = append(r.warnings, r.in.name+": "+text)
	}
}

// Lend reports whether frames stay valid until Close, as those of a plain file do.
func (r *Reader) Lend(func()) bool { return r.in.mapping != nil }

// Split implements dataplane.Recording.
func (r *Reader) Split(period time.Duration) { r.period = int64(period) }

// Time implements dataplane.Recording.
func (r *Reader) Time() time.Time { return time.Unix(0, r.first) }

// Warnings lists what was wrong with the capture, but did not stop the reading.
func (r *Reader) Warnings() []string { return r.warnings }

// Progress returns how many of the file's bytes have been read, and its size, which is 0 for a
// pipe. It may be called from any goroutine.
func (r *Reader) Progress() (done, size int64) { return r.in.done.Load(), r.in.size }

// Interrupt ends a capture that comes through a pipe, and wakes a Receive that waits for it.
// It may be called from any goroutine.
func (r *Reader) Interrupt() {
	if r.in.pipe != nil {
		_ = r.in.pipe.Close() // always nil
	}
}

// Close releases the file. Frames from it are no longer valid.
func (r *Reader) Close() error { return r.in.close() }

func checkRecord(length uint32) error {
	if length > MaxRecord {
		return fmt.Errorf("a record claims %d bytes, above the limit of %d: the capture is damaged", length, MaxRecord)
	}
	return nil
}
