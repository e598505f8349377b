package dataplane

import (
	"cmp"
	"context"
	"errors"
	"io"
	"runtime/debug"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// ErrVanished is the error for a mapped file that shrank while it was being read.
var ErrVanished = errors.New("the file was truncated while it was being read")

// Replay measures a recording, and calls emit with a Report for each epoch that has frames, by
// the recording's own clock. It waits for emit. When the recording fails or ctx is done, it emits
// what it has and returns the cause.
//
// A frame that is less than an epoch late counts in the current epoch. A longer step back starts
// another Report for the earlier time. Where the times go to and fro, as with several clocks, a few
// epochs stay open side by side.
func (w *Worker) Replay(ctx context.Context, recording Recording, emit func(*report.Report) error) error {
	profile := w.meter.options.Profile
	recording.Split(profile.Epoch)
	open := &lanes{worker: w, emit: emit, all: []*lane{{Meter: w.meter}}}

	last := time.Now()
	publish := func() {
		now := time.Now()
		w.publishTotals(open.totals())
		w.busy.Add(int64(now.Sub(last)))
		last = now
	}
	defer publish()

	bursts := 0
	measure := func(burst *packet.Burst, batch *packet.Batch, at time.Time) error {
		meter, err := open.at(at)
		if err != nil {
			return err
		}
		if feed := meter.feeder; feed != nil {
			feed.setClock(at)
		}
		if batch != nil {
			meter.measureParsed(burst, batch)
		} else {
			meter.Measure(burst)
		}
		if bursts++; bursts%publishEvery == 0 || burst.Count < len(burst.Data) {
			publish()
			return ctx.Err()
		}
		return nil
	}
	err := w.readAll(recording, measure)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return errors.Join(err, open.flush())
}

// readAll calls measure for each burst in turn, with its batch if that has been parsed already.
func (w *Worker) readAll(recording Recording, measure func(*packet.Burst, *packet.Batch, time.Time) error) (err error) {
	lends, _ := recording.(lender)
	if !w.meter.options.ReadAhead {
		lends = nil
	}
	relay := startRelay(w.meter.parser, func(p *parsed) error { return measure(&p.burst, p.batch, p.at) })
	defer func() { err = cmp.Or(relay.stop(), err) }()
	settle := relay.settle
	return GuardMapping(func() error {
		for {
			burst, err := recording.Receive()
			switch {
			case err != nil:
			case lends != nil && lends.Lend(settle):
				err = relay.pass(burst, recording.Time())
			default:
				settle()
				if err = relay.failure(); err == nil {
					err = measure(burst, nil, recording.Time())
				}
			}
			if err != nil {
				return err
			}
		}
	})
}

// GuardMapping calls read, and turns a fault in a mapped file into ErrVanished.
func GuardMapping(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover(); cause.(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = ErrVanished
		default:
			panic(cause)
		}
	}()
	return read()
}
