package agent

import (
	"errors"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/capture"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
	"github.com/sketchtap/sketchtap/packet"
)

// captures sends the collector a sample of each attack's headers.
type captures struct {
	outbox    *bus.Outbox // nil without --event-capture
	recorders []*capture.Recorder
}

func (c Config) checkCapture() error {
	switch {
	case c.EventCapture && !c.Detection.IsSet():
		return errors.New("--event-capture needs --protect or a --rule")
	case c.EventCapture && !c.Collector.IsSet():
		return errors.New("--event-capture needs --collector or --nats, which keeps the captures")
	}
	return nil
}

func (a *agent) openCaptures() {
	if !a.config.EventCapture {
		return
	}
	a.captures.outbox = bus.StartCaptureOutbox(a.publisher.client.Conn, a.log)
	a.onClose(func() error { a.captures.outbox.Close(); return nil })
}

// record has a new detector's findings take their headers along.
func (a *agent) record(tap *detect.Tap) {
	if !a.config.EventCapture {
		return
	}
	recorder := capture.NewRecorder(func(id string, data []byte) { a.captures.outbox.Put(id, data) })
	a.captures.recorders = append(a.captures.recorders, recorder)
	tap.Headers = func(g *dataplane.Glimpse, link packet.Link, header []byte) {
		recorder.Add(capture.Header{At: g.At, Src: g.Key.Src, Dst: g.Key.Dst, Tap: tap.Name, Link: link, Length: g.Length}, header)
	}
	found := tap.Found
	tap.Found = func(f detect.Finding) {
		found(f)
		recorder.Note(f)
	}
}

func (c *captures) describe(page metrics.Page) {
	if c.outbox == nil {
		return
	}
	lost := c.outbox.Dropped.Load()
	for _, recorder := range c.recorders {
		lost += recorder.Dropped.Load()
	}
	page.Counter("event_captures_lost_total", "Captures of attacks that the collector did not get.", lost)
}
