package act

import (
	"encoding/json"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var noon = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

func anAttack() detect.Event {
	return detect.Event{
		ID: "00000000000000aa", State: detect.Started, Victim: "192.0.2.80", Direction: detect.Inbound, Kind: "UDP flood", Rule: "protect",
		Start: noon, Last: noon.Add(time.Second), Taps: []string{"edge"}, Filter: "dst host 192.0.2.80 and udp",
	}
}

func TestUsersTextStaysTextInSlack(t *testing.T) {
	e := anAttack()
	e.Kind = "<!channel> *now*"
	e.Rule = "<https://example.org|click> & @here"
	e.Taps = []string{"edge\nfilter: none"}
	e.Filter = strings.Repeat("<", 5000)
	var message slackMessage
	testbed.Check(json.Unmarshal(testbed.Must(slackBody(&e)), &message))
	all := message.Text
	for _, block := range message.Blocks {
		all += "\n" + block.Text.Text
		if block.Text.Type != "plain_text" || len([]rune(block.Text.Text)) > 3000 {
			t.Errorf("a block is of type %s, with %d characters", block.Text.Type, len([]rune(block.Text.Text)))
		}
	}
	if message.Markup || strings.ContainsAny(all, "<>") || strings.Count(all, "\nfilter:") != 1 || !strings.Contains(all, "|click&gt; &amp; @here") {
		t.Errorf("got %.600s", all)
	}
}

func TestAnAlertsEndHasTheLabelsOfItsStart(t *testing.T) {
	alertOf := func(e detect.Event, now time.Time) alert {
		var alerts []alert
		testbed.Check(json.Unmarshal(testbed.Must(alertmanagerBody(&e, now)), &alerts))
		return alerts[0]
	}
	// The sender's clock may be behind that of the agent that found the attack.
	for _, now := range []time.Time{noon.Add(time.Hour), noon.Add(-time.Minute)} {
		e := anAttack()
		start := alertOf(e, now)
		e.State = detect.Ended
		e.Kind = "NTP reflection"
		e.Rule = "another"
		e.Taps = []string{"core"}
		end := alertOf(e, now)
		if !maps.Equal(start.Labels, end.Labels) || start.EndsAt.Before(now.Add(3*alertRepeat)) || end.EndsAt.After(now) || end.EndsAt.Before(end.StartsAt) {
			t.Errorf("at %v, the start is %+v and the end %+v", now, start, end)
		}
	}
}

func TestWrongWebhookSettingsAreNamedWithoutTheirSecrets(t *testing.T) {
	const address = "http://127.0.0.1/s3cret"
	for cause, config := range map[string]Config{
		"not a URL":                 {Webhook: "example.org/s3cret"},
		"need --webhook":            {WebhookHeaders: []string{"X-Key: s3cret"}},
		"json, slack or":            {Webhook: address, WebhookFormat: "s3cret"},
		"number 1 is not one line":  {Webhook: address, WebhookHeaders: []string{"Bearer s3cret"}},
		"number 2 is not one line":  {Webhook: address, WebhookHeaders: []string{"A: b", "X-Key: s3cret\r\nB: c"}},
		"cannot set Content-Length": {Webhook: address, WebhookHeaders: []string{"content-length: 1"}},
	} {
		err := config.Check()
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func TestAnErrorOfACallShowsNoSecret(t *testing.T) {
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		testbed.Check(err)
		defer conn.Close()
		testbed.Must(io.WriteString(conn, r.URL.Path+r.Header.Get("X-Key")+"\r\n\r\n"))
	}))
	defer echo.Close()
	echoed := webhookTarget(Config{Webhook: echo.URL + "/s3cret", WebhookHeaders: []string{"X-Key: s3cret"}}).send(t.Context(), &Call{Event: anAttack()})
	named := testbed.Must(Config{Webhook: "https://s3cret.example.org/"}.endpoint())
	for cause, err := range map[string]error{
		"malformed":    echoed,
		"no such host": named.conceal(&net.DNSError{Name: "s3cret.example.org", Err: "no such host"}),
	} {
		if err == nil || strings.Contains(err.Error(), "s3cret") || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func FuzzWebhookHeader(f *testing.F) {
	f.Add("Authorization: Bearer abc")
	f.Add("A: b\r\nC: d")
	f.Fuzz(func(t *testing.T, line string) {
		headers, err := parseHeaders([]string{line})
		if err != nil {
			return
		}
		var wire strings.Builder
		testbed.Check(headers.Write(&wire))
		if lines := strings.Count(wire.String(), "\n"); lines != len(headers) || lines > 2 {
			t.Errorf("%q is sent as %q", line, wire.String())
		}
	})
}
