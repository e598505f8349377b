package e2e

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
	l, disk := newLab(t, 1), t.TempDir()
	testbed.Check(unix.Mount("tmpfs", disk, "tmpfs", 0, "size=64m"))
	t.Cleanup(func() { testbed.Check(unix.Unmount(disk, unix.MNT_DETACH)) })
	c := awaitCollector(l.start(collectorCommand(filepath.Join(disk, "data"), "--min-free", "20MB")...))
	agent := l.agent("--name", "a", "--input", "packet:tap", "--collector", c.bus, "--spool", t.TempDir(), "--epoch", "100ms", "--slots", "1024")
	frames := readFrames(generate(t, packets(21_000), 2048)[0])
	shares := slices.Collect(slices.Chunk(frames, 3000))
	health := func(want int) func() bool {
		return func() bool { status, _ := l.get(c.url + "/healthz"); return status == want }
	}

	limitFiles := func(size uint64) {
		testbed.Check(unix.Prlimit(c.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil))
	}
	for round, spoil := range []func() (undo func()){
		func() func() { return fillDisk(disk, 10e6) },
		func() func() { return fillDisk(disk, 0) },
		func() func() { // writes fail with no warning
			limitFiles(1000)
			return func() { limitFiles(unix.RLIM_INFINITY) }
		},
	} {
		l.send("wire", shares[2*round], 10*time.Millisecond)
		before := l.summary(c).Frames
		undo := spoil()
		l.send("wire", shares[2*round+1], 50*time.Millisecond)
		eventually(t, "a failing health check", health(http.StatusServiceUnavailable))
		agent.await(fmt.Sprintf("(?s)(collector is away.*){%d}", round+1))
		if round == 0 && (l.summary(c).Frames < before || l.metric(c, "disk_full") != 1 || !strings.Contains(agent.stderr.String(), "disk is nearly full")) {
			t.Errorf("the store is not readable, or the cause is not shown:\n%s", agent.stderr.String())
		}
		undo()
		eventually(t, "health", health(http.StatusOK))
		agent.await(fmt.Sprintf("(?s)(collector is back.*){%d}", round+1))
	}
	l.send("wire", shares[6], 10*time.Millisecond)
	eventually(t, "every frame", func() bool {
		status, body := l.get(c.url + "/api/v1/summary")
		return status == http.StatusOK && decode[query.Summary](t, body).Frames >= uint64(len(frames))
	})
	agent.stop().agentResult()
	l.checkUndisturbed(c, frames)
}

func TestBitRotCostsOneReportAndIsShown(t *testing.T) {
	t.Parallel()
	data, traffic := t.TempDir(), packets(6000)
	traffic.Start, traffic.Duration = time.Now().Add(time.Hour).Truncate(time.Minute), time.Minute-time.Second // too new to roll up
	c := startCollector(t, data)
	run(t, sketchtap, "agent", "--collector", c.bus, "--input", "pcap:"+generate(t, traffic, 96)[0])
	c.stop().result()

	block := testbed.Must(filepath.Glob(filepath.Join(data, "jetstream", "*", "streams", bus.ReportStream, "msgs", "*.blk")))[0]
	for _, rotten := range []int{0, 2, 5} {
		copied := t.TempDir()
		testbed.Check(os.CopyFS(copied, os.DirFS(data)))
		reports := bytes.SplitAfter(testbed.Must(os.ReadFile(block)), []byte("SKTP"))
		reports[1+rotten][100] ^= 1
		testbed.Check(os.WriteFile(strings.Replace(block, data, copied, 1), bytes.Join(reports, nil), 0o600))

		c = startCollector(t, copied)
		got := ask[query.Summary](t, "query", "summary", "--url", c.url)
		if notes := strings.Join(got.Notes, ";"); !near(float64(got.Frames), 5000, 0.05) || !strings.Contains(notes+c.stderr.String(), "damaged") {
			t.Errorf("with Report %d of six rotten, %d frames of 6,000 are left, with notes %q:\n%s", rotten, got.Frames, notes, c.stderr.String())
		}
	}
}
