package agent

import (
	"context"
	"errors"

	"github.com/sketchtap/sketchtap/internal/agent/spool"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/report"
)

// spools reports whether a Report may wait on disk. A replay's waits in its capture.
func (p *publisher) spools(parcel bus.Parcel) bool { return p.spool != nil && !parcel.Label.Replay }

func (p *publisher) spooled() int {
	if p.spool == nil {
		return 0
	}
	return p.spool.Len()
}

func (p *publisher) stash(parcel bus.Parcel) {
	evicted, err := p.spool.Put(parcel.Data)
	if evicted > 0 {
		p.log.Warn("the spool is full, so its oldest Reports were dropped; see --spool-size", "dropped", p.dropped.Add(uint64(evicted)))
	}
	if err != nil {
		p.log.Error("dropped a Report, because the spool cannot be written", "cause", err, "dropped", p.dropped.Add(1))
	}
}

// sendSpooled makes one attempt at the oldest Report. Its only error is a refusal.
func (p *publisher) sendSpooled(ctx context.Context) error {
	number, data, err := p.spool.Oldest()
	if errors.Is(err, spool.ErrEmpty) {
		return nil
	}
	// Unpacking is costly, so it waits until the collector is there.
	if err := p.client.Ready(ctx); err != nil {
		return p.failed(ctx, err)
	}
	var r *report.Report
	if err == nil {
		r, err = report.Unmarshal(data)
	}
	if err == nil && r.Profile != p.profile { // a flag has changed since it was spooled
		err = p.client.Introduce(ctx, r.Profile)
		if err != nil && !errors.Is(err, bus.ErrRefused) {
			return p.failed(ctx, err)
		}
	}
	var parcel bus.Parcel
	if err == nil {
		parcel, err = bus.Pack(r)
	}
	if err != nil {
		path, moveErr := p.spool.Isolate(number)
		p.log.Error("dropped a spooled Report that cannot be used", "cause", errors.Join(err, moveErr), "kept_as", path, "dropped", p.dropped.Add(1))
		return nil
	}
	if err := p.send(ctx, parcel); err != nil {
		return p.failed(ctx, err)
	}
	if err := p.spool.Remove(number); err != nil {
		p.log.Warn("a delivered Report stays in the spool", "cause", err)
	}
	return nil
}
