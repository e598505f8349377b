package agent

import (
	"context"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/report"
)

const statusInterval = 250 * time.Millisecond

// epochClock ends the epochs of the live inputs by the wall clock, and watches their ports.
type epochClock struct {
	agent   *agent
	profile report.Profile
	began   time.Time
	start   time.Time // of the current epoch
	ports   []*watchedPort
	workers []*dataplane.Worker
}

func newEpochClock(a *agent) *epochClock {
	c := &epochClock{agent: a, began: time.Now(), profile: a.config.Measure.Profile}
	c.start = c.profile.EpochStart(time.Now())
	for _, in := range a.inputs {
		if in.port == nil {
			continue
		}
		c.ports = append(c.ports, &watchedPort{input: in, log: a.log.With("input", in.name)})
		for _, q := range in.queues {
			c.workers = append(c.workers, q.worker)
		}
	}
	return c
}

func (c *epochClock) run(ctx context.Context) error {
	var watch stepWatch
	for started := time.Now(); len(c.ports) > 0; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(min(statusInterval, time.Until(c.start.Add(c.profile.Epoch)))):
		}
		if step := watch.look(readClocks(started)); step != 0 {
			c.agent.noteClockStep(step)
		}
		if next := c.profile.EpochStart(time.Now()); !next.Equal(c.start) {
			if err := c.finish(); err != nil {
				return err
			}
			c.start = next
		}
		for _, port := range c.ports {
			if err := port.look(); err != nil {
				return err
			}
		}
	}
	return nil
}

// finish ends the current epoch, and publishes a Report for each port, even an idle one.
func (c *epochClock) finish() error {
	reports := dataplane.SealAll(c.workers, c.start)
	var publishing errgroup.Group
	for _, port := range c.ports {
		r := reports[0]
		for _, other := range reports[1:len(port.queues)] {
			if err := r.Append(other); err != nil {
				return err
			}
		}
		reports = reports[len(port.queues):]
		if port.device != nil {
			if r = port.device.complete(r); r == nil {
				continue
			}
		}

		status, _ := port.status() // the next look reports a failed port
		r.Taps[0].Dropped, port.droppedReported = status.Lost()-port.droppedReported, status.Lost()
		if status.Uncounted {
			r.Taps[0].Findings.Unsure = 1
		}
		if port.device == nil {
			r.Taps[0].Since, r.Taps[0].Until = max(c.start.UnixMicro(), c.began.UnixMicro()), min(r.End.UnixMicro(), time.Now().UnixMicro())
		}
		r.ID = rand.Uint64()
		// Each port takes part in the exchange of sizes, so none may wait for another.
		publishing.Go(func() error { return c.agent.publish(context.Background(), r, false) })
	}
	return publishing.Wait()
}
