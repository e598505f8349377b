package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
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

	l.checkUndisturbed(c, frames)
}

// checkUndisturbed compares what agent "a" got stored with measuring the frames in one go.
func (l *lab) checkUndisturbed(c collectorProcess, frames [][]byte) {
	l.t.Helper()
	got := storedReports(l.t, c.bus, nats.SetCustomDialer(l))["a"]
	want := testbed.MeasureFrames(got.Profile, frames)
	if difference := testbed.Difference(got, want); difference != "" {
		l.t.Error(difference)
	}
	answer := decode[query.Summary](l.t, l.start(sketchtap, "query", "summary", "--url", c.url, "--format", "json").result())
	if view := estimate.NewView(want); answer.Frames != uint64(len(frames)) || answer.Packets != view.Packets() || answer.Flows != view.Flows() {
		l.t.Errorf("the collector has %d frames, %+v packets and %+v flows, want %d, %+v and %+v",
			answer.Frames, answer.Packets, answer.Flows, len(frames), view.Packets(), view.Flows())
	}
}

func TestAPartitionLosesNothing(t *testing.T) {
	t.Parallel()
	edge, centre := newLab(t, 1), newLab(t, 1)
	edge.run("ip link add uplink type veth peer name uplink netns " + centre.name)
	for l, address := range map[*lab]string{edge: "192.0.2.1/30", centre: "192.0.2.2/30"} {
		l.run("ip address add " + address + " dev uplink")
		l.run("ip link set uplink up")
	}
	c := awaitCollector(centre.start(collectorCommand(t.TempDir(), "--listen", "192.0.2.2:4747", "--insecure")...))
	agent := edge.agent("--name", "a", "--input", "packet:tap", "--collector", c.bus, "--spool", t.TempDir(), "--epoch", "200ms", "--slots", "1024")
	frames := readFrames(generate(t, packets(12_000), 2048)[0])
	shares := slices.Collect(slices.Chunk(frames, 3000))

	// A wrong link address swallows one direction, and no error tells either end. In the second
	// round Reports arrive and their acknowledgements do not.
	for round, cut := range []struct {
		at   *lab
		peer string
	}{{edge, "192.0.2.2"}, {centre, "192.0.2.1"}} {
		edge.send("wire", shares[2*round], 20*time.Millisecond)
		cut.at.run("ip neighbour replace " + cut.peer + " lladdr 02:00:00:00:00:01 dev uplink")
		edge.send("wire", shares[2*round+1], 100*time.Millisecond)
		agent.await(fmt.Sprintf("(?s)(collector is away.*){%d}", round+1))
		cut.at.run("ip neighbour delete " + cut.peer + " dev uplink")
		agent.await(fmt.Sprintf("(?s)(collector is back.*){%d}", round+1))
	}
	agent.stop().agentResult()
	centre.checkUndisturbed(c, frames)
}

func TestAnAgentRestartedWithinAnEpochKeepsBothHalves(t *testing.T) {
	t.Parallel()
	l := newLab(t, 1)
	c, frames := l.collector(t.TempDir()), readFrames(generate(t, packets(4000), 2048)[0])
	for half := range slices.Chunk(frames, 2000) {
		agent := l.agent("--name", "a", "--input", "packet:tap", "--collector", c.bus, "--epoch", "1h")
		l.send("wire", half, 5*time.Millisecond)
		agent.stop().agentResult()
	}
	l.checkUndisturbed(c, frames)
}
