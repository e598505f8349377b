package collector

import (
	"bytes"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/store/backup"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// slowDisk lets time pass, with agents reporting, at each write.
type slowDisk struct {
	bytes.Buffer
	h *harness
}

func (d *slowDisk) Write(data []byte) (int, error) {
	d.h.pass(time.Second)
	return d.Buffer.Write(data)
}

func (h *harness) ownConn() *nats.Conn { return testbed.Must(h.collector.server.connect()) }

func (h *harness) takeBackup() []byte {
	h.t.Helper()
	conn, disk := h.ownConn(), &slowDisk{h: h}
	defer conn.Close()
	_, err := backup.Take(h.t.Context(), conn, disk)
	if err != nil {
		h.t.Fatal(err)
	}
	return disk.Bytes()
}

func (h *harness) restore(file []byte) error {
	_, err := backup.RestoreDirectory(h.t.Context(), h.config.Data, bytes.NewReader(file))
	return err
}

func TestABackupUnderTrafficAndRetentionAnswersAsTheOriginal(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		const taken = 2*time.Minute + 5*epoch
		h.config.RetainEpochs = time.Minute // so that Reports fall due for deletion during the backup
		h.startWithARule()
		a := h.runAgent("edge", video, flood)
		h.pass(epoch)
		a.flows = []flow{video, mail}
		h.pass(taken - epoch)
		conn := h.ownConn()
		js := testbed.Must(jetstream.New(conn))
		testbed.Must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "SKETCHTAP_LATER", Subjects: []string{"later"}}))
		testbed.Must(js.Publish(t.Context(), "later", []byte("of a later release")))
		conn.Close()

		file := h.takeBackup()
		before := h.metrics()[`store_rollups_total{store="agents"}`]
		h.pass(2 * epoch)
		if h.metrics()[`store_rollups_total{store="agents"}`] <= before {
			t.Error("rollups do not resume after a backup")
		}
		answers := func() (bodies []string) {
			for _, question := range []string{"summary?", "top?group=dst&", "series?", "events?"} {
				_, body := h.get("/api/v1/" + question + between(0, 2*time.Minute))
				bodies = append(bodies, body)
			}
			return bodies
		}
		want := answers()

		a.running = false
		h.stop()
		h.config.Data = t.TempDir()
		testbed.Check(h.restore(file))
		h.start()
		h.pass(2 * epoch)
		for i, got := range answers() {
			if got != want[i] {
				t.Errorf("the original says\n%s\nand the restored store\n%s", want[i], got)
			}
		}
		const perEpoch = 1500
		h.expectFrames(between(0, taken), 21_000+perEpoch*uint64(taken/epoch-1))
		conn = h.ownConn()
		later := testbed.Must(testbed.Must(jetstream.New(conn)).Stream(t.Context(), "SKETCHTAP_LATER"))
		if later.CachedInfo().State.Msgs != 1 {
			t.Error("a stream that the backup knows nothing of was not restored")
		}
		conn.Close()

		// New Reports must not pass for ones that a restored rollup has already.
		resumed := time.Since(began).Truncate(time.Minute) + time.Minute
		h.pass(time.Until(began.Add(resumed)))
		a.running = true
		h.pass(time.Minute + 5*time.Second)
		h.expectFrames(between(resumed, resumed+time.Minute), 6*perEpoch)
	})
}

func TestARestoreNeitherOverwritesNorLeavesHalfAStore(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		h.storeAMinute()
		h.config.MinFree = math.MaxInt64 // a store that refuses Reports is one that needs to be moved
		h.restart(0)
		file := h.takeBackup()
		conn := h.ownConn()
		_, onBus := backup.Restore(t.Context(), conn, bytes.NewReader(file), 1)
		conn.Close()
		h.stop()
		for _, err := range []error{onBus, h.restore(file)} {
			if err == nil || !strings.Contains(err.Error(), "never overwrites") {
				t.Errorf("restoring over a store gives %v", err)
			}
		}

		h.config.Data, h.config.MinFree = t.TempDir(), 1
		err := h.restore(file[:len(file)/2])
		left := testbed.Must(os.ReadDir(h.config.Data))
		if err == nil || !strings.Contains(err.Error(), "cut short") || len(left) > 0 {
			t.Errorf("half a backup gives %v, and leaves %v", err, left)
		}
		testbed.Check(h.restore(file))
		h.start()
		h.expectFrames("", 6000)
	})
}

func TestUsageThatHasOutlivedItsReportsIsRestored(t *testing.T) {
	if testing.Short() {
		t.Skip("it simulates hours of chores")
	}
	simulate(t, func(t *testing.T, h *harness) {
		h.account()
		h.config.Retain = day
		h.start()
		h.storeAMinute()
		h.hurry(7 * time.Hour)
		h.restart(30 * day)
		h.pass(5 * time.Second)
		h.expectFrames("", 0)
		question := "usage?" + between(0, time.Hour)
		want := answer[query.Usage](h, question)

		file := h.takeBackup()
		h.stop()
		h.config.Data = t.TempDir()
		testbed.Check(h.restore(file))
		h.start()
		got := answer[query.Usage](h, question)
		if len(want.Usage) == 0 || !reflect.DeepEqual(got, want) {
			t.Errorf("the original says %+v, and the restored store %+v", want, got)
		}
	})
}
