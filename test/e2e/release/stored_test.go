package release_test

import (
	"encoding/json"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// keepAll lets no stored data expire, whatever the date. The archives were written with it too,
// because the bus drops events by the age that it has stored before a collector can set another.
var keepAll = []string{"--retain", "36500d", "--retain-epochs", "36500d"}

// storedSlots is the one setting of the archives' profile that is not the default.
const storedSlots = "512"

// eachArchive needs no git history. The first release's archive is of another kind, and has its own test.
func eachArchive(t *testing.T, check func(*testing.T, stored)) {
	for _, r := range releases[1:] {
		t.Run(r.commit, func(t *testing.T) {
			t.Parallel()
			check(t, r.unpack(t))
		})
	}
}

// deliverSpool runs an agent that has nothing of its own to report but one packet.
func deliverSpool(t *testing.T, agent release, spool string, c rig.Collector) {
	capture := rig.Generate(t, rig.Packets(1), 96)[0]
	rig.Run(t, agent.program(t), "agent", "--name", "courier", "--input", "pcap:"+capture, "--slots", storedSlots, "--spool", spool, "--collector", c.Bus)
}

func TestStoredDataOpensWhole(t *testing.T) {
	t.Parallel()
	eachArchive(t, func(t *testing.T, s stored) {
		var released record
		testbed.Check(json.Unmarshal(testbed.Must(os.ReadFile(s.answers)), &released))
		open := func() rig.Collector {
			c := present.startCollector(t, s.data, keepAll...)
			a := newAsker(t, c)
			// Many figures share their samples, so they miss together more often than one in twenty.
			const leastCoverage = 0.85
			coverage := a.expectFigures(released.Figures)
			t.Logf("%d figures; %.0f%% of the intervals hold the truth", len(released.Figures), 100*coverage)
			if !(coverage >= leastCoverage) {
				t.Error("that is too few")
			}
			for question, document := range released.Documents {
				expectWithin(t, question, document, a.ask(question))
			}
			if strings.Contains(c.Log.String(), "level=ERROR") {
				t.Error("the collector logs an error")
			}
			return c
		}
		// The second start reads whatever the first has made of the directory.
		open().Stop().Result()
		c := open()

		deliverSpool(t, present, s.spool, c)
		newAsker(t, c).expectFigures(released.Spooled)
		left := testbed.Must(os.ReadDir(s.spool))
		if len(left) > 0 {
			t.Errorf("the spool still holds %v", left)
		}
	})
}

// census counts the kinds of message in a data directory, with a plain NATS server and none of today's store.
func census(t *testing.T, data string) map[string]int {
	plain := testbed.Must(server.NewServer(&server.Options{DontListen: true, JetStream: true, StoreDir: data, NoSigs: true, NoLog: true}))
	plain.Start()
	defer plain.WaitForShutdown()
	defer plain.Shutdown()
	conn := testbed.Must(nats.Connect("", nats.InProcessServer(plain)))
	defer conn.Close()
	js := testbed.Must(jetstream.New(conn))

	counts := map[string]int{}
	for name := range js.StreamNames(t.Context()).Name() {
		stream := testbed.Must(js.Stream(t.Context(), name))
		state := stream.CachedInfo().State
		counts[name+" purged"] = max(0, int(state.FirstSeq)-1)
		for sequence := state.FirstSeq; sequence <= state.LastSeq; sequence++ {
			message, err := stream.GetMsg(t.Context(), sequence)
			if err != nil { // it was deleted
				continue
			}
			label := testbed.Must(url.ParseQuery(message.Header.Get("Sketchtap-Part")))
			if label.Has("digest-of") {
				counts[name+" digest"]++
			} else {
				counts[name]++
			}
		}
	}
	return counts
}

func TestTheArchivesHoldEveryKindOfData(t *testing.T) {
	t.Parallel()
	eachArchive(t, func(t *testing.T, s stored) {
		counts := census(t, s.data)
		counts["spool"] = len(testbed.Must(filepath.Glob(filepath.Join(s.spool, "*.report"))))
		t.Log(counts)
		for what, kind := range map[string]string{
			"raw Reports":                    "SKETCHTAP_REPORTS",
			"history that only rollups have": "SKETCHTAP_REPORTS purged",
			"rollups":                        "SKETCHTAP_ROLLUPS",
			"digests":                        "SKETCHTAP_ROLLUPS digest",
			"events":                         "SKETCHTAP_EVENTS",
			"sFlow":                          "SKETCHTAP_SFLOW",
			"rollups of sFlow":               "SKETCHTAP_SFLOW_ROLLUPS",
			"digests of sFlow":               "SKETCHTAP_SFLOW_ROLLUPS digest",
			"NetFlow":                        "SKETCHTAP_NETFLOW",
			"rollups of NetFlow":             "SKETCHTAP_NETFLOW_ROLLUPS",
			"digests of NetFlow":             "SKETCHTAP_NETFLOW_ROLLUPS digest",
			"a saved index":                  "OBJ_SKETCHTAP_INDEX",
			"spooled Reports":                "spool",
		} {
			if counts[kind] == 0 {
				t.Errorf("the archive lacks %s", what)
			}
		}
	})
}
