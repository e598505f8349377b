package faults_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestKillingTheCollectorLosesNothing(t *testing.T) {
	t.Parallel()
	const rounds, address = 20, "127.0.0.1:4747"
	l, data, spool := rig.NewLab(t, 1), t.TempDir(), t.TempDir()
	collector := func() rig.Collector {
		return rig.AwaitCollector(l.Start(rig.CollectorCommand(data, "--listen", address)...))
	}
	flags := []string{"--name", "a", "--input", "packet:tap", "--collector", address, "--spool", spool, "--epoch", "100ms", "--slots", "1024"}
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(2000*(rounds+1)), 2048)[0])
	shares := slices.Collect(slices.Chunk(frames, 2000))

	agent := l.Agent(flags...)
	for _, share := range shares[:rounds] {
		c := collector()
		l.Send("wire", share[:1500], 50*time.Millisecond)
		c.Kill()
		l.Send("wire", share[1500:], 30*time.Millisecond)
	}
	// The agent ends with nobody to send to, and its successor finds the spool and one damaged file.
	agent.Stop().AgentResult()
	if left := testbed.Must(filepath.Glob(spool + "/*.report")); len(left) == 0 || strings.Contains(agent.Log.String(), "dropped") {
		t.Fatalf("the spool has %d Reports:\n%s", len(left), agent.Log.String())
	}
	testbed.Check(os.WriteFile(filepath.Join(spool, "00000000000000999999.report"), []byte("SKTP and no more"), 0o600))
	agent = l.Agent(flags...)
	c := collector()
	l.Send("wire", shares[rounds], time.Millisecond)
	agent.Await("cannot be used.*last.damaged")
	agent.Stop().AgentResult()

	checkUndisturbed(l, c, frames)
}

// checkUndisturbed compares what agent "a" got stored with measuring the frames in one go.
func checkUndisturbed(l *rig.Lab, c rig.Collector, frames [][]byte) {
	l.T.Helper()
	got := rig.StoredReports(l.T, c.Bus, nats.SetCustomDialer(l))["a"]
	want := testbed.MeasureFrames(got.Profile, frames)
	if difference := testbed.Difference(got, want); difference != "" {
		l.T.Error(difference)
	}
	answer := rig.Decode[query.Summary](l.T, l.Start(rig.Program, "query", "summary", "--url", c.URL, "--format", "json").Result())
	if view := reconcile.NewView(want); answer.Frames != uint64(len(frames)) || answer.Packets != view.Overall().Packets.Estimate() || answer.Flows != distinct.CountFlows(view) {
		l.T.Errorf("the collector has %d frames, %+v packets and %+v flows, want %d, %+v and %+v",
			answer.Frames, answer.Packets, answer.Flows, len(frames), view.Overall().Packets.Estimate(), distinct.CountFlows(view))
	}
}

func TestAPartitionLosesNothing(t *testing.T) {
	t.Parallel()
	edge, centre := rig.NewLab(t, 1), rig.NewLab(t, 1)
	edge.Run("ip link add uplink type veth peer name uplink netns " + centre.Name)
	for l, address := range map[*rig.Lab]string{edge: "192.0.2.1/30", centre: "192.0.2.2/30"} {
		l.Run("ip address add " + address + " dev uplink")
		l.Run("ip link set uplink up")
	}
	c := rig.AwaitCollector(centre.Start(rig.CollectorCommand(t.TempDir(), "--listen", "192.0.2.2:4747", "--insecure")...))
	agent := edge.Agent("--name", "a", "--input", "packet:tap", "--collector", c.Bus, "--spool", t.TempDir(), "--epoch", "200ms", "--slots", "1024")
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(12_000), 2048)[0])
	shares := slices.Collect(slices.Chunk(frames, 3000))

	// A wrong link address swallows one direction, and no error tells either end. In the second
	// round Reports arrive and their acknowledgements do not.
	for round, cut := range []struct {
		at   *rig.Lab
		peer string
	}{{edge, "192.0.2.2"}, {centre, "192.0.2.1"}} {
		edge.Send("wire", shares[2*round], 20*time.Millisecond)
		cut.at.Run("ip neighbour replace " + cut.peer + " lladdr 02:00:00:00:00:01 dev uplink")
		edge.Send("wire", shares[2*round+1], 100*time.Millisecond)
		agent.Await(fmt.Sprintf("(?s)(collector is away.*){%d}", round+1))
		cut.at.Run("ip neighbour delete " + cut.peer + " dev uplink")
		agent.Await(fmt.Sprintf("(?s)(collector is back.*){%d}", round+1))
	}
	agent.Stop().AgentResult()
	checkUndisturbed(centre, c, frames)
}

func TestAnAgentRestartedWithinAnEpochKeepsBothHalves(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, 1)
	c, frames := l.Collector(t.TempDir()), rig.ReadFrames(rig.Generate(t, rig.Packets(4000), 2048)[0])
	for half := range slices.Chunk(frames, 2000) {
		agent := l.Agent("--name", "a", "--input", "packet:tap", "--collector", c.Bus, "--epoch", "1h")
		l.Send("wire", half, 5*time.Millisecond)
		agent.Stop().AgentResult()
	}
	checkUndisturbed(l, c, frames)
}
