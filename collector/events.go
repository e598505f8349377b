package collector

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
	"github.com/sketchtap/sketchtap/internal/store"
)

// headStart is more than one detector's finding can overtake another's by, on its way to the store.
const headStart = 3 * time.Second

// events is the findings of agents and of every collector on the store.
type events struct {
	book   *event.Book
	stored *store.Events
	outbox *bus.Outbox
	actor  *act.Actor
}

func (c *Collector) openEvents(ctx context.Context, conn *nats.Conn, config Config) (err error) {
	e := &c.events
	started := time.Now()
	e.actor, err = act.New(config.actions(), func(name, identity string) (act.Ledger, error) { return c.openLedger(ctx, config, name, identity) }, c.log)
	if err != nil {
		return err
	}
	e.book = event.NewBook(e.actor.Log)
	e.outbox = bus.StartOutbox(func() *nats.Conn { return conn }, c.log)
	c.onClose(e.outbox.Close)
	var past []store.Stored
	err = despiteElections(ctx, config, func() (err error) {
		past, err = e.open(ctx, c.store)
		return err
	})
	if err != nil {
		return err
	}
	e.recall(past, started)
	e.actor.Start(e.book)
	c.onClose(e.actor.Close)
	c.repeat(50*time.Millisecond, e.catchUp, slog.LevelWarn, "agents' events are held up")
	c.repeat(time.Second, e.tick, slog.LevelDebug, "events cannot become unknown")
	c.repeat(5*time.Second, c.backups.Guard(func(context.Context) error {
		e.book.Forget(time.Now().Add(-config.Retain))
		for _, end := range e.book.Overdue() {
			e.found(end)
		}
		return nil
	}), slog.LevelDebug, "events cannot expire")
	return nil
}

// despiteElections tries again on a cluster, where a stream that was just made or has lost its leader cannot be used for a moment.
func despiteElections(ctx context.Context, config Config, try func() error) error {
	deadline := time.Now().Add(electionPatience)
	for {
		err := try()
		if err == nil || config.NATS == "" || time.Now().After(deadline) || ctx.Err() != nil {
			return err
		}
		time.Sleep(250 * time.Millisecond)
	}
}

func (c *Collector) openLedger(ctx context.Context, config Config, name, identity string) (act.Ledger, error) {
	var ledger *store.Actions
	err := despiteElections(ctx, config, func() (err error) {
		ledger, err = c.store.OpenActions(ctx, name, identity)
		return err
	})
	if err != nil || config.NATS == "" {
		return ledger, err
	}
	c.onClose(ledger.Close)
	_ = ledger.KeepTurn(ctx) // the chore says what is wrong
	c.repeat(time.Second, ledger.KeepTurn, slog.LevelWarn, "actions are held up")
	return ledger, nil
}

func (e *events) open(ctx context.Context, from *store.Store) (past []store.Stored, err error) {
	if e.stored, err = from.OpenEvents(ctx); err == nil {
		err = e.stored.Read(ctx, func(s store.Stored) { past = append(past, s) })
	}
	return past, err
}

func (e *events) recall(past []store.Stored, started time.Time) {
	slices.SortStableFunc(past, inOrderOfNaming)
	for _, s := range past {
		if s.Arrived.Before(started) {
			e.book.Recall(s.Finding, s.Arrived, started)
		} else {
			e.add(s.Finding, s.Arrived)
		}
	}
	e.book.Tick(time.Now())
}

// tick takes silence for a detector's only while the store can be read.
func (e *events) tick(ctx context.Context) error {
	err := e.catchUp(ctx)
	if err == nil {
		e.book.Tick(time.Now())
	}
	return err
}

// add keeps a copy of the finding that names an event. It came first, which the store forgets once it is revised.
func (e *events) add(f detect.Finding, at time.Time) {
	if e.book.Add(f, at) && !f.Replay {
		e.outbox.Put(f.ID+store.FirstSuffix, f.Marshal())
	}
}

// inOrderOfNaming lets an event keep its ID over a restart. A copy goes before the other findings of its attack,
// which were noticed at about the same time.
func inOrderOfNaming(a, b store.Stored) int {
	when := func(s store.Stored) time.Time {
		if s.First {
			return s.Noticed.Add(-headStart)
		}
		return s.Noticed
	}
	return when(a).Compare(when(b))
}

// found acts at once, even if the store is in trouble.
func (e *events) found(f detect.Finding) {
	e.add(f, time.Now())
	e.outbox.Put(f.ID, f.Marshal())
}

func (e *events) catchUp(ctx context.Context) error {
	return e.stored.Read(ctx, func(s store.Stored) { e.add(s.Finding, time.Now()) })
}

func (e *events) list(ctx context.Context, from, to int64) ([]detect.Event, error) {
	err := e.catchUp(ctx)
	return e.book.Events(from, to), err
}

func (c *Collector) describeEvents(page metrics.Page) {
	e := &c.events
	e.actor.Describe(page, e.book, c.judge.Overflows())
	page.Counter("events_lost_total", "Findings of attacks that could not be stored or read.", e.outbox.Dropped.Load()+e.stored.Discarded.Load())
	if c.judge.HasRules() {
		page.Counter("detection_skipped_epochs_total", "Epochs that the rules were not applied to.", c.judge.Skipped.Load())
	}
}
