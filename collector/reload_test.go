package collector

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func (h *harness) writeFile(name, text string) string {
	path := filepath.Join(h.files, name)
	testbed.Check(os.WriteFile(path, []byte(text), 0o600))
	return path
}

// reload expects an error with the cause, or none if that is empty.
func (h *harness) reload(cause string) {
	h.t.Helper()
	err := h.collector.Reload(func() (Config, error) { return h.config, nil })
	synctest.Wait()
	if (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
		h.t.Fatalf("the reload gives %v, want %q", err, cause)
	}
}

func TestAReloadTakesAllOrNothing(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		expectName := func(name string) {
			t.Helper()
			_, body := h.get("/api/v1/top?group=dst")
			if !strings.Contains(body, name) {
				t.Errorf("%s is not in %s", name, body)
			}
		}
		h.config.NamesFile = h.writeFile("names", video.dst+",Alder\n")
		h.config.HTTPTokenFile = h.writeFile("http", "the-token-of-the-readers")
		h.config.AgentTokenFile = h.writeFile("agent", "the-token-of-the-agents")
		h.start()
		h.runAgent("edge", video).token = "the-token-of-the-agents"
		h.pass(2 * epoch)
		expectName("Alder")

		h.writeFile("names", video.dst+",Birch\n")
		h.config.Watches = []string{"video=dst host " + video.dst}
		for text, cause := range map[string]string{"": "visible ASCII", "the-token-of-the-agents": "must differ"} {
			h.writeFile("http", text)
			h.reload(cause)
		}
		expectName("Alder")
		start, now := float64(began.Unix()), float64(time.Now().Unix())
		h.expectMetrics(map[string]float64{"last_reload_successful": 0, "last_reload_timestamp_seconds": now, "last_reload_success_timestamp_seconds": start})

		h.writeFile("http", "the-next-token-of-the-readers")
		h.reload("")
		expectName("Birch")
		h.expectMetrics(map[string]float64{"last_reload_successful": 1, "last_reload_success_timestamp_seconds": now, `watch_up{filter="video"}`: 1})
	})
}

func TestARevokedTokenEndsItsConnections(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.config.AgentTokenFile = h.writeFile("agent", "the-first-token-of-the-agents")
		h.start()
		a := h.runAgent("edge", video)
		a.token = "the-first-token-of-the-agents"
		// A refused reconnection would block on the unbuffered pipe with a lock held, and so stop the clock.
		a.conn = testbed.Must(nats.Connect("", nats.InProcessServer(h.collector.server), nats.Token(a.token), nats.NoReconnect()))
		a.hello(h.measuring.Profile)
		h.pass(epoch)
		h.reload("")
		h.pass(time.Second)
		if !a.conn.IsConnected() {
			t.Error("a reload with the same token broke the connection")
		}

		h.writeFile("agent", "the-second-token-of-the-agents")
		h.config.AgentTokenFile = "" // a setting cannot turn the token off
		h.reload("")
		h.pass(3 * time.Second)
		if a.conn.IsConnected() {
			t.Error("the old token still works")
		}
		a.disconnect()
		for _, wrong := range []string{a.token, ""} {
			a.token = wrong
			_, err := a.connect()
			if err == nil {
				t.Errorf("the token %q lets an agent in", wrong)
			}
		}
		a.token = "the-second-token-of-the-agents"
		h.pass(epoch)
		h.expectFrames("", 2000)
	})
}

func TestRulesComeMoveAndGoUnderAFlood(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		const rule = "{protect: 192.0.2.0/24, max-pps: 1000}"
		h.recordActions()
		h.start()
		h.runAgent("edge", flood)
		pass := func(rules ...string) {
			h.config.Detection.Rules = rules
			h.reload("")
			h.pass(epoch)
		}
		h.pass(3 * time.Second)
		pass(rule)
		h.expectActions(detect.Started)
		pass("{protect: 10.0.0.0/8, max-pps: 1000}", rule)
		pass(rule)
		h.expectActions(detect.Started)
		pass()
		h.expectActions(detect.Started, detect.Ended)
		if !h.onlyEvent().Interrupted {
			h.t.Error("an event that lost its rule is not marked as interrupted")
		}
	})
}
