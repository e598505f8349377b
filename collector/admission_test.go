package collector

import (
	"errors"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func expectRefusal(t *testing.T, welcome bus.Welcome, cause string) {
	t.Helper()
	if !strings.Contains(welcome.Refusal, cause) {
		t.Errorf("after %v, want a refusal with %q, got %+v", time.Since(began), cause, welcome)
	}
}

func TestAStoppedAgentKeepsItsPlaceForAnHour(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.config.MaxAgents = 1
		h.start()
		h.newAgent("first").join()
		second := h.newAgent("second")
		h.hurry(58 * time.Minute)
		expectRefusal(t, second.hello(h.measuring.Profile), "--max-agents of 1")

		h.hurry(3 * time.Minute)
		h.newAgent("second").join()
		expectRefusal(t, h.newAgent("first").hello(h.measuring.Profile), "--max-agents of 1")
	})
}

func TestTheTokenLetsAnAgentReportAndNotRead(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.config.AgentTokenFile = filepath.Join(h.files, "token")
		testbed.Check(os.WriteFile(h.config.AgentTokenFile, []byte("the-token-of-the-agents\n"), 0o600))
		h.start()
		a := h.runAgent("edge", video)
		for _, wrong := range []string{"", "another-token"} {
			a.token = wrong
			_, err := a.connect()
			if err == nil {
				t.Errorf("the token %q lets an agent in", wrong)
			}
		}

		a.token = "the-token-of-the-agents"
		h.pass(epoch)
		frames := answer[query.Summary](h, "summary").Frames
		if frames != 1000 {
			t.Errorf("with the token, %d of 1000 frames are stored", frames)
		}
		_, err := a.conn.Request("$JS.API.STREAM.INFO."+bus.ReportStream, nil, time.Second)
		if !errors.Is(err, nats.ErrTimeout) || !errors.Is(a.conn.LastError(), nats.ErrPermissionViolation) {
			t.Errorf("asking about the store gives %v, and then %v", err, a.conn.LastError())
		}
	})
}

func TestADataDirectoryHasOneCollector(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		second := &harness{t: t, config: h.config}
		defer second.stop()
		err := second.tryStart()
		if err == nil || !strings.Contains(err.Error(), "another collector is using") {
			t.Errorf("a second collector gets %v", err)
		}
	})
}

func TestAFullDiskRefusesReportsAndStillAnswers(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		a := h.newAgent("edge")
		h.pass(2 * epoch)
		a.publish(a.measure(began, video))
		second := testbed.Must(bus.Pack(a.measure(began.Add(epoch), video)))

		h.config.MinFree = math.MaxInt64
		h.restart(0)
		err := a.send(second)
		health, _ := h.get("/healthz")
		frames := answer[query.Summary](h, "summary").Frames
		if !errors.Is(err, bus.ErrReadOnly) || health != http.StatusServiceUnavailable || frames != 1000 {
			t.Errorf("on a full disk a Report gets %v, /healthz has status %d, and there are %d frames", err, health, frames)
		}
		h.expectMetrics(map[string]float64{"disk_full": 1})

		h.config.MinFree = 1
		h.restart(0)
		err = a.send(second)
		health, _ = h.get("/healthz")
		frames = answer[query.Summary](h, "summary").Frames
		if err != nil || health != http.StatusOK || frames != 2000 {
			t.Errorf("with room again a Report gets %v, /healthz has status %d, and there are %d frames", err, health, frames)
		}
	})
}
