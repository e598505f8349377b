package attacks_test

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAnEventKeepsItsIDThoughAnotherFindingWasNoticedSooner(t *testing.T) {
	t.Parallel()
	const first, sooner = "00000000000000bb", "00000000000000aa"
	data, now := t.TempDir(), time.Now().UTC()
	c := rig.StartCollector(t, data)
	conn := testbed.Must(nats.Connect(c.Bus))
	defer conn.Close()
	for i, id := range []string{first, sooner} {
		f := detect.Finding{
			Event:   detect.Event{ID: id, State: detect.Started, Victim: "192.0.2.80", Direction: detect.Inbound, Kind: "SYN flood", Start: now, Peak: now, Last: now, FoundBy: []string{id}},
			Noticed: now.Add(-time.Duration(i) * time.Millisecond),
		}
		testbed.Must(testbed.Must(jetstream.New(conn)).Publish(t.Context(), "sketchtap.event."+id, f.Marshal()))
	}
	for range 2 {
		if events := rig.Ask[query.Events](t, "query", "events", "--url", c.URL).Events; len(events) != 1 || events[0].ID != first || len(events[0].FoundBy) != 2 {
			t.Fatalf("got %+v", events)
		}
		c.Stop().Result()
		c = rig.StartCollector(t, data)
	}
}
