package dataplane

import (
	"time"

	"github.com/sketchtap/sketchtap/internal/base/prefetch"
	"github.com/sketchtap/sketchtap/packet"
)

// lender is a Recording whose frames may outlast the next Receive.
type lender interface {
	// Lend reports whether the last burst's do. It will call recall before they cease to.
	Lend(recall func()) bool
}

// Bursts change cores in parcels, because waking a goroutine takes as long as measuring several.
const parcelBursts, parcels = 8, 16

// parsed is a burst on its way from the core that read it to the one that measures it.
type parsed struct {
	batch *packet.Batch
	burst packet.Burst
	times [packet.MaxBurst]int64
	at    time.Time
}

type parcel struct {
	bursts [parcelBursts]parsed
	count  int
}

// relay has a goroutine of its own measure what its caller has read and parsed, in order.
type relay struct {
	parser      *packet.Parser
	full, empty chan *parcel
	idle        []*parcel // the caller's
	filling     *parcel
	away        int
	failed      chan struct{}
	err         error // may be read once failed is closed
}

func startRelay(parser *packet.Parser, measure func(*parsed) error) *relay {
	r := &relay{parser: parser, full: make(chan *parcel, parcels), empty: make(chan *parcel, parcels), failed: make(chan struct{})}
	go func() {
		for p := range r.full {
			if r.err == nil {
				if r.err = GuardMapping(func() error { return p.each(measure) }); r.err != nil {
					close(r.failed)
				}
			}
			p.count = 0
			r.empty <- p
		}
	}()
	return r
}

func (p *parcel) each(measure func(*parsed) error) error {
	for i := range p.count {
		if i+1 < p.count { // it is in the other core's cache
			p.bursts[i+1].batch.Prefetch()
			prefetch.Whole(&p.bursts[i+1])
		}
		if err := measure(&p.bursts[i]); err != nil {
			return err
		}
	}
	return nil
}

// pass returns the error of an earlier burst, if there has been one.
func (r *relay) pass(burst *packet.Burst, at time.Time) error {
	if r.filling == nil {
		r.filling = r.takeParcel()
	}
	next := &r.filling.bursts[r.filling.count]
	r.parser.Parse(burst, next.batch)
	if next.burst, next.at = *burst, at; burst.Times != nil {
		next.times, next.burst.Times = *burst.Times, &next.times
	}
	if r.filling.count++; r.filling.count < parcelBursts {
		return nil
	}
	r.send()
	return r.failure()
}

func (r *relay) takeParcel() (p *parcel) {
	switch last := len(r.idle) - 1; {
	case last >= 0:
		p, r.idle = r.idle[last], r.idle[:last]
	case r.away == parcels || len(r.empty) > 0:
		p, r.away = <-r.empty, r.away-1
	default:
		p = new(parcel)
		for i := range p.bursts {
			p.bursts[i].batch = new(packet.Batch)
		}
	}
	return p
}

func (r *relay) send() {
	r.full <- r.filling
	r.filling, r.away = nil, r.away+1
}

// settle returns when all that was passed has been measured.
func (r *relay) settle() {
	if r.filling != nil {
		r.send()
	}
	for ; r.away > 0; r.away-- {
		r.idle = append(r.idle, <-r.empty)
	}
}

func (r *relay) failure() error {
	select {
	case <-r.failed:
		return r.err
	default:
		return nil
	}
}

func (r *relay) stop() error {
	r.settle()
	close(r.full)
	return r.failure()
}
