package agent

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
)

// rules returns nil if there are none.
func (c Config) rules() (*detect.Rules, error) {
	addresses, err := c.Directory.Load()
	if err != nil {
		return nil, err
	}
	addresses.Own = c.Measure.Accounts().Prefixes()
	rules, err := c.Detection.Compile(addresses)
	switch {
	case err != nil:
		return nil, err
	case rules == nil && c.Actions.IsSet():
		return nil, errors.New("--on-event and --webhook need --protect or a --rule")
	case rules == nil:
		return nil, c.Actions.Check()
	case rules.OnlyForCollectors() != "":
		return nil, fmt.Errorf("the rule %s has only max-peers, which is for a collector", rules.OnlyForCollectors())
	case c.Switch != nil && c.Switch.CPUInterface == "":
		return nil, errors.New("rules need the switch's samples, and so --cpu-interface")
	}
	return rules, c.Actions.Check()
}

// detection makes events of what the inputs' detectors find.
type detection struct {
	rules   *detect.Rules
	book    *event.Book
	actor   *act.Actor
	outbox  *bus.Outbox // nil without a collector
	state   *state      // nil if events do not outlast the agent
	unsaved atomic.Bool
}

// savedEnds bounds the findings that are kept after their end, for an action or a collector that has missed them.
const savedEnds = 1024

func (a *agent) newDetector(in *input) *detect.Tap {
	d, full := a.detection, a.config.Name+" "+in.name
	name := map[bool]string{true: full, false: a.config.Name}[len(a.config.Inputs) > 1]
	tap := detect.NewTap(d.rules, full, detect.Options{Name: name, Replay: in.file != nil, Found: d.found})
	tap.Blind = func() bool {
		status, err := in.status()
		return err == nil && !status.Up
	}
	if in.device != nil {
		tap.Scale = float32(a.config.Measure.Rate)
	}
	a.record(tap)
	return tap
}

func (d *detection) found(f detect.Finding) {
	d.book.Add(f, time.Now())
	d.unsaved.Store(true)
	if d.outbox != nil {
		d.outbox.Put(f.ID, f.Marshal())
	}
}

func (a *agent) openDetection() (err error) {
	d := a.detection
	if d.rules.CountPeers() {
		a.log.Warn("max-peers is left to a collector that has the same rules")
	}
	ledgers := act.Ledgers(act.InMemory)
	path := a.config.statePath()
	if path != "" {
		d.state, err = openState(path)
		if err != nil {
			return fmt.Errorf("--state: %w", err)
		}
		a.onClose(d.state.directory.Close)
		ledgers = act.InDirectory(path)
	} else if a.config.Actions.IsSet() && a.config.isLive() {
		a.log.Warn("without --state, a stop ends every event even in mid-attack, and a crash leaves what the actions did in force")
	}
	d.actor, err = act.New(a.config.Actions, ledgers, a.log)
	if err != nil {
		return fmt.Errorf("--state: %w", err)
	}
	d.book = event.NewBook(d.actor.Log)
	a.openCaptures()
	if a.publisher != nil {
		d.outbox = bus.StartOutbox(a.publisher.client.Conn, a.log)
		a.onClose(func() error { d.outbox.Close(); return nil })
	}
	if d.state != nil {
		a.recallFindings()
	}
	return nil
}

func (a *agent) recallFindings() {
	d := a.detection
	findings, err := d.state.readFindings()
	if err != nil {
		a.log.Error("the events of the last run cannot be read; the actions still get their ends", "cause", err)
	}
	for _, f := range findings {
		if f.End.IsZero() {
			f.State = detect.Unknown
		} else if d.outbox != nil { // the collector may have been away
			d.outbox.Put(f.ID, f.Marshal())
		}
		d.book.Recall(f.Finding, f.At, time.Now())
	}
	for _, in := range a.inputs {
		if in.file == nil {
			in.detector.Resume(d.book.Unended(), time.Now().UnixNano())
		}
	}
}

// startDetectors returns a function that stops them, and then the actions.
func (a *agent) startDetectors() (stop func(forGood bool) error) {
	d := a.detection
	if d == nil {
		return func(bool) error { return nil }
	}
	d.actor.Start(d.book)
	var running sync.WaitGroup
	done := make(chan struct{})
	for _, in := range a.inputs {
		running.Go(func() { in.detector.Run(done) })
	}
	running.Go(func() { a.keepEvents(done) })
	return func(forGood bool) error {
		close(done)
		running.Wait()
		return d.close(forGood)
	}
}

// keepEvents lets time take its effect on them, and saves them.
func (a *agent) keepEvents(done <-chan struct{}) {
	d := a.detection
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for failing := false; ; {
		select {
		case <-done:
			return
		case <-ticker.C:
		}
		d.book.Tick(time.Now())
		for _, end := range d.book.Overdue() {
			d.found(end)
		}
		d.book.Forget(time.Now().Add(-time.Hour)) // the collector keeps history
		err := d.save()
		if err != nil && !failing {
			a.log.Error("events cannot be saved, so a restart will not know them", "cause", err)
		}
		failing = err != nil
	}
}

func (d *detection) save() error {
	if d.state == nil || !d.unsaved.Swap(false) {
		return nil
	}
	err := d.state.writeFindings(d.book.Findings(savedEnds))
	if err != nil {
		d.unsaved.Store(true)
	}
	return err
}

// close leaves the events open if the next start can go on with them. A collector sees them as unknown either way.
func (d *detection) close(forGood bool) error {
	if d.state != nil && !forGood {
		d.actor.Close()
		return d.save()
	}
	for _, end := range d.book.Abandon() {
		d.book.Add(end, time.Now())
		d.unsaved.Store(true)
	}
	return errors.Join(d.save(), d.actor.Finish())
}

func (a *agent) describeDetection(page metrics.Page) {
	a.captures.describe(page)
	var overflows uint64
	for _, in := range a.inputs {
		overflows += in.detector.Overflows.Load()
		page.With("input", in.name).Counter("detection_dropped_samples_total", "Samples that the detector was too late for, so that it sees too low a rate.", in.detector.Dropped())
	}
	if a.detection.actor.Describe(page, a.detection.book, overflows); a.detection.outbox != nil {
		page.Counter("events_lost_total", "Findings of attacks that the collector did not get.", a.detection.outbox.Dropped.Load())
	}
}
