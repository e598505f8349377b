package agent

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/protocol/ipfix"
	"github.com/sketchtap/sketchtap/internal/protocol/sflow"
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

// exporter empties the workers' rings into sFlow and IPFIX.
type exporter struct {
	sflow           *sflow.Encoder  // nil if not wanted
	ipfix           *ipfix.Exporter // likewise
	paced           *pacer          // its datagrams
	destinations    []*destinations
	sources         []*exportedInput
	counterInterval time.Duration
	pause           time.Duration
}

type exportedInput struct {
	*input
	sflow       sflow.DataSource
	countersDue time.Time
	uncounted   bool // sFlow wants a counter that is unavailable to stay so
}

func (a *agent) newExporter(ctx context.Context) (*exporter, error) {
	c := a.config
	e := &exporter{counterInterval: c.CounterInterval, pause: drainInterval(c.Measure.Rate)}
	if len(c.SFlow) > 0 {
		to, err := a.dial(ctx, "sflow", c.SFlow)
		if err != nil {
			return nil, err
		}
		address, err := netip.ParseAddr(c.AgentAddress)
		if err != nil { // none was given
			address = to.localAddr()
		}
		e.sflow, e.destinations = sflow.NewEncoder(address, c.subAgent(), c.HeaderBytes, to.send), append(e.destinations, to)
	}
	if len(c.IPFIX) > 0 {
		to, err := a.dial(ctx, "ipfix", c.IPFIX)
		if err != nil {
			return nil, err
		}
		options := ipfix.Options{Domain: c.subAgent(), Rate: uint32(c.Measure.Rate), Key: c.Measure.Profile.Key, Interval: c.IPFIXInterval, Templates: c.IPFIXTemplates}
		e.paced = newPacer(to)
		e.ipfix, e.destinations = ipfix.NewExporter(options, e.paced.add), append(e.destinations, to)
	}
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
	if e.paced != nil {
		defer e.paced.start()()
	}
	flushDue := time.Now()
	for ending := false; ; {
		drained := e.drain()
		if now := time.Now(); now.After(flushDue) {
			e.flush(now, false)
			flushDue = now.Add(flushInterval)
		}
		switch {
		case drained == drainLimit:
		case ending:
			e.flush(time.Now(), true)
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
		dropped, now := source.samplesDropped(), time.Now()
		for _, q := range source.queues {
			most = max(most, q.ring.Drain(drainLimit, func(sample *dataplane.Sample) {
				if e.sflow != nil {
					e.sflow.Flow(&source.sflow, sample, dropped)
				}
				if e.ipfix != nil {
					e.ipfix.Add(cmp.Or(sample.Ingress, source.index), sample, now)
				}
			}))
		}
	}
	return most
}

// flush sends what is due, or everything at the end.
func (e *exporter) flush(now time.Time, everything bool) {
	if e.sflow != nil {
		e.addCounters(now, everything)
		e.sflow.Flush()
	}
	if e.ipfix != nil {
		e.ipfix.Flush(now, everything)
	}
}

func (e *exporter) addCounters(now time.Time, everything bool) {
	for _, source := range e.sources {
		if now.Before(source.countersDue) && !everything {
			continue
		}
		source.countersDue = now.Add(e.counterInterval - flushInterval)
		status, _ := source.status() // the epoch loop reports a failed port
		progress := source.progress()
		source.uncounted = source.uncounted || status.Uncounted
		e.sflow.Counters(&source.sflow, sflow.Counters{
			Frames: progress.Frames, Bytes: progress.Bytes, Dropped: status.Lost(), DropsUnknown: source.uncounted,
			Speed: status.Speed, Up: status.Up,
		})
	}
}
