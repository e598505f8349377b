package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/protocol/exchange"
	"github.com/sketchtap/sketchtap/internal/service/progress"
	"github.com/sketchtap/sketchtap/internal/service/reload"
	"github.com/sketchtap/sketchtap/report"
)

type agent struct {
	config Config
	log    *slog.Logger

	inputs    []*input
	queues    []*queue
	exporter  *exporter  // nil if samples go nowhere
	publisher *publisher // nil without a collector
	detection *detection // nil without rules
	captures  captures
	reloads   *reload.Status
	closers   []func() error

	clockSteps atomic.Uint64
}

// Run measures until the inputs end, the duration has passed or ctx is done, and then flushes
// its outputs. The Result is nil if the agent did not start.
func Run(ctx context.Context, config Config, log *slog.Logger) (result *Result, err error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	a := &agent{config: config, log: log, reloads: reload.NewStatus(log)}
	defer func() {
		for _, closer := range slices.Backward(a.closers) {
			err = cmp.Or(err, closer())
		}
	}()
	if err := a.open(ctx); err != nil {
		return nil, err
	}
	return a.run(ctx)
}

func (a *agent) onClose(closer func() error) { a.closers = append(a.closers, closer) }

func (a *agent) open(ctx context.Context) (err error) {
	allowed := allowedCPUs() // before DPDK pins a thread
	if rules, err := a.config.rules(); err != nil {
		return err
	} else if rules != nil {
		a.detection = &detection{rules: rules}
	}
	err = a.readKeys()
	if err != nil {
		return err
	}
	if err := a.openInputs(ctx); err != nil {
		return err
	}
	if a.config.exports() {
		if a.exporter, err = a.newExporter(ctx); err != nil {
			return err
		}
	}
	if a.config.Collector.IsSet() {
		if a.publisher, err = a.newPublisher(ctx); err != nil {
			return err
		}
	}
	if a.detection != nil {
		err = a.openDetection()
		if err != nil {
			return err
		}
	}
	if a.config.Metrics.Address != "" {
		if err := a.serveMetrics(ctx); err != nil {
			return err
		}
	}
	a.makeRoomForWorkers(allowed)
	return nil
}

// makeRoomForWorkers keeps the rest of the agent out of their way.
func (a *agent) makeRoomForWorkers(allowed []int) {
	// A polling worker may never give up its P, so the rest needs some of its own. Setting the number
	// also keeps the runtime from lowering it when the threads are moved.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(a.queues)+2))
	spare := slices.DeleteFunc(slices.Clone(allowed), func(cpu int) bool {
		return slices.ContainsFunc(a.queues, func(q *queue) bool { return q.cpu == cpu })
	})
	switch {
	case !slices.ContainsFunc(a.queues, func(q *queue) bool { return q.cpu != dataplane.AnyCPU }):
	case len(spare) == 0:
		a.log.Warn("every CPU has a worker, so the agent's other work will interrupt them; allow it one CPU more")
	default:
		if err := confineThreads(spare); err != nil {
			a.log.Warn("the agent's other work may interrupt the workers", "error", err)
		}
	}
}

func (a *agent) announce(in *input) {
	log := a.log.With("input", in.name)
	if status, _ := in.status(); status.Uncounted {
		log.Warn("this driver can lose frames without counting them, so its drops are unknown")
	}
	first := in.queues[0]
	if _, isDPDK := in.port.(dpdk.Port); isDPDK {
		log = log.With("preemptible", !first.worker.Unscheduled(first.source))
	} else if in.mode != "" {
		log = log.With("mode", in.mode)
	}
	log.Info("measuring", "queues", len(in.queues), "vector", first.worker.Vector(), "sampler", a.config.Measure.Sampler, "rate", a.config.Measure.Rate)
}

