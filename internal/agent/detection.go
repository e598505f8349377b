package agent

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
)

// rules returns nil if there are none.
func (c Config) rules() (*detect.Rules, error) {
	addresses, err := c.Directory.Load()
	if err != nil {
		return nil, err
	}
	addresses.Own = c.Measure.Accounting.List.Prefixes()
	rules, err := c.Detection.Compile(addresses)
	switch {
	case err != nil:
		return nil, err
	case rules == nil && c.Actions.IsSet():
		return nil, errors.New("--on-event and --webhook need --protect or a --rule")
	case rules == nil:
		return nil, nil
	case rules.OnlyForCollectors() != "":
		return nil, fmt.Errorf("the rule %s has only max-peers, which is for a collector", rules.OnlyForCollectors())
	case c.Switch != nil && c.Switch.CPUInterface == "":
		return nil, errors.New("rules need the switch's samples, and so --cpu-interface")
	}
	return rules, c.Actions.Check()
}

// detection makes events of what the inputs' detectors find.
type detection struct {
	rules  *detect.Rules
	book   *detect.Book
	actor  *act.Actor
	outbox *bus.Outbox // nil without a collector
}

func (a *agent) newDetector(in *input) *detect.Tap {
	d, full := a.detection, a.config.Name+" "+in.name
	name := map[bool]string{true: full, false: a.config.Name}[len(a.config.Inputs) > 1]
	tap := detect.NewTap(d.rules, full, detect.Options{Name: name, Replay: in.file != nil, Found: func(f detect.Finding) {
		if d.book.Add(f, time.Now()); d.outbox != nil {
			d.outbox.Put(f.ID, f.Marshal())
		}
		if !f.End.IsZero() { // the collector keeps history
			d.book.Expire(time.Now().Add(-time.Hour), time.Time{})
		}
	}})
	if in.device != nil {
		tap.Scale = float32(a.config.Measure.Rate)
	}
	return tap
}

func (a *agent) openDetection() {
	d := a.detection
	if d.rules.CountPeers() {
		a.log.Warn("max-peers is left to a collector that has the same rules")
	}
	d.actor = act.Start(a.config.Actions, a.log)
	d.book = detect.NewBook(d.actor.Tell)
	if a.publisher != nil {
		d.outbox = bus.StartOutbox(a.publisher.client.Conn, a.log)
		a.onClose(func() error { d.outbox.Close(); return nil })
	}
	a.onClose(func() error { d.actor.Close(); return nil })
}

// startDetectors returns a function that waits until they have ended every event, so that what an
// action has done is undone.
func (a *agent) startDetectors() (stop func()) {
	var running sync.WaitGroup
	done := make(chan struct{})
	for _, in := range a.inputs {
		if in.detector != nil {
			running.Go(func() { in.detector.Run(done) })
		}
	}
	return func() {
		close(done)
		running.Wait()
	}
}

func (a *agent) describeDetection(page metrics.Page) {
	var overflows uint64
	for _, in := range a.inputs {
		overflows += in.detector.Overflows.Load()
		page.With("input", in.name).Counter("detection_dropped_samples_total", "Samples that the detector was too late for, so that it sees too low a rate.", in.detector.Dropped())
	}
	if a.detection.actor.Describe(page, a.detection.book, overflows); a.detection.outbox != nil {
		page.Counter("events_lost_total", "Findings of attacks that the collector did not get.", a.detection.outbox.Dropped.Load())
	}
}
