package agent

import (
	"context"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/sflow"
)

const (
	// flushInterval is well within the second that sFlow lets a sample wait.
	flushInterval = 200 * time.Millisecond
	drainLimit    = 512
)

// drainInterval is as long as it can be, because waking up is most of a quiet agent's cost: half
// a ring's worth of samples at 100 Mpps.
func drainInterval(rate int) time.Duration {
	return max(2*time.Millisecond, min(time.Duration(rate)*40*time.Microsecond, 50*time.Millisecond))
}

// exporter empties the workers' rings into sFlow datagrams.
type exporter struct {
	sflow           *sflow.Encoder
	sflowTo         *destinations
	sources         []*exportedInput
	counterInterval time.Duration
	pause           time.Duration
}

type exportedInput struct {
	*input
	sflow       sflow.DataSource
	countersDue time.Time
}

func (a *agent) newExporter(ctx context.Context) (*exporter, error) {
	to, err := a.dial(ctx, "sflow", a.config.SFlow)
	if err != nil {
		return nil, err
	}
	address, err := netip.ParseAddr(a.config.AgentAddress)
	if err != nil { // none was given
		address = to.localAddr()
	}
	e := &exporter{sflow: sflow.NewEncoder(address, a.config.HeaderBytes, to.send), sflowTo: to, counterInterval: a.config.CounterInterval}
	e.pause = drainInterval(a.config.Measure.Rate)
	for i, in := range a.inputs {
		stagger := e.counterInterval * time.Duration(i) / time.Duration(len(a.inputs))
		e.sources = append(e.sources, &exportedInput{
			input: in, sflow: sflow.DataSource{Index: in.index, Rate: uint32(a.config.Measure.Rate)},
			countersDue: time.Now().Add(stagger),
		})
	}
	return e, nil
}

// run exports until inputsDone is closed, and ends with every sample and the final counters.
func (e *exporter) run(inputsDone <-chan struct{}) {
	flushDue := time.Now()
	for ending := false; ; {
		drained := e.drain()
		if now := time.Now(); now.After(flushDue) {
			e.addCounters(now)
			e.sflow.Flush()
			flushDue = now.Add(flushInterval)
		}
		switch {
		case drained == drainLimit:
		case ending:
			e.addCounters(time.Now().Add(e.counterInterval))
			e.sflow.Flush()
			return
		default:
			select {
			case <-inputsDone:
				ending = true
			case <-time.After(e.pause):
			}
		}
	}
}

// drain gives each ring a turn, and returns the most samples that one had.
func (e *exporter) drain() (most int) {
	for _, source := range e.sources {
		dropped := source.samplesDropped()
		for _, q := range source.queues {
			most = max(most, q.ring.Drain(drainLimit, func(sample *dataplane.Sample) {
				e.sflow.Flow(&source.sflow, sample, dropped)
			}))
		}
	}
	return most
}

func (e *exporter) addCounters(now time.Time) {
	for _, source := range e.sources {
		if now.Before(source.countersDue) {
			continue
		}
		source.countersDue = now.Add(e.counterInterval - flushInterval)
		status, _ := source.status() // the epoch loop reports a failed port
		progress := source.progress()
		e.sflow.Counters(&source.sflow, sflow.Counters{
			Frames: progress.Frames, Bytes: progress.Bytes, Dropped: status.NICDropped + status.KernelDropped,
			Speed: status.Speed, Up: status.Up,
		})
	}
}

func (e *exporter) destinations() []*destinations { return []*destinations{e.sflowTo} }
