package collector

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAnAlertIsRepeatedBeforeItRunsOut(t *testing.T) {
	type alert struct {
		Labels struct{ Event string }
		EndsAt time.Time
	}
	posted := make(chan alert, 100)
	mux := http.NewServeMux()
	mux.HandleFunc("POST /api/v2/alerts", func(_ http.ResponseWriter, r *http.Request) {
		var alerts []alert
		testbed.Check(json.NewDecoder(r.Body).Decode(&alerts))
		posted <- alerts[0]
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	simulate(t, func(t *testing.T, h *harness) {
		h.measuring.Profile.Slots = 256
		h.config.Webhook = server.URL
		h.config.WebhookFormat = "alertmanager"
		h.config.Detection = Detection{Protect: []string{"192.0.2.0/24"}, MaxPPS: 10}
		h.start()
		h.runAgent("edge", flow{"198.51.100.1", "192.0.2.80", 50})
		h.pass(150 * time.Second)
		if len(posted) != 3 {
			t.Fatalf("%d alerts were posted", len(posted))
		}
		first := <-posted
		for range 2 {
			next := <-posted
			if next.Labels != first.Labels || next.EndsAt.Sub(first.EndsAt) < time.Minute || next.EndsAt.Before(time.Now()) {
				t.Errorf("%+v follows %+v", next, first)
			}
		}
	})
}
