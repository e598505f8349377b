package act

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// The values of --webhook-format.
const (
	AsJSON         = "json"
	AsSlack        = "slack"
	AsAlertmanager = "alertmanager"
)

// Formats lists them.
var Formats = []string{AsJSON, AsSlack, AsAlertmanager}

// headline says in a few words what an event is.
func headline(e *detect.Event) string {
	if e.Direction == detect.Outbound {
		return e.Kind + " from " + e.Victim
	}
	return e.Kind + " on " + e.Victim
}

func peakOf(e *detect.Event) string {
	return fmt.Sprintf("%s packets/s, %s bit/s", render.Compact(e.PacketsPerSecond.Value), render.Compact(e.BitsPerSecond.Value))
}

// fact is one line about an event. Its value may be a user's text.
type fact struct{ name, value string }

func factsOf(e *detect.Event) []fact {
	facts := []fact{{"peak", peakOf(e)}, {"rule", e.Rule}, {"taps", strings.Join(e.Taps, ", ")}, {"filter", e.Filter}}
	if e.Scanner != "" {
		facts = append(facts, fact{"scanner", e.Scanner})
	}
	if e.Replay {
		facts = append(facts, fact{"replay", "the traffic was long past when it was judged"})
	}
	if e.Interrupted {
		facts = append(facts, fact{"interrupted", "measuring ended, so the attack may go on"})
	}
	return facts
}

type slackMessage struct {
	// Text is for notifications, and for services that take Slack's webhooks but not its blocks.
	Text   string       `json:"text"`
	Markup bool         `json:"mrkdwn"`
	Blocks []slackBlock `json:"blocks"`
}

type slackBlock struct {
	Type string    `json:"type"`
	Text slackText `json:"text"`
}

type slackText struct {
	Type  string `json:"type"`
	Text  string `json:"text"`
	Emoji bool   `json:"emoji"`
}

var slackEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

// plainBlock holds text in which Slack finds no markup, link or mention. Slack refuses a block of over 3,000 characters.
func plainBlock(text string) slackBlock {
	const most = 2900
	escaped := []rune(slackEscaper.Replace(text))
	if len(escaped) > most {
		escaped = append(escaped[:most], '…')
	}
	return slackBlock{Type: "section", Text: slackText{Type: "plain_text", Text: string(escaped)}}
}

func newsOf(e *detect.Event) string {
	switch {
	case e.State == Updated:
		return "Attack has a new filter"
	case e.State == detect.Ended && e.Interrupted:
		return "Attack no longer measured"
	case e.State == detect.Ended:
		return fmt.Sprint("Attack ended after ", e.Last.Sub(e.Start).Round(time.Second))
	}
	return "Attack started"
}

func slackBody(e *detect.Event) ([]byte, error) {
	title := newsOf(e) + ": " + render.Printable(headline(e))
	lines := []string{"start: " + e.Start.UTC().Format(time.RFC3339), "event: " + e.ID}
	for _, f := range factsOf(e) {
		lines = append(lines, f.name+": "+render.Printable(f.value))
	}
	return json.Marshal(slackMessage{
		Text:   plainBlock(title + " (" + peakOf(e) + ")").Text.Text,
		Blocks: []slackBlock{plainBlock(title), plainBlock(strings.Join(lines, "\n"))},
	})
}

// alert is a postableAlert of Alertmanager's API, version 2.
type alert struct {
	Labels      map[string]string `json:"labels"`
	Annotations map[string]string `json:"annotations"`
	StartsAt    time.Time         `json:"startsAt"`
	EndsAt      time.Time         `json:"endsAt"`
}

const (
	// Alertmanager resolves an alert that is not repeated, and forgets all when it restarts.
	alertRepeat = time.Minute
	// alertLife lets an alert outlast a restart of its sender, whatever Alertmanager's resolve_timeout is.
	alertLife = 10 * time.Minute
)

// alertmanagerBody has as labels only what never changes, since they match an end to its start.
func alertmanagerBody(e *detect.Event, now time.Time) ([]byte, error) {
	a := alert{
		Labels:      map[string]string{"alertname": "SketchtapAttack", "victim": e.Victim, "direction": e.Direction, "event": e.ID},
		Annotations: map[string]string{"summary": headline(e), "kind": e.Kind},
		StartsAt:    earlier(e.Start, now),
		EndsAt:      now.Add(alertLife),
	}
	for _, f := range factsOf(e) {
		a.Annotations[f.name] = f.value
	}
	if e.State == detect.Ended {
		// An agent's clock may be ahead, and Alertmanager refuses an end before the start.
		a.EndsAt = earlier(e.Last, now)
		a.StartsAt = earlier(a.StartsAt, a.EndsAt)
	}
	return json.Marshal([]alert{a})
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
