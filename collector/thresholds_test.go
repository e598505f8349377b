package collector

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
)

func tried(h *harness, rule string) query.Events {
	h.t.Helper()
	return answer[query.Events](h, "events?rule="+url.QueryEscape(rule))
}

func TestThresholdsLeaveOutAttacksAndTrialsTouchNothing(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.recordActions()
		h.config.Detection = Detection{Protect: []string{"192.0.2.0/24", "203.0.113.0/24"}, MaxPPS: 1000, Ignore: []string{"192.0.2.9"}}
		h.start()
		if got := tried(h, "protect: 192.0.2.0/24, max-pps: 1"); !got.NoData {
			t.Errorf("without history: %+v", got)
		}
		usual := []flow{{"198.51.100.1", "192.0.2.80", 100}, {"198.51.100.1", "192.0.2.81", 40}, {"198.51.100.1", "192.0.2.9", 250}}
		edge := h.runAgent("edge", usual...)
		h.pass(30 * time.Second)
		edge.flows = append([]flow{{"198.51.100.7", "192.0.2.81", 2000}}, usual...)
		h.pass(10 * time.Second)
		edge.flows = usual
		h.pass(45 * time.Second)

		got := answer[query.Thresholds](h, "thresholds")
		ours, idle := got.Thresholds[0], got.Thresholds[1]
		h.expectAbout("the peak", ours.Packets.Peak.Rate, 100)
		h.expectAbout("the peak in bits", ours.Bits.Peak.Rate, 100*8*frameBytes)
		h.expectNote(got.Notes, "known attacks are left out", "192.0.2.0/24")
		if ours.Packets.Peak.Of != "192.0.2.80" || ours.Packets.Limit < 200 || ours.Packets.Limit > 400 || ours.AttacksLeftOut != 1 || idle.Packets != nil {
			t.Errorf("got %+v, %+v and %+v", ours, ours.Packets, idle)
		}
		series := answer[query.Series](h, "series?group=dst&dst=192.0.2.80")
		if step := ours.Packets.Peak.Start.Sub(began) / epoch; series.Series[0].PacketsPerSecond[step] != ours.Packets.Peak.Rate {
			t.Errorf("the peak is %+v, but the series has %+v", ours.Packets.Peak, series.Series[0].PacketsPerSecond)
		}
		whole := answer[query.Thresholds](h, "thresholds?per=prefix&prefix=192.0.2.0/24").Thresholds[0]
		h.expectAbout("the prefix's peak", whole.Packets.Peak.Rate, 140)
		sent := answer[query.Thresholds](h, "thresholds?direction=outbound&prefix=198.51.100.0/30&filter=udp").Thresholds[0]
		h.expectAbout("the sender's peak", sent.Packets.Peak.Rate, 390)
		inflated := answer[query.Thresholds](h, "thresholds?with-attacks=true")
		h.expectNote(inflated.Notes, "192.0.2.81 peaked", "max-pps "+fmt.Sprint(ours.Packets.Limit))

		for _, rule := range []string{inflated.Thresholds[0].Rule, sent.Rule} {
			if events := tried(h, rule).Events; len(events) > 0 {
				t.Errorf("%s raises %+v", rule, events)
			}
		}
		for _, rule := range []string{ours.Rule, whole.Rule} {
			events := tried(h, rule).Events
			if len(events) != 1 || events[0].Victim != "192.0.2.81" || events[0].Start.Sub(began) != 30*time.Second || events[0].End.Sub(began) != 40*time.Second {
				t.Fatalf("%s raises %+v", rule, events)
			}
			h.expectAbout("the tried attack", events[0].PacketsPerSecond, 2100)
		}
		if low := answer[query.Events](h, "events?protect=192.0.2.0/24&max-pps=60&ignore=192.0.2.81").Events; len(low) != 2 || low[0].End.Sub(low[0].Start) != 80*time.Second {
			t.Errorf("a low threshold raises %+v", low)
		}
		h.pass(time.Second)
		if stored := answer[query.Events](h, "events"); len(stored.Events) != 1 || stored.Tried || len(h.actions()) != 2 {
			t.Errorf("after the trials there are %+v, and the calls %+v", stored, h.actions())
		}
		for question, cause := range map[string]string{
			"max-pps=5": "needs --protect", "protect=192.0.2.0/24": "needs a threshold", "ignore=192.0.2.1": "go with a rule",
			"rule=protect:+192.0.2.0/24,+max-peers:+5": "cannot be tried", "protect=nowhere&max-pps=5": "nowhere",
		} {
			status, body := h.get("/api/v1/events?" + question)
			if status != http.StatusBadRequest || !strings.Contains(body, cause) {
				t.Errorf("%s has status %d: %s", question, status, body)
			}
		}
	})
}

func TestASuggestedLimitAllowsForABurstThatEpochsHide(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		web := flow{"198.51.100.1", "192.0.2.80", 50}
		edge := h.runAgent("edge")
		edge.traffic = func(start time.Time) (packets []synth.Packet) {
			for at := time.Duration(0); at < epoch; at += time.Millisecond {
				since := start.Add(at).Sub(began)
				isBurst := since >= 23500*time.Millisecond && since < 24500*time.Millisecond
				if isBurst || at%(20*time.Millisecond) == 0 {
					packets = append(packets, web.packetAt(start.Add(at).UnixNano()))
				}
			}
			return packets
		}
		h.pass(45 * time.Second)
		got := answer[query.Thresholds](h, "thresholds").Thresholds[0]
		if limit := got.Packets; got.Prefix != "192.0.2.0/24" || limit.Peak.Seconds != 1 || limit.Limit < 1000/0.7 || limit.Limit > 3000 {
			t.Errorf("a burst of 1,000 packets a second gives %+v for %s", limit, got.Prefix)
		}
	})
}

func TestIgnoringAVictimAtAReloadEndsItsEvent(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.config.Detection = Detection{Protect: []string{"192.0.2.0/24"}, MaxPPS: 100}
		h.start()
		h.runAgent("edge", flow{"198.51.100.1", "192.0.2.80", 300}, flow{"198.51.100.1", "192.0.2.81", 300})
		h.pass(25 * time.Second)
		h.config.Detection.Ignore = []string{"192.0.2.0/28", "192.0.2.81"}
		err := h.collector.Reload(func() (Config, error) { return h.config, nil })
		h.pass(20 * time.Second)
		events := answer[query.Events](h, "events").Events
		if err != nil || len(events) != 2 || !events[0].End.IsZero() || events[1].Victim != "192.0.2.81" || !events[1].Interrupted {
			t.Errorf("got %+v (%v)", events, err)
		}
	})
}

func TestASteadyFlowWithFewSamplesIsNotTakenForBursts(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.measuring.Profile.Slots = 64
		h.config.Detection = Detection{Protect: []string{"192.0.2.0/24"}, MaxPPS: 200}
		h.start()
		h.runAgent("edge", flow{"198.51.100.1", "192.0.2.80", 120}, flow{"198.51.100.1", "203.0.113.81", 1000})
		h.pass(45 * time.Second)
		if events := answer[query.Events](h, "events").Events; len(events) > 0 {
			t.Errorf("0.6 of the threshold raises %+v", events)
		}
	})
}
