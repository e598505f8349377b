// Package act tells people and programs of events, without ever holding up their detection.
package act

import (
	"context"
	"encoding/json"
	"errors"
	"hash/crc32"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/sketchtap/sketchtap/internal/detect"
)

// Config is what to do. The zero value only logs.
type Config struct {
	Program string
	Webhook string
}

// IsSet reports whether anything is to be done.
func (c Config) IsSet() bool { return c != Config{} }

// Check names the first setting that is wrong.
func (c Config) Check() error { return errors.Join(checkProgram(c.Program), checkWebhook(c.Webhook)) }

// The limits of each action.
const (
	lanes            = 4 // at once. One victim's events keep their order.
	perSecond, burst = 10, 20
	// maxOwed bounds the calls that wait, with the ends that are still to come.
	maxOwed = 2048
	// patience is how long a stop waits for them.
	patience = 10 * time.Second
)

// Actor runs the actions.
type Actor struct {
	log     *slog.Logger
	actions []*action
	running sync.WaitGroup
	giveUp  context.CancelFunc
}

type action struct {
	name    string
	do      func(ctx context.Context, event []byte) error
	limiter *rate.Limiter
	queues  [lanes]chan detect.Event

	lock    sync.Mutex
	waiting int
	// begun has the events that have started, and whether the action was told. Those keep room for their ends.
	begun map[string]bool
	owed  int

	done, failed, dropped atomic.Uint64
}

// Start returns an Actor that must be closed.
func Start(config Config, log *slog.Logger) *Actor {
	a := &Actor{log: log}
	ctx, cancel := context.WithCancel(context.Background())
	if a.giveUp = cancel; config.Program != "" {
		a.start(ctx, "program", program(config.Program))
	}
	if config.Webhook != "" {
		a.start(ctx, "webhook", webhook(config.Webhook))
	}
	return a
}

func (a *Actor) start(ctx context.Context, name string, do func(context.Context, []byte) error) {
	x := &action{name: name, do: do, limiter: rate.NewLimiter(perSecond, burst), begun: map[string]bool{}}
	a.actions = append(a.actions, x)
	for i := range x.queues {
		x.queues[i] = make(chan detect.Event, maxOwed)
		a.running.Go(func() {
			for event := range x.queues[i] {
				if err := x.run(ctx, event); err != nil {
					a.log.Error("an action failed", "action", name, "state", event.State, "victim", event.Victim, "cause", err, "failed", x.failed.Add(1))
				}
			}
		})
	}
}

func (x *action) run(ctx context.Context, event detect.Event) error {
	data, err := json.Marshal(event)
	if err == nil {
		err = x.limiter.Wait(ctx)
	}
	if err == nil {
		err = x.do(ctx, append(data, '\n'))
	}
	x.lock.Lock()
	defer x.lock.Unlock()
	if x.waiting--; err == nil {
		x.done.Add(1)
	}
	return err
}

// Tell logs an event that has started or ended, and queues its actions. It never waits.
func (a *Actor) Tell(e detect.Event) {
	a.log.Warn(map[string]string{detect.Started: "an attack has started", detect.Ended: "an attack has ended"}[e.State], "victim", e.Victim, "kind", e.Kind,
		"packets_per_second", int64(e.PacketsPerSecond.Value), "bits_per_second", int64(e.BitsPerSecond.Value), "filter", e.Filter)
	for _, x := range a.actions {
		if !x.queue(e) {
			a.log.Error("an action has too many calls waiting, and misses this event", "action", x.name, "victim", e.Victim, "dropped", x.dropped.Add(1))
		}
	}
}

// queue may refuse a start, but never the end of an event whose start it took.
func (x *action) queue(e detect.Event) bool {
	x.lock.Lock()
	defer x.lock.Unlock()
	told, known := x.begun[e.ID]
	delete(x.begun, e.ID)
	if told {
		x.owed--
	}
	takes := told || !known && x.waiting+x.owed+2 <= maxOwed
	if e.State == detect.Started { // a Book bounds the open events
		if x.begun[e.ID] = takes; takes {
			x.owed++
		}
	}
	if takes {
		x.waiting++
		x.queues[crc32.ChecksumIEEE([]byte(e.Victim))%lanes] <- e
	}
	return takes
}

// Close waits a while for the calls that are left. Nothing may be told after it.
func (a *Actor) Close() {
	for _, x := range a.actions {
		for _, queue := range x.queues {
			close(queue)
		}
	}
	defer time.AfterFunc(patience, a.giveUp).Stop()
	a.running.Wait()
	a.giveUp()
}
