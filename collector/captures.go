package collector

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/capture"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/protocol/sflow"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxJoined bounds the detectors whose captures go into one download.
const maxJoined = 32

// captures has those that agents send, and makes those of sFlow.
type captures struct {
	stored   *store.Captures
	recorder *capture.Recorder // nil without --event-capture
	outbox   *bus.Outbox
}

func (c *Collector) openCaptures(ctx context.Context, conn *nats.Conn, config Config) error {
	err := despiteElections(ctx, config, func() (err error) {
		c.captures.stored, err = c.store.OpenCaptures(ctx)
		return err
	})
	if err != nil {
		return err
	}
	if config.EventCapture {
		c.captures.outbox = bus.StartCaptureOutbox(func() *nats.Conn { return conn }, c.log)
		c.onClose(c.captures.outbox.Close)
		c.captures.recorder = capture.NewRecorder(c.captures.outbox.Put)
	}
	return nil
}

// keepHeader takes an sFlow sample, if a rule counts it.
func (c *Collector) keepHeader(h sflow.Header) {
	rules := c.compiled.Load().rules
	if rules == nil {
		return
	}
	tap, at := h.Device.String(), h.Arrived.UnixNano()
	if h.Interface != 0 {
		tap = fmt.Sprint(tap, " ", h.Interface)
	}
	record := report.Record{Key: h.Key, Flags: h.Details.TCPFlags, HasFlags: true, Fragment: h.Details.Traits&packet.Fragment != 0, Length: h.Length}
	digest := report.Digest{Taps: []string{tap}, Routes: [][]report.Hop{{{VLAN: h.Details.VLAN, DSCP: h.Details.DSCP, Described: true}}}}
	if rules.Counts(&record, &digest, at) {
		c.captures.recorder.Add(capture.Header{At: at, Src: h.Key.Src, Dst: h.Key.Dst, Tap: tap, Link: h.Link, Length: h.Length}, h.Bytes)
	}
}

// found takes what the collector's own detectors find.
func (c *Collector) found(f detect.Finding) {
	c.events.found(f)
	if c.captures.recorder != nil && slices.Contains(f.FoundBy, estimate.FromSFlow) {
		c.captures.recorder.Note(f)
	}
}

// listEvents gives each event that has a capture its address.
func (c *Collector) listEvents(ctx context.Context, from, to int64) ([]detect.Event, error) {
	events, err := c.events.list(ctx, from, to)
	if err != nil || len(events) == 0 {
		return events, err
	}
	held, err := c.captures.stored.Held(ctx)
	if err != nil { // the events matter more
		c.log.Warn("events are listed without their captures", "cause", err)
	}
	if len(held) == 0 {
		return events, nil
	}
	for i := range events {
		if slices.ContainsFunc(c.events.book.FindingsOf(events[i].ID), func(id string) bool { return held[id] }) {
			events[i].Capture = "/api/v1/events/" + events[i].ID + "/capture"
		}
	}
	return events, nil
}

func (c *Collector) serveCapture(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	err := c.events.catchUp(r.Context())
	if err != nil {
		fail(w, http.StatusServiceUnavailable, err)
		return
	}
	findings := c.events.book.FindingsOf(id)
	if len(findings) == 0 {
		fail(w, http.StatusNotFound, fmt.Errorf("there is no event %.40q; query events --format csv lists the ids", id))
		return
	}
	parts, err := c.readCaptures(r.Context(), findings)
	if err != nil {
		fail(w, http.StatusServiceUnavailable, err)
		return
	}
	if len(parts) == 0 {
		fail(w, http.StatusNotFound, fmt.Errorf("the event %s has no capture: no agent or sFlow detector with --event-capture found it, or newer captures took its room", id))
		return
	}
	w.Header().Set("Content-Type", capture.MediaType)
	w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="%s.pcapng"`, id))
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(capture.Pcapng(parts)) // the client has gone
}

// readCaptures fails on a damaged capture only if there is no other.
func (c *Collector) readCaptures(ctx context.Context, findings []string) (parts []capture.Capture, err error) {
	var damage error
	for _, id := range findings {
		data, err := c.captures.stored.Get(ctx, id)
		if err != nil {
			return nil, err
		}
		if data == nil {
			continue
		}
		part, err := capture.Unmarshal(data)
		if err != nil {
			damage = fmt.Errorf("the capture of the finding %s is damaged: %w", id, err)
			c.log.Warn("left a capture out of a download", "cause", damage)
			continue
		}
		parts = append(parts, part)
		if len(parts) == maxJoined {
			break
		}
	}
	if len(parts) == 0 {
		return nil, damage
	}
	return parts, nil
}

func (c *Collector) describeCaptures(page metrics.Page) {
	if c.captures.recorder != nil {
		page.Counter("event_captures_lost_total", "Captures of sFlow that could not be kept or stored.", c.captures.recorder.Dropped.Load()+c.captures.outbox.Dropped.Load())
	}
}
