package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/protocol/exchange"
	"github.com/sketchtap/sketchtap/internal/service/progress"
	"github.com/sketchtap/sketchtap/report"
)

// Result is what an agent prints when it ends.
type Result struct {
	Frames  uint64  `json:"frames"`
	Dropped uint64  `json:"dropped"` // frames lost before they were measured
	Samples uint64  `json:"samples"`
	Seconds float64 `json:"seconds"` // spent receiving
}

type agent struct {
	config Config
	log    *slog.Logger

	inputs    []*input
	queues    []*queue
	exporter  *exporter  // nil if samples go nowhere
	publisher *publisher // nil without a collector
	closers   []func() error

	clockSteps atomic.Uint64
}

// Run measures until the inputs end, the duration has passed or ctx is done, and then flushes
// its outputs. The Result is nil if the agent did not start.
func Run(ctx context.Context, config Config, log *slog.Logger) (result *Result, err error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	a := &agent{config: config, log: log}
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
	if a.config.Metrics.Address != "" {
		if err := a.serveMetrics(ctx); err != nil {
			return err
		}
	}
	// A polling worker never gives up its P, so the rest of the agent needs some of its own.
	if needed := len(a.queues) + 2; runtime.GOMAXPROCS(0) < needed {
		runtime.GOMAXPROCS(needed)
	}
	for _, in := range a.inputs {
		log := a.log.With("input", in.name)
		if in.mode != "" {
			log = log.With("mode", in.mode)
		}
		log.Info("measuring", "queues", len(in.queues), "vector", in.queues[0].worker.Vector(),
			"sampler", a.config.Measure.Sampler, "rate", a.config.Measure.Rate)
	}
	return nil
}

func (a *agent) run(ctx context.Context) (*Result, error) {
	receiving, stop := context.WithCancel(ctx)
	defer stop()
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

	stopSenders := a.startSubflowSenders()
	seconds, err := a.receive(receiving)
	err = cmp.Or(err, stopSenders())
	close(inputsDone)
	err = cmp.Or(err, outputs.Wait())

	result := &Result{Seconds: seconds}
	for _, in := range a.inputs {
		done := in.progress()
		result.Frames += done.Frames
		result.Samples += done.Samples
		result.Dropped += in.dropped()
		if status, _ := in.status(); status.NotForwarded > 0 {
			a.log.Warn("the outgoing port could not keep up", "input", in.name, "not_forwarded", status.NotForwarded)
		}
		if done.SubflowsDropped > 0 {
			a.log.Warn("LSS and Jellyfish lack some subflows", "input", in.name, "subflows_dropped", done.SubflowsDropped)
		}
		if dropped := in.samplesDropped(); dropped > 0 {
			a.log.Warn("the export could not keep up with the samples; raise --rate", "input", in.name, "samples_dropped", dropped)
		}
	}
	return result, err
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
	if a.config.Duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, a.config.Duration)
		defer cancel()
	}
	started := time.Now()
	receivers, receiving := errgroup.WithContext(ctx)
	clock := newEpochClock(a)
	var files []*pcapfile.Reader
	for _, in := range a.inputs {
		if in.file != nil {
			files = append(files, in.file)
			receivers.Go(func() error { return a.replay(receiving, in) })
			continue
		}
		for _, q := range in.queues {
			receivers.Go(func() error {
				if err := q.worker.Run(receiving, q.source, q.cpu); err != nil {
					return fmt.Errorf("%s: %w", in.name, err)
				}
				return nil
			})
		}
	}
	receivers.Go(func() error { return clock.run(receiving) })
	hideProgress := progress.ShowFiles(files)
	err = receivers.Wait()
	hideProgress()
	seconds = time.Since(started).Seconds()
	return seconds, cmp.Or(err, clock.finish())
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
