package collector

import (
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
)

func TestMetricsAreOfTheLastMinute(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.config.Watches = []string{"mail=dst host " + mail.dst}
		h.start()
		edge := h.runAgent("edge", flow{video.src, video.dst, 1000})
		h.pass(epoch)
		edge.flows = []flow{video, mail}
		h.runAgent("core", video)
		h.pass(time.Minute + 5*time.Second)

		got := h.metrics()
		for series, truth := range map[string]float64{
			"packets_per_second":                    150,
			"bits_per_second":                       150 * 8 * frameBytes,
			"flows":                                 2,
			`top_flow_packets_per_second{rank="1"}`: 100,
			`watch_packets_per_second{bound="estimate",filter="mail"}`: 50,
		} {
			if math.Abs(got[series]-truth) > truth/10 {
				t.Errorf("%s is %v, want about %v", series, got[series], truth)
			}
		}
		h.expectMetrics(map[string]float64{"summed_frames_per_second": 250, "taps": 2, "store_up": 1, `tap_recent_frames{agent="edge",input="eth0"}`: 19_000})
	})
}

func TestAnAgentThatGoesSilentIsMissedForAWeek(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		const silent = `tap_silent{agent="edge",input="eth0"}`
		h.start()
		edge, core := h.runAgent("edge", video), h.runAgent("core", mail)
		h.pass(2 * epoch)
		edge.running = false
		h.pass(2 * epoch)
		h.expectMetrics(map[string]float64{silent: 0})

		h.pass(epoch / 2)
		h.expectMetrics(map[string]float64{silent: 1, "taps_silent": 1, "taps": 2, `tap_recent_missing_epochs{agent="edge",input="eth0"}`: 2})
		notes := answer[query.Top](h, "top").Notes
		if !slices.ContainsFunc(notes, func(note string) bool { return strings.Contains(note, `missing from "edge" (2 of 4 epochs)`) }) {
			t.Errorf("the notes are %q", notes)
		}

		edge.running = true
		h.pass(epoch)
		h.expectMetrics(map[string]float64{silent: 0, "taps_silent": 0})

		edge.running, core.running = false, false
		h.restart(6 * day)
		h.pass(2 * time.Second)
		h.expectMetrics(map[string]float64{silent: 1, "taps_silent": 2})
		h.restart(2 * day)
		h.pass(2 * time.Second)
		h.expectMetrics(map[string]float64{"taps": 0})
	})
}

func TestAWrongRequestIsToldItsMistake(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		for question, want := range map[string]struct {
			status int
			text   string
		}{
			"nothing":            {http.StatusNotFound, "there is no query"},
			"top?top=none":       {http.StatusBadRequest, `"parameter":"top"`},
			"top?format=xml":     {http.StatusBadRequest, `"parameter":"format"`},
			"top?filter=port+%z": {http.StatusBadRequest, `"parameter":"query string"`},
			"top?filter=udp+and": {http.StatusBadRequest, `"column":`},
		} {
			status, body := h.get("/api/v1/" + question)
			if status != want.status || !strings.Contains(body, want.text) {
				t.Errorf("%s has status %d and %s", question, status, body)
			}
		}
	})
}
