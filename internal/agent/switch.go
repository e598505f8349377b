package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/p4"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// switchPort is a dataplane.Port whose one queue has the switch's samples. A worker tallies and
// exports them all, and the rest of each Report comes from the switch's registers.
type switchPort struct {
	backEnd
	options dataplane.Options
	log     *slog.Logger
	cpuPort dataplane.Port // nil without samples

	lock       sync.Mutex
	connection connection // nil while the switch is away
	since      time.Time  // when it was set up

	up      atomic.Bool
	failure atomic.Pointer[error] // that connecting again cannot mend
	totals  atomic.Pointer[report.Counters]
}

func (a *agent) openSwitch(ctx context.Context) error {
	c := a.config
	in := &input{name: tapName("switch:" + c.Switch.address())}
	port := &switchPort{backEnd: c.backEnd(silence{}), options: c.Measure, log: a.log.With("input", in.name)}
	port.totals.Store(&report.Counters{})
	if name := c.Switch.CPUInterface; name != "" {
		if err := a.openInterface(in, PacketInput, name); err != nil {
			return fmt.Errorf("--cpu-interface %s: %w", name, err)
		}
		port.cpuPort, port.backEnd = in.port, c.backEnd(in.port.Queues()[0])
	}
	if err := port.setUp(); err != nil {
		return fmt.Errorf("%s: %w", in.name, err)
	}
	watching, stop := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() { port.watch(watching) })
	a.onClose(func() error {
		stop()
		watcher.Wait()
		return port.Close()
	})
	in.port, in.device = port, port
	return a.addInput(in)
}

// silence stands in for a CPU port that is not read.
type silence struct{}

var noFrames packet.Burst

func (silence) Receive() (*packet.Burst, error) {
	time.Sleep(5 * time.Millisecond)
	return &noFrames, nil
}

func (p *switchPort) setUp() error {
	connection, err := p.connect()
	if err != nil {
		return err
	}
	p.lock.Lock()
	defer p.lock.Unlock()
	p.connection, p.since = connection, time.Now()
	p.up.Store(true)
	return nil
}

// use calls the switch, unless it is away, and gives the connection up on an error.
func (p *switchPort) use(call func(connection) error) (worked bool) {
	p.lock.Lock()
	defer p.lock.Unlock()
	if p.connection == nil {
		return false
	}
	err := call(p.connection)
	if err != nil {
		p.log.Warn("lost the switch, and what it had counted in this epoch", "cause", err)
		p.noteFailure(err)
		_ = p.connection.Close()
		p.connection = nil
		p.up.Store(false)
	}
	return err == nil
}

func (p *switchPort) noteFailure(err error) {
	if errors.Is(err, p4.ErrProgram) || errors.Is(err, p4.ErrTakenOver) || errors.Is(err, report.ErrProfile) {
		p.failure.Store(&err)
	}
}

// watch sets the switch up again whenever it comes back.
func (p *switchPort) watch(ctx context.Context) {
	for sleep(ctx, statusInterval) == nil && p.failure.Load() == nil {
		if p.use(connection.Check) || p.failure.Load() != nil {
			continue
		}
		if err := p.setUp(); err != nil {
			p.noteFailure(err)
		} else {
			p.log.Info("the switch is back, and set up again")
		}
	}
}

// complete makes an epoch's Report from the registers and the worker's Report of the samples. It
// returns nil while the switch is away, which the collector shows as missing epochs.
func (p *switchPort) complete(sampled *report.Report) (r *report.Report) {
	ended := time.Now()
	if !p.use(func(c connection) (err error) {
		if r, err = c.collect(sampled); err == nil {
			r.Taps[0].Since, r.Taps[0].Until = max(r.Start.UnixMicro(), p.since.UnixMicro()), min(r.End.UnixMicro(), ended.UnixMicro())
		}
		return err
	}) {
		return nil
	}
	if took := time.Since(ended); took > p.options.Profile.Epoch {
		p.log.Warn("reading the switch takes longer than an epoch, so its epochs end late; raise --epoch", "took", took)
	}
	tap, totals := &r.Taps[0], *p.totals.Load()
	if p.cpuPort != nil {
		tap.Tally = sampled.Taps[0].Tally.Scaled(p.options.Sampler, p.options.Rate)
	}
	totals.Add(tap.Counters)
	p.totals.Store(&totals)
	return r
}

func (p *switchPort) Queues() []dataplane.Source { return []dataplane.Source{p.samples} }

// Status has no drops: the switch counts every frame, and only samples can be lost.
func (p *switchPort) Status() (dataplane.Status, error) {
	status := dataplane.Status{Up: p.up.Load()}
	if failure := p.failure.Load(); failure != nil {
		return status, *failure
	}
	if p.cpuPort == nil {
		return status, nil
	}
	_, err := p.cpuPort.Status()
	return status, err
}

func (p *switchPort) Close() error {
	p.lock.Lock()
	defer p.lock.Unlock()
	if p.connection == nil {
		return nil
	}
	return p.connection.Close()
}
