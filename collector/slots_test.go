package collector

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
)

func TestSamplesWithTooManySlotsAreReadFolded(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.measuring.Profile.Slots = 2 * reconcile.MostSlots
		h.start()
		a := h.runAgent("edge", video, mail)
		h.pass(epoch)
		a.running = false
		for rollups := range 2 {
			h.expectMetrics(map[string]float64{`store_rollups_total{store="agents"}`: float64(rollups)})
			summary := answer[query.Summary](h, "summary")
			h.expectAbout("packets", summary.Packets, 1500)
			h.expectAbout("flows", summary.Flows, 2)
			for _, notes := range [][]string{summary.Notes, answer[distinct.Sizes](h, "sizes").Notes} {
				if !slices.ContainsFunc(notes, func(note string) bool { return strings.Contains(note, "524288 slots are read as 262144") }) {
					t.Errorf("the notes are %q", notes)
				}
			}
			h.hurry(time.Minute)
		}
	})
}

func TestQueriesOfTheLargestSamplesTakeTurns(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.measuring.Profile.Slots = reconcile.MostSlots
		h.start()
		h.newAgent("edge").join()
		const turn = 3 * time.Second
		done, err := h.collector.store.AdmitQuery(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		time.AfterFunc(turn, done)
		asked := time.Now()
		answer[query.Agents](h, "agents")
		if waited := time.Since(asked); waited != turn {
			t.Errorf("a query waited %v for one that took %v", waited, turn)
		}
	})
}
