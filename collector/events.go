package collector

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
	"github.com/sketchtap/sketchtap/internal/store"
)

// abandoned is how long an event outlasts a detector that says no more. A collector's own may need
// so long after a restart to find the attack again.
const abandoned = 2 * time.Minute

// headStart is more than one detector's finding can overtake another's by, on its way to the store.
const headStart = 3 * time.Second

// events is the findings of agents and of every collector on the store.
type events struct {
	book   *detect.Book
	stored *store.Events
	outbox *bus.Outbox
	actor  *act.Actor
}

func (c *Collector) openEvents(ctx context.Context, conn *nats.Conn, config Config) error {
	e, started := &c.events, time.Now()
	e.actor = act.Start(config.actions(), c.log)
	c.onClose(e.actor.Close)
	e.book, e.outbox = detect.NewBook(e.actor.Tell), bus.StartOutbox(func() *nats.Conn { return conn }, c.log)
	c.onClose(e.outbox.Close)
	// On a cluster, a stream that was just made or has lost its leader cannot be read for a moment.
	past, err := e.open(ctx, c.store)
	for ; err != nil; past, err = e.open(ctx, c.store) {
		if config.NATS == "" || time.Since(started) > electionPatience || ctx.Err() != nil {
			return err
		}
		time.Sleep(250 * time.Millisecond)
	}
	slices.SortStableFunc(past, inOrderOfNaming)
	for _, s := range past {
		if s.Arrived.Before(started) {
			e.book.Recall(s.Finding, s.Arrived)
		} else {
			e.add(s.Finding, s.Arrived)
		}
	}
	c.repeat(50*time.Millisecond, e.catchUp, slog.LevelWarn, "agents' events are held up")
	c.repeat(5*time.Second, func(ctx context.Context) error {
		if err := e.catchUp(ctx); err != nil || time.Since(started) < abandoned/4 { // agents need a moment to come back
			return err
		}
		for _, end := range e.book.Expire(time.Now().Add(-config.Retain), time.Now().Add(-abandoned)) {
			e.found(end)
		}
		return nil
	}, slog.LevelDebug, "events cannot expire")
	return nil
}

func (e *events) open(ctx context.Context, from *store.Store) (past []store.Stored, err error) {
	if e.stored, err = from.OpenEvents(ctx); err == nil {
		err = e.stored.Read(ctx, func(s store.Stored) { past = append(past, s) })
	}
	return past, err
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
	return e.stored.Read(ctx, func(s store.Stored) { e.add(s.Finding, s.Arrived) })
}

func (e *events) list(ctx context.Context, from, to int64) ([]detect.Event, error) {
	err := e.catchUp(ctx)
	return e.book.Events(from, to), err
}

func (c *Collector) describeEvents(page metrics.Page) {
	e := &c.events
	e.actor.Describe(page, e.book, c.detection.overflows())
	page.Counter("events_lost_total", "Findings of attacks that could not be stored or read.", e.outbox.Dropped.Load()+e.stored.Discarded.Load())
	if c.detection.hasRules() {
		page.Counter("detection_skipped_epochs_total", "Epochs that the rules were not applied to.", c.detection.skipped.Load())
	}
}
