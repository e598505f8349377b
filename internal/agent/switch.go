package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/p4"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// SwitchConfig makes a P4 switch the agent's input.
type SwitchConfig struct {
	Thrift        string
	CPUInterface  string // where its samples arrive; empty for none
	CPUPort       int
	MirrorSession int
}

func (c Config) switchOptions() p4.Options {
	o := p4.Options{
		Address: c.Switch.Thrift, Profile: c.Measure.Profile, Rate: c.Measure.Rate, SamplerSeed: c.Measure.SamplerSeed,
		CPUPort: c.Switch.CPUPort, MirrorSession: c.Switch.MirrorSession,
	}
	if c.Switch.CPUInterface != "" {
		o.Sampler = c.Measure.Sampler
	}
	return o
}

func (c Config) checkSwitch() error {
	if _, _, err := net.SplitHostPort(c.Switch.Thrift); err != nil {
		return fmt.Errorf("--thrift %q is not HOST:PORT", c.Switch.Thrift)
	}
	if c.exports() && c.Switch.CPUInterface == "" {
		return errors.New("--sflow and --ipfix need --cpu-interface, where the switch's samples arrive")
	}
	return c.switchOptions().Check()
}

// switchPort is a dataplane.Port whose one queue has the switch's samples. A worker tallies and
// exports them all, and the rest of each Report comes from the switch's registers.
type switchPort struct {
	options p4.Options
	log     *slog.Logger
	cpuPort dataplane.Port // nil without samples
	samples *p4.Samples

	lock       sync.Mutex
	connection *p4.Switch // nil while the switch is away

	up      atomic.Bool
	failure atomic.Pointer[error] // that connecting again cannot mend
	totals  atomic.Pointer[report.Counters]
}

func (a *agent) openSwitch(ctx context.Context) error {
	c := a.config
	in := &input{name: tapName("switch:" + c.Switch.Thrift)}
	port := &switchPort{options: c.switchOptions(), log: a.log.With("input", in.name), samples: p4.NewSamples(silence{})}
	port.options.SamplerSeed = cmp.Or(port.options.SamplerSeed, rand.Uint64())
	port.totals.Store(&report.Counters{})
	if name := c.Switch.CPUInterface; name != "" {
		if err := a.openInterface(in, PacketInput, name); err != nil {
			return fmt.Errorf("--cpu-interface %s: %w", name, err)
		}
		port.cpuPort, port.samples = in.port, p4.NewSamples(in.port.Queues()[0])
	}
	if err := port.connect(); err != nil {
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

func (p *switchPort) connect() error {
	connection, err := p4.Connect(p.options)
	if err != nil {
		return err
	}
	p.lock.Lock()
	defer p.lock.Unlock()
	p.connection = connection
	p.up.Store(true)
	return nil
}

// use calls the switch, unless it is away, and gives the connection up on an error.
func (p *switchPort) use(call func(*p4.Switch) error) (worked bool) {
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
		if p.use((*p4.Switch).Check) || p.failure.Load() != nil {
			continue
		}
		if err := p.connect(); err != nil {
			p.noteFailure(err)
		} else {
			p.log.Info("the switch is back, and set up again")
		}
	}
}

// complete makes an epoch's Report from the registers and the worker's Report of the samples. It
// returns nil while the switch is away, which the collector shows as missing epochs.
func (p *switchPort) complete(sampled *report.Report) (r *report.Report) {
	p.use(func(s *p4.Switch) error {
		bank, err := s.Collect()
		if err == nil {
			r, err = bank.Report(p.options.Profile)
		}
		return err
	})
	if r == nil {
		return nil
	}
	tap, totals := &r.Taps[0], *p.totals.Load()
	r.Start, r.End, tap.Agent, tap.Input = sampled.Start, sampled.End, sampled.Taps[0].Agent, sampled.Taps[0].Input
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
