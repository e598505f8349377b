package collector

import (
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query"
)

const (
	victim    = "192.0.2.53"
	threshold = 1000 // packets a second
)

// flood is twice the threshold.
var flood = flow{"203.0.113.9", victim, 2 * threshold}

func (h *harness) startWithARule() {
	h.t.Helper()
	h.config.Detection = Detection{Protect: []string{"192.0.2.0/24"}, MaxPPS: threshold}
	h.recordActions()
	h.start()
}

// expectActions checks the states of all calls so far, which must be about the victim.
func (h *harness) expectActions(want ...string) []detect.Event {
	h.t.Helper()
	calls := h.actions()
	if !slices.EqualFunc(calls, want, func(call detect.Event, state string) bool { return call.State == state && call.Victim == victim }) {
		h.t.Fatalf("after %v, want the actions %q, got %+v", time.Since(began), want, calls)
	}
	return calls
}

// onlyEvent fails the test unless there is exactly one.
func (h *harness) onlyEvent() detect.Event {
	h.t.Helper()
	events := answer[query.Events](h, "events").Events
	if len(events) != 1 {
		h.t.Fatalf("after %v, want one event, got %+v", time.Since(began), events)
	}
	return events[0]
}

func TestAFloodOverSeveralEpochsIsOneEvent(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.startWithARule()
		a := h.runAgent("edge", video)
		h.pass(2 * epoch)
		a.flows = []flow{video, flood}
		h.pass(epoch - time.Second)
		h.expectActions()

		h.pass(time.Second + 100*time.Millisecond)
		h.expectActions(detect.Started)
		h.pass(2 * epoch)
		h.expectActions(detect.Started)
		h.expectMetrics(map[string]float64{"events_open": 1, `events_total{kind="UDP flood"}`: 1, "detection_skipped_epochs_total": 0})

		a.flows = []flow{video}
		h.pass(2 * epoch)
		calls, event := h.expectActions(detect.Started, detect.Ended), h.onlyEvent()
		if calls[0].ID != event.ID || calls[1].ID != event.ID || event.Replay || event.Interrupted {
			t.Errorf("the calls are %+v, and the event is %+v", calls, event)
		}
		if event.Start.Sub(began.Add(2*epoch)).Abs() > 2*time.Second || event.End.Sub(began.Add(5*epoch)).Abs() > 2*time.Second {
			t.Errorf("a flood from 20 s to 50 s is said to last from %v to %v", event.Start.Sub(began), event.End.Sub(began))
		}
		h.expectMetrics(map[string]float64{"events_open": 0, `event_actions_total{action="program",outcome="done"}`: 2})
	})
}

func TestTheRulesCountEachPacketOnceOverAllTaps(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.startWithARule()
		half := flow{flood.src, victim, threshold / 2}
		agents := []*agent{h.runAgent("a", half), h.runAgent("b", half), h.runAgent("c", half)}
		h.pass(2*epoch + 2*time.Second)
		h.expectActions()

		agents[1].flows = []flow{{"203.0.113.10", victim, threshold / 2}}
		agents[2].flows = []flow{{"203.0.113.11", victim, threshold / 2}}
		h.pass(epoch)
		h.expectActions(detect.Started)
	})
}

func TestAnEpochWaitsForAnAgentThatIsALittleLate(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.startWithARule()
		quick, slow := h.runAgent("quick", video), h.runAgent("slow", mail)
		h.pass(epoch + 2*time.Second)
		quick.flows, slow.running = []flow{{flood.src, victim, threshold * 7 / 10}}, false
		h.pass(epoch - time.Second)
		h.expectActions()

		slow.publish(slow.measure(began.Add(epoch), flow{"203.0.113.10", victim, threshold * 7 / 10}))
		h.pass(100 * time.Millisecond)
		start := h.expectActions(detect.Started)[0]
		if start.Replay || len(start.Taps) != 2 {
			t.Errorf("the action gets %+v", start)
		}
	})
}

func TestAFloodInACaptureIsMarkedAsAReplay(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.startWithARule()
		a, then := h.newAgent("capture"), began.Add(-day)
		a.replay(a.measure(then, video))
		a.replay(a.measure(then.Add(epoch), video, flood))
		h.pass(2 * time.Second)
		calls := h.expectActions(detect.Started, detect.Ended)
		if !calls[0].Replay || !calls[1].Replay || calls[0].Start.Sub(then.Add(epoch)).Abs() > 2*time.Second {
			t.Errorf("the calls are %+v", calls)
		}

		h.restart(time.Minute)
		h.pass(epoch)
		h.expectActions(detect.Started, detect.Ended)
	})
}

func TestAFloodInSFlowStartsAndEnds(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.listenForDevices()
		h.startWithARule()
		d := h.newDevice("198.51.100.254")
		export := func(f flow, seconds int) {
			for range seconds {
				d.sendSFlow(f, 50)
				h.pass(time.Second)
			}
		}
		export(flood, 20)
		start := h.expectActions(detect.Started)[0]
		if !slices.Equal(start.FoundBy, []string{"sflow"}) {
			t.Errorf("it was found by %q", start.FoundBy)
		}
		export(video, 40)
		h.expectActions(detect.Started, detect.Ended)
	})
}
