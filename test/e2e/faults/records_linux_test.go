package faults_test

import (
	"math"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// killWhen watches a collector's stream of records, and kills it as soon as that has reached some state.
func killWhen(t *testing.T, c rig.Collector, reached func(jetstream.StreamState) bool) jetstream.StreamState {
	conn := testbed.Must(nats.Connect(c.Bus, nats.NoReconnect()))
	defer conn.Close()
	stream := testbed.Must(testbed.Must(jetstream.New(conn)).Stream(t.Context(), "SKETCHTAP_RECORDS"))
	state := stream.CachedInfo().State
	for deadline := time.Now().Add(rig.Patience); !reached(state); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the records stay at %+v:\n%s", state, c.Log.String())
		}
		state = testbed.Must(stream.Info(t.Context())).State
	}
	c.Kill()
	return state
}

// The flows are so few that each is counted, so every customer's packets must stay exact.
func TestKillingTheCollectorWhileItReconcilesOrThinsLosesNothing(t *testing.T) {
	t.Parallel()
	data, traffic := t.TempDir(), rig.Packets(120_000)
	traffic.Customers, traffic.Start, traffic.Duration = 5, time.Date(2020, time.March, 1, 0, 0, 0, 0, time.UTC), 15*time.Minute-time.Second
	truth := map[netip.Addr]float64{}
	for key, size := range traffic.Truth() {
		truth[key.Dst.IP()] += float64(size.Packets)
	}
	check := func(c rig.Collector, when string) {
		for n := 1; n <= traffic.Customers; n += 4 {
			got := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--dst", synth.Customer(n).String())
			want := truth[synth.Customer(n)]
			if got.Packets.Low > want || got.Packets.High < want || math.Abs(got.Packets.Value/want-1) > 0.01 {
				t.Errorf("%s customer %d has %+v of %v packets, with notes %q", when, n, got.Packets, want, got.Notes)
			}
		}
	}

	capture := rig.Generate(t, traffic, 96)[0]
	c := rig.StartCollector(t, data)
	rig.Run(t, rig.Program, "agent", "--collector", c.Bus, "--input", "pcap:"+capture)
	c.Kill()
	for _, parts := range []uint64{1, 10} {
		killWhen(t, rig.StartCollector(t, data), func(s jetstream.StreamState) bool { return s.LastSeq >= parts })
	}
	c = rig.StartCollector(t, data)
	check(c, "after kills in reconciling")
	rig.Eventually(t, "the backlog to go", func() bool {
		time.Sleep(100 * time.Millisecond)
		return c.Metric(`store_backlog_seconds{store="agents"}`) == 0
	})
	check(c, "once all is stored")
	limit := strconv.Itoa(int(0.55 * c.Metric(`store_bytes{store="agents"}`)))
	stored := killWhen(t, c, func(jetstream.StreamState) bool { return true }).Msgs

	for _, parts := range []uint64{1, 10} {
		killWhen(t, rig.StartCollector(t, data, "--retain-size", limit, "--force"), func(s jetstream.StreamState) bool { return s.Msgs+parts <= stored })
	}
	check(rig.StartCollector(t, data, "--retain-size", limit), "after kills in thinning")
}
