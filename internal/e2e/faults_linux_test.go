package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/testbed"
)

func TestKillingTheCollectorLosesNothing(t *testing.T) {
	t.Parallel()
	const rounds, address = 20, "127.0.0.1:4747"
	l, data, spool := newLab(t, 1), t.TempDir(), t.TempDir()
	collector := func() collectorProcess {
		return awaitCollector(l.start(collectorCommand(data, "--listen", address)...))
	}
	flags := []string{"--name", "a", "--input", "packet:tap", "--collector", address, "--spool", spool, "--epoch", "100ms", "--slots", "1024"}
	frames := readFrames(generate(t, packets(2000*(rounds+1)), 2048)[0])
	shares := slices.Collect(slices.Chunk(frames, 2000))

	agent := l.agent(flags...)
	for _, share := range shares[:rounds] {
		c := collector()
		l.send("wire", share[:1500], 50*time.Millisecond)
		c.kill()
		l.send("wire", share[1500:], 30*time.Millisecond)
	}
	// The agent ends with nobody to send to, and its successor finds the spool and one damaged file.
	agent.stop().agentResult()
	if left := testbed.Must(filepath.Glob(spool + "/*.report")); len(left) == 0 || strings.Contains(agent.stderr.String(), "dropped") {
		t.Fatalf("the spool has %d Reports:\n%s", len(left), agent.stderr.String())
	}
	testbed.Check(os.WriteFile(filepath.Join(spool, "00000000000000999999.report"), []byte("SKTP and no more"), 0o600))
	agent = l.agent(flags...)
	c := collector()
	l.send("wire", shares[rounds], time.Millisecond)
	agent.await("cannot be used.*last.damaged")
	agent.stop().agentResult()

	got := storedReports(t, address, nats.SetCustomDialer(l))["a"]
	if difference := testbed.Difference(got, testbed.MeasureFrames(got.Profile, frames)); difference != "" {
		t.Error(difference)
	}
	answer := decode[query.Summary](t, l.start(sketchtap, "query", "summary", "--url", c.url, "--format", "json").result())
	if want := query.NewView(testbed.MeasureFrames(got.Profile, frames)); answer.Packets != want.Packets() || answer.Flows != want.Flows() {
		t.Errorf("the collector has %+v packets and %+v flows, want %+v and %+v", answer.Packets, answer.Flows, want.Packets(), want.Flows())
	}
}