func (a *agent) run(ctx context.Context) (*Result, error) {
	receiving, stop := context.WithCancel(ctx)
	defer stop()
	go a.reloadWhenAsked(receiving) // nothing waits for it, so a file that hangs cannot hold up the end
	var outputs errgroup.Group
	inputsDone := make(chan struct{})
	if a.exporter != nil {
		outputs.Go(func() error { a.exporter.run(inputsDone); return nil })
	}
	if a.publisher != nil {
		outputs.Go(func() error {
			defer stop() // a refusal ends the agent
			return a.publisher.run(ctx, inputsDone)
		})
	}

	var retired atomic.Bool
	go func() {
		select {
		case <-receiving.Done():
		case <-a.config.Retire:
			retired.Store(true)
			stop()
		}
	}()
	stopSenders, stopDetectors := a.startSubflowSenders(), a.startDetectors()
	seconds, err := a.receive(receiving)
	// An agent that has run for its --duration is done. After any other stop, or a failure, another may follow.
	forGood := retired.Load() || err == nil && receiving.Err() == nil
	var acting errgroup.Group
	acting.Go(func() error { return stopDetectors(forGood) })
	err = cmp.Or(err, stopSenders())
	close(inputsDone)
	err = cmp.Or(err, outputs.Wait(), acting.Wait())

	return a.conclude(seconds), err
}

// startSubflowSenders returns a function that waits until they have sent everything.
func (a *agent) startSubflowSenders() (stop func() error) {
	var sending errgroup.Group
	for _, in := range a.inputs {
		for _, q := range in.queues {
			if q.subflows == nil {
				continue
			}
			sending.Go(func() error {
				if err := q.subflows.Run(a.publisher.client.Conn); in.file != nil { // a replay may lose nothing
					return err
				}
				return nil
			})
		}
	}
	return func() error {
		for _, q := range a.queues {
			if q.subflows != nil {
				q.subflows.Close()
			}
		}
		return sending.Wait()
	}
}

// receive runs every input to its end, and returns once the last Report is with the publisher.
func (a *agent) receive(ctx context.Context) (seconds float64, err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	receivers, receiving := errgroup.WithContext(ctx)
	a.startPorts(receiving, receivers)

	started := time.Now()
	if a.config.Duration > 0 {
		timer := time.AfterFunc(a.config.Duration, stop)
		defer timer.Stop()
	}
	clock := newEpochClock(a)
	var files []*pcapfile.Sequence
	for _, in := range a.inputs {
		a.announce(in)
		if in.file != nil {
			files = append(files, in.file)
			receivers.Go(func() error { return a.replay(receiving, in) })
		}
	}
	receivers.Go(func() error { return clock.run(receiving) })
	hideProgress := progress.ShowFiles(files)
	err = receivers.Wait()
	hideProgress()
	seconds = time.Since(started).Seconds()
	return seconds, cmp.Or(err, clock.finish())
}

// startPorts returns once every port is being measured.
func (a *agent) startPorts(ctx context.Context, receivers *errgroup.Group) {
	var starting sync.WaitGroup
	for _, in := range a.inputs {
		if in.port != nil {
			starting.Add(1)
			receivers.Go(func() error { return poll(ctx, in, starting.Done) })
		}
	}
	starting.Wait()
}

// poll runs a port's workers, and counts its drops while they do.
func poll(ctx context.Context, in *input, started func()) error {
	workers, polling := errgroup.WithContext(ctx)
	for _, q := range in.queues {
		workers.Go(func() error { return q.worker.Run(polling, q.source, q.cpu) })
	}
	for _, q := range in.queues {
		<-q.worker.Polling()
	}
	in.account.begin()
	defer in.account.end()
	started()
	if err := workers.Wait(); err != nil {
		return fmt.Errorf("%s: %w", in.name, err)
	}
	return nil
}

func (a *agent) replay(ctx context.Context, in *input) error {
	defer context.AfterFunc(ctx, in.file.Interrupt)()
	var reports uint64
	err := in.queues[0].worker.Replay(ctx, in.file, func(r *report.Report) error {
		// The ID follows from the contents, so replaying a file again does not count it again.
		reports++
		r.ID = r.ContentID() + reports
		return a.publish(ctx, r, true)
	})
	for _, warning := range in.file.Warnings() {
		a.log.Warn(warning)
	}
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

func (a *agent) publish(ctx context.Context, r *report.Report, replay bool) error {
	if a.publisher == nil {
		return nil
	}
	exchange.Shrink(context.WithoutCancel(ctx), a.publisher.client.Conn(), r, a.config.Measure.Sketches)
	return a.publisher.add(ctx, r, replay)
}
