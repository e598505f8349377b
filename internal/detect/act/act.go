// Package act tells people and programs of events, without ever holding up their detection.
//
// It does not fire on an event's edges. For each target it keeps what should be in force and what has been
// done, the latter in a Ledger, and makes calls until the two agree.
package act

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
)

// Config is what to do. The zero value only logs.
type Config struct {
	Program        string
	Webhook        string
	WebhookFormat  string   // one of Formats; empty means AsJSON
	WebhookHeaders []string // each as "Name: value"
	// Updates asks for a call whenever an event's filter has changed.
	Updates bool
}

// IsSet reports whether anything is to be done.
func (c Config) IsSet() bool { return c.Program != "" || c.Webhook != "" }

// Check names the first setting that is wrong.
func (c Config) Check() error {
	if c.Updates && !c.IsSet() {
		return errors.New("--event-updates needs --on-event or --webhook")
	}
	_, err := c.endpoint()
	return errors.Join(checkProgram(c.Program), err)
}

func (c Config) targets() (targets []target) {
	if c.Program != "" {
		targets = append(targets, programTarget(c.Program))
	}
	if c.Webhook != "" {
		targets = append(targets, webhookTarget(c))
	}
	return targets
}

const (
	// stopPatience is how long a stop waits for calls that the next start can make as well.
	stopPatience = 2 * time.Second
	// lastPatience is how long it waits for those that would be lost. systemd kills a service after 90 s.
	lastPatience = time.Minute
	// failingPatience ends that wait if no call succeeds.
	failingPatience = 15 * time.Second
)

// Actor runs the actions.
type Actor struct {
	log     *slog.Logger
	runners []*runner
	running sync.WaitGroup
	stop    context.CancelFunc
}

// New returns an Actor that makes no call before Start.
func New(config Config, ledgers Ledgers, log *slog.Logger) (*Actor, error) {
	a := &Actor{log: log, stop: func() {}}
	for _, t := range config.targets() {
		ledger, err := ledgers(t.name, digestOf(t.identity))
		if err != nil {
			return nil, fmt.Errorf("open the record of what the %s has been told: %w", t.name, err)
		}
		a.runners = append(a.runners, newRunner(t, ledger, config.Updates, log))
	}
	return a, nil
}

// Start acts on a Book, which must have all that was known before a restart. Close or Finish must follow.
func (a *Actor) Start(book *event.Book) {
	if len(a.runners) == 0 {
		return
	}
	book.Follow(time.Now().Add(-missedLimit), a.want)
	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	for _, r := range a.runners {
		a.running.Go(func() { r.run(ctx) })
	}
}

func (a *Actor) want(e detect.Event, heard time.Time) {
	for _, r := range a.runners {
		r.want(e, heard)
	}
}

// Log is for a Book to call when an event starts or ends.
func (a *Actor) Log(e detect.Event) {
	message := "an attack has started"
	switch {
	case e.State == detect.Ended && e.Interrupted:
		message = "an attack has ended, as far as is known"
	case e.State == detect.Ended:
		message = "an attack has ended"
	}
	a.log.Warn(message, "victim", e.Victim, "kind", e.Kind,
		"packets_per_second", int64(e.PacketsPerSecond.Value), "bits_per_second", int64(e.BitsPerSecond.Value), "filter", e.Filter)
}

// Close leaves what is in force, and the calls that are still owed, to the next start.
func (a *Actor) Close() {
	a.drain(stopPatience)
	for _, r := range a.runners {
		active, owed := r.counts()
		if active+owed > 0 {
			r.log.Warn("the next start goes on with the actions", "in_force", active, "calls_owed", owed)
		}
	}
}

// Finish is Close for a daemon whose events have all ended, and that no other follows. It makes the calls
// that are left as fast as they go, and fails if some remain.
func (a *Actor) Finish() (err error) {
	for _, r := range a.runners {
		r.limiter.SetLimit(rate.Inf)
		r.lock.Lock()
		r.plan.Finish()
		r.lock.Unlock()
		r.nudge()
	}
	a.drain(lastPatience)
	for _, r := range a.runners {
		_, owed := r.counts()
		if owed > 0 {
			err = errors.Join(err, fmt.Errorf("the %s has not had its last call for %d victims, so what it did for them may still be in force", r.name, owed))
		}
	}
	return err
}

func (a *Actor) drain(limit time.Duration) {
	var draining sync.WaitGroup
	for _, r := range a.runners {
		draining.Go(func() { r.drain(limit, failingPatience) })
	}
	draining.Wait()
	a.stop()
	a.running.Wait()
}
