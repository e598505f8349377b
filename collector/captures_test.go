package collector

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
)

func TestAnSFlowEventHasACaptureOnlyIfAskedAndForAsLongAsItLasts(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.listenForDevices()
		h.config.Retain = time.Hour
		h.config.Detection = Detection{Protect: []string{"192.0.2.0/24"}, MaxPPS: 1000}
		for _, asked := range []bool{false, true} {
			h.config.EventCapture = asked
			h.restart(5 * time.Minute)
			device := h.newDevice("203.0.113.1")
			for second := range 45 {
				device.sendSFlow(flow{"198.51.100.2", "192.0.2.81", 200}, 100)
				if second < 5 {
					device.sendSFlow(flow{"198.51.100.1", "192.0.2.80", 5000}, 100)
				}
				h.pass(time.Second)
			}
		}
		h.restart(time.Minute)
		events := answer[query.Events](h, "events").Events
		if len(events) != 2 || events[0].Capture == "" || events[1].Capture != "" {
			t.Fatalf("got %+v", events)
		}
		status, file := h.get(events[0].Capture)
		const victim, neighbour = "\xC0\x00\x02\x50", "\xC0\x00\x02\x51"
		if status != http.StatusOK || strings.Count(file, victim) != 250 || strings.Contains(file, neighbour) || !strings.Contains(file, "203.0.113.1 3") {
			t.Errorf("status %d, and %d of 250 samples", status, strings.Count(file, victim))
		}
		status, file = h.get("/api/v1/events/" + events[1].ID + "/capture")
		if status != http.StatusNotFound || !strings.Contains(file, "--event-capture") {
			t.Errorf("without a capture: status %d, %s", status, file)
		}

		// The devices' history serves for limits and trials as the agents' does.
		h.expectAbout("the peak", answer[query.Thresholds](h, "thresholds").Thresholds[0].Packets.Peak.Rate, 200)
		if found := tried(h, "protect: 192.0.2.0/24, max-pps: 500").Events; len(found) != 2 || found[0].FoundBy[0] != "sflow" {
			t.Errorf("a trial finds %+v", found)
		}

		h.restart(time.Hour)
		status, _ = h.get(events[0].Capture)
		held, err := h.collector.captures.stored.Held(t.Context())
		if status != http.StatusNotFound || len(held) > 0 || err != nil {
			t.Errorf("after --retain: status %d, and the store has %v (%v)", status, held, err)
		}
	})
}
