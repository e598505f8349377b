package collector

import (
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// ended is a detector's last word on an attack that was high until now.
func ended(f detect.Finding) detect.Finding {
	f.Revision++
	f.State, f.Last, f.End = detect.Ended, time.Now(), time.Now()
	return f
}

func TestWhatTwoAgentsFindIsOneEventUntilBothHaveEndedIt(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.recordActions()
		h.start()
		edge, core := h.newAgent("edge"), h.newAgent("core")
		first, second := edge.finding(victim), core.finding(victim)
		edge.tell(first)
		h.pass(100 * time.Millisecond)
		h.expectActions(detect.Started)

		core.tell(second)
		h.pass(5 * time.Second)
		edge.tell(ended(first))
		h.pass(time.Second)
		h.expectActions(detect.Started)

		core.tell(ended(second))
		h.pass(100 * time.Millisecond)
		end := h.expectActions(detect.Started, detect.Ended)[1]
		if end.ID != first.ID || !slices.Equal(end.FoundBy, []string{"core", "edge"}) {
			t.Errorf("the event of %s ends as %+v", first.ID, end)
		}
	})
}

func TestAnOpenEventGoesOnOverARestart(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.recordActions()
		h.start()
		edge, core := h.newAgent("edge"), h.newAgent("core")
		first := edge.finding(victim)
		edge.tell(first)
		h.pass(time.Second)
		second := core.finding(victim)
		core.tell(second)
		first.Revision++ // the store now has it behind the second
		edge.tell(first)
		h.pass(time.Second)

		h.restart(5 * time.Second)
		h.pass(time.Second)
		h.expectActions(detect.Started)
		h.expectMetrics(map[string]float64{"events_open": 1})

		edge.tell(ended(first))
		core.tell(ended(second))
		h.pass(time.Second)
		end := h.expectActions(detect.Started, detect.Ended)[1]
		if end.ID != first.ID {
			t.Errorf("the event %s ends as %s", first.ID, end.ID)
		}
	})
}

func TestTheCollectorsOwnEventIsNotStartedAgainByARestart(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.startWithARule()
		a := h.runAgent("edge", flood)
		h.pass(epoch + 2*time.Second)
		start := h.expectActions(detect.Started)[0]

		h.restart(3 * time.Second)
		h.pass(2 * epoch)
		h.expectActions(detect.Started)

		a.flows = []flow{video}
		h.pass(2 * time.Minute)
		end := h.expectActions(detect.Started, detect.Ended)[1]
		if end.ID != start.ID || h.onlyEvent().ID != start.ID {
			t.Errorf("the event %s ends as %s", start.ID, end.ID)
		}
	})
}

func TestAnEndedEventLastsAsLongAsHistory(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.recordActions()
		h.start()
		a := h.newAgent("edge")
		finding := a.finding(victim)
		a.tell(finding)
		h.pass(time.Second)
		a.tell(ended(finding))
		h.pass(time.Second)

		h.restart(89 * day)
		h.pass(3 * time.Second)
		conn := testbed.Must(h.collector.server.connect())
		records := testbed.Must(testbed.Must(jetstream.New(conn)).Stream(t.Context(), "KV_SKETCHTAP_ACTIONS")).CachedInfo().State.Msgs
		conn.Close()
		if records != 1 { // that of when they began
			t.Errorf("the action still has %d records", records)
		}
		h.expectActions(detect.Started, detect.Ended)
		event := h.onlyEvent()
		if event.ID != finding.ID || event.State != detect.Ended {
			t.Errorf("the event is %+v", event)
		}

		h.restart(2 * day)
		events := answer[query.Events](h, "events").Events
		if len(events) != 0 {
			t.Errorf("after --retain there is still %+v", events)
		}
	})
}

func TestAFindingWithNoAddressAsItsVictimReachesNoAction(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.recordActions()
		h.start()
		a := h.newAgent("edge")
		a.tell(a.finding("not an address"))
		h.pass(time.Second)
		h.expectActions()
		h.expectMetrics(map[string]float64{"events_lost_total": 1, "events_open": 0})
	})
}

func TestAnEventIsUnknownUntilItsLimit(t *testing.T) {
	skipIfShort(t, true)
	simulate(t, func(t *testing.T, h *harness) {
		h.recordActions()
		h.start()
		a := h.newAgent("edge")
		finding := a.finding(victim)
		a.tell(finding)
		h.pass(time.Second)
		stop := ended(finding) // as a released agent says that it stops
		stop.Interrupted = true
		a.tell(stop)
		h.pass(time.Second)
		event := h.onlyEvent()
		if event.State != detect.Unknown || !event.End.IsZero() {
			t.Errorf("the event is %+v", event)
		}
		h.expectMetrics(map[string]float64{"events_open": 1, "events_unknown": 1, `event_actions_in_force{action="program"}`: 1})

		h.restart(3 * time.Minute)
		h.pass(110 * time.Second)
		h.expectActions(detect.Started)
		h.pass(20 * time.Second)
		if !h.expectActions(detect.Started, detect.Ended)[1].Interrupted {
			t.Error("the end is not marked as interrupted")
		}
	})
}

func TestACollectorThatRestartsAsAnAttackEndsSeesItEnd(t *testing.T) {
	skipIfShort(t, true)
	simulate(t, func(t *testing.T, h *harness) {
		h.startWithARule()
		a := h.runAgent("edge", flood)
		h.pass(epoch + 2*time.Second)
		a.flows = []flow{video}
		h.restart(3 * time.Second)
		h.pass(2 * epoch)
		if h.expectActions(detect.Started, detect.Ended)[1].Interrupted {
			t.Error("the end is marked as interrupted")
		}
	})
}
