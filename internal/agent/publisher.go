package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/agent/spool"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/report"
)

const (
	// backlogReports of each input wait in memory for a collector that is away.
	backlogReports = 16
	retryInterval  = 250 * time.Millisecond
	// revokedInterval is longer, because the collector logs each wrong token.
	revokedInterval = 2 * time.Second
	// startPatience lets a script start the collector and a replay together.
	startPatience = 3 * time.Second
	// stopPatience is how long an agent that has been stopped keeps trying to deliver.
	stopPatience = 5 * time.Second
)

// publisher delivers Reports, and tries again until each is acknowledged.
type publisher struct {
	client  *bus.Client
	log     *slog.Logger
	backlog chan bus.Parcel
	spool   *spool.Spool // nil without --spool
	profile report.Profile
	// replayOnly says that all inputs are files, so the agent waits for the collector however long.
	replayOnly bool
	away       atomic.Bool
	revoked    bool // the collector has refused the token since it last took a Report

	sent, dropped atomic.Uint64
}

func (a *agent) newPublisher(ctx context.Context) (*publisher, error) {
	p := &publisher{
		client: bus.NewClient(a.config.Collector, bus.Hello{Agent: a.config.Name, Profile: a.config.Measure.Profile, Accounts: a.config.Measure.Accounts().Prefixes()}),
		log:    a.log, profile: a.config.Measure.Profile, backlog: make(chan bus.Parcel, backlogReports*len(a.inputs)),
		replayOnly: !slices.ContainsFunc(a.inputs, func(in *input) bool { return in.port != nil }),
	}
	a.onClose(func() error { p.client.Close(); return nil })
	if a.config.Spool != "" {
		var err error
		if p.spool, err = spool.Open(a.config.Spool, a.config.SpoolBytes); err != nil {
			return nil, fmt.Errorf("--spool: %w", err)
		}
		a.onClose(p.spool.Close)
	}

	// Live traffic does not wait, so its agent starts without the collector.
	for deadline := time.Now().Add(startPatience); ; time.Sleep(retryInterval) {
		switch err := p.client.Ready(ctx); {
		case err == nil:
			return p, nil
		case errors.Is(err, bus.ErrRefused) || time.Now().After(deadline) && p.replayOnly || ctx.Err() != nil:
			return nil, err
		case !p.replayOnly:
			p.noteAway(err)
			return p, nil
		}
	}
}

// add queues a Report. When the backlog is full it waits for a replay, and otherwise spools or drops it.
func (p *publisher) add(ctx context.Context, r *report.Report, replay bool) error {
	parcel, err := bus.Pack(r)
	if err != nil {
		return err
	}
	if parcel.Label.Replay = replay; replay {
		parcel.Label.Gapless = 1
	}
	select {
	case p.backlog <- parcel:
		return nil
	default:
	}
	if p.spools(parcel) {
		p.stash(parcel)
		return nil
	}
	if replay {
		select {
		case p.backlog <- parcel:
			return nil
		case <-ctx.Done():
		}
	}
	p.log.Warn("dropped a Report, because the collector is not taking them; see --spool", "epoch", r.Start, "dropped", p.dropped.Add(1))
	return nil
}

// run delivers until inputsDone is closed and the backlog is empty, or patience runs out.
func (p *publisher) run(ctx context.Context, inputsDone <-chan struct{}) error {
	sending, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	defer giveUp()
	go func() {
		stopped := inputsDone
		if p.replayOnly {
			stopped = ctx.Done()
		}
		select {
		case <-stopped:
			_ = sleep(sending, stopPatience)
			giveUp()
		case <-sending.Done():
		}
	}()

	defer func() {
		if left := p.spooled(); left > 0 {
			p.log.Warn("Reports stay in the spool for the next start", "reports", left)
		}
	}()
	for {
		var parcel bus.Parcel
		if len(p.backlog) == 0 && p.spooled() > 0 && sending.Err() == nil {
			if err := p.sendSpooled(sending); err != nil {
				return err
			}
			continue
		}
		select {
		case parcel = <-p.backlog:
		case <-inputsDone:
			if len(p.backlog) == 0 {
				return nil
			}
			continue
		}
		select {
		case <-time.After(p.client.UntilTurn(parcel.Label)):
		case <-inputsDone:
		}
		if err := p.deliver(sending, parcel); p.isFinal(err) {
			return err
		} else if err != nil {
			return fmt.Errorf("%d Reports were not delivered: %w", len(p.backlog)+1, err)
		}
	}
}

// deliver returns once the Report is stored, by the collector or in the spool.
func (p *publisher) deliver(ctx context.Context, parcel bus.Parcel) error {
	if p.spools(parcel) && p.away.Load() && p.spooled() > 0 { // sendSpooled finds out when that ends
		p.stash(parcel)
		return nil
	}
	for {
		err := p.send(ctx, parcel)
		if err == nil {
			return nil
		}
		if p.spools(parcel) {
			p.stash(parcel)
			return p.failed(ctx, err)
		}
		if p.failed(ctx, err) != nil || ctx.Err() != nil {
			return err
		}
	}
}

func (p *publisher) send(ctx context.Context, parcel bus.Parcel) error {
	if err := p.client.Send(ctx, parcel); err != nil {
		return err
	}
	p.revoked = false
	if p.away.Swap(false) {
		p.log.Info("the collector is back")
	}
	p.sent.Add(1)
	return nil
}

// failed returns a refusal, and after any other error pauses for the next attempt.
func (p *publisher) failed(ctx context.Context, err error) error {
	if p.isFinal(err) {
		return err
	}
	if errors.Is(err, bus.ErrToken) && !p.revoked {
		p.revoked = true
		p.log.Error("the collector no longer takes this agent's token; Reports wait until the new one is in its file and the agent gets SIGHUP")
	}
	p.noteAway(err)
	pause := retryInterval
	if errors.Is(err, bus.ErrToken) {
		pause = revokedInterval
	}
	_ = sleep(ctx, pause) // callers look at ctx
	return nil
}

// isFinal lets a live agent go on measuring while a token that once worked is being replaced.
func (p *publisher) isFinal(err error) bool {
	replaced := errors.Is(err, bus.ErrToken) && p.client.Conn() != nil && !p.replayOnly
	return errors.Is(err, bus.ErrRefused) && !replaced
}

func (p *publisher) noteAway(cause error) {
	if !p.away.Swap(true) {
		p.log.Warn("the collector is away; trying again", "cause", cause)
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
