package collector

import (
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
)

// Ordinary traffic: 1,000 and 500 packets an epoch.
var (
	video = flow{"198.51.100.1", "192.0.2.80", 100}
	mail  = flow{"198.51.100.2", "192.0.2.25", 50}
)

func (h *harness) expectFrames(parameters string, want uint64) {
	h.t.Helper()
	got := answer[query.Summary](h, "summary?"+parameters)
	if got.Frames != want {
		h.t.Errorf("after %v, summary?%s has %d frames, want %d; its notes are %q", time.Since(began), parameters, got.Frames, want, got.Notes)
	}
}

// storeAMinute leaves six epochs in the store, and no agent running.
func (h *harness) storeAMinute() {
	a := h.runAgent("edge", video)
	h.pass(time.Minute)
	a.running = false
}

func TestAPacketAtTwoTapsCountsOnceBeforeAndAfterItsRollup(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.start()
		h.runAgent("edge", video, mail)
		h.runAgent("core", video)
		h.pass(time.Minute)
		for rollups := range 2 {
			h.expectMetrics(map[string]float64{`store_rollups_total{store="agents"}`: float64(rollups)})
			h.expectFrames("", 15_000)
			h.expectFrames("agent=core", 6000)
			h.expectAbout("packets", answer[query.Summary](h, "summary").Packets, 9000)
			h.expectAbout("the top flow", answer[query.Top](h, "top").Top[0].Packets, 6000)
			h.pass(5 * time.Second)
		}
	})
}

func TestALateReportCountsInItsEpochAndARepeatCountsOnce(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.start()
		h.storeAMinute()
		h.hurry(10 * time.Minute)
		slow := h.newAgent("slow")
		late := slow.measure(began.Add(epoch), mail)
		slow.publish(late)
		slow.publish(late)
		h.expectMetrics(map[string]float64{`store_reports_total{outcome="indexed",store="agents"}`: 7, `store_reports_total{outcome="repeated",store="agents"}`: 1})
		h.expectFrames(between(0, epoch), 1000)
		h.expectFrames(between(epoch, 2*epoch), 1500)
		h.expectFrames("", 6500)

		h.pass(epoch)
		h.expectMetrics(map[string]float64{`store_backlog_seconds{store="agents"}`: 0})
		h.restart(0)
		h.expectFrames("", 6500)
	})
}

func TestHistoryKeepsItsTotalsUntilItExpires(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		h.storeAMinute()
		h.hurry(50 * time.Minute)
		h.expectFrames(between(0, epoch), 1000)
		h.expectMetrics(map[string]float64{`store_deleted_bytes_total{store="agents"}`: 0})

		h.hurry(15 * time.Minute)
		if h.metrics()[`store_deleted_bytes_total{store="agents"}`] == 0 {
			t.Error("single epochs outlast --retain-epochs")
		}
		for _, age := range []time.Duration{2 * time.Hour, 2 * day, 89 * day} {
			h.restart(age - time.Since(began))
			h.pass(3 * time.Second)
			h.expectFrames("", 6000)
			h.expectAbout("packets", answer[query.Summary](h, "summary").Packets, 6000)
		}

		h.restart(2 * day)
		h.pass(3 * time.Second)
		h.expectFrames("", 0)
	})
}

func TestAReplayAgesFromItsArrival(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.start()
		a := h.newAgent("capture")
		a.replay(a.measure(began.Add(-400*day), video))
		h.restart(89 * day)
		h.pass(3 * time.Second)
		h.expectFrames(between(-400*day, -399*day), 1000)
		h.expectMetrics(map[string]float64{"taps_silent": 0})

		h.restart(2 * day)
		h.pass(3 * time.Second)
		h.expectFrames("", 0)
	})
}

func TestALimitThatDeletesMostHistoryNeedsForce(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		a := h.newAgent("edge")
		a.publish(a.measure(began.Add(-epoch), video))
		h.restart(10 * day)
		a.publish(a.measure(began.Add(10*day-epoch), mail))
		h.stop()

		h.config.Retain = day
		err := h.tryStart()
		if err == nil || !strings.Contains(err.Error(), "--force") {
			t.Fatalf("a start with a tenth of the history gives %v", err)
		}
		h.config.Force = true
		h.start()
		h.pass(5 * time.Second)
		h.expectFrames("", 500)
	})
}
