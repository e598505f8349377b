package faults_test

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// fillDisk leaves about so many bytes free, and returns a way to undo that.
func fillDisk(directory string, leave int) (undo func()) {
	filler := testbed.Must(os.Create(filepath.Join(directory, "filler")))
	defer filler.Close()
	size := 0
	for err := error(nil); err == nil; {
		var written int
		written, err = filler.Write(make([]byte, 1<<20))
		size += written
	}
	testbed.Check(filler.Truncate(int64(size - leave)))
	return func() { testbed.Check(os.Remove(filler.Name())) }
}

func TestAFullDiskIsReportedAndLosesNothing(t *testing.T) {
	t.Parallel()
	l, disk := rig.NewLab(t, 1), t.TempDir()
	testbed.Check(unix.Mount("tmpfs", disk, "tmpfs", 0, "size=64m"))
	t.Cleanup(func() { testbed.Check(unix.Unmount(disk, unix.MNT_DETACH)) })
	c := rig.AwaitCollector(l.Start(rig.CollectorCommand(filepath.Join(disk, "data"), "--min-free", "20MB")...))
	agent := l.Agent("--name", "a", "--input", "packet:tap", "--collector", c.Bus, "--spool", t.TempDir(), "--epoch", "100ms", "--slots", "1024")
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(21_000), 2048)[0])
	shares := slices.Collect(slices.Chunk(frames, 3000))
	health := func(want int) func() bool {
		return func() bool { status, _ := l.Get(c.URL + "/healthz"); return status == want }
	}

	limitFiles := func(size uint64) {
		testbed.Check(unix.Prlimit(c.Pid(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil))
	}
	for round, spoil := range []func() (undo func()){
		func() func() { return fillDisk(disk, 10e6) },
		func() func() { return fillDisk(disk, 0) },
		func() func() { // writes fail with no warning
			limitFiles(1000)
			return func() { limitFiles(unix.RLIM_INFINITY) }
		},
	} {
		l.Send("wire", shares[2*round], 10*time.Millisecond)
		before := l.Summary(c).Frames
		undo := spoil()
		l.Send("wire", shares[2*round+1], 50*time.Millisecond)
		rig.Eventually(t, "a failing health check", health(http.StatusServiceUnavailable))
		agent.Await(fmt.Sprintf("(?s)(collector is away.*){%d}", round+1))
		if round == 0 && (l.Summary(c).Frames < before || l.Metric(c, "disk_full") != 1 || !strings.Contains(agent.Log.String(), "disk is nearly full")) {
			t.Errorf("the store is not readable, or the cause is not shown:\n%s", agent.Log.String())
		}
		undo()
		rig.Eventually(t, "health", health(http.StatusOK))
		agent.Await(fmt.Sprintf("(?s)(collector is back.*){%d}", round+1))
	}
	l.Send("wire", shares[6], 10*time.Millisecond)
	rig.Eventually(t, "every frame", func() bool {
		status, body := l.Get(c.URL + "/api/v1/summary")
		return status == http.StatusOK && rig.Decode[query.Summary](t, body).Frames >= uint64(len(frames))
	})
	agent.Stop().AgentResult()
	checkUndisturbed(l, c, frames)
}

func TestBitRotCostsOneReportAndIsShown(t *testing.T) {
	t.Parallel()
	data, traffic := t.TempDir(), rig.Packets(6000)
	traffic.Start, traffic.Duration = time.Now().Add(time.Hour).Truncate(time.Minute), time.Minute-time.Second // too new to roll up
	c := rig.StartCollector(t, data)
	rig.Run(t, rig.Program, "agent", "--collector", c.Bus, "--input", "pcap:"+rig.Generate(t, traffic, 96)[0])
	c.Stop().Result()

	block := testbed.Must(filepath.Glob(filepath.Join(data, "jetstream", "*", "streams", bus.ReportStream, "msgs", "*.blk")))[0]
	for _, rotten := range []int{0, 2, 5} {
		copied := t.TempDir()
		testbed.Check(os.CopyFS(copied, os.DirFS(data)))
		reports := bytes.SplitAfter(testbed.Must(os.ReadFile(block)), []byte("SKTP"))
		reports[1+rotten][100] ^= 1
		testbed.Check(os.WriteFile(strings.Replace(block, data, copied, 1), bytes.Join(reports, nil), 0o600))

		c = rig.StartCollector(t, copied)
		got := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
		if notes := strings.Join(got.Notes, ";"); !rig.Near(float64(got.Frames), 5000, 0.05) || !strings.Contains(notes+c.Log.String(), "damaged") {
			t.Errorf("with Report %d of six rotten, %d frames of 6,000 are left, with notes %q:\n%s", rotten, got.Frames, notes, c.Log.String())
		}
	}
}
