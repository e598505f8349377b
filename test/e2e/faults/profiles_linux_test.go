package faults_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
)

func TestLiveAgentsChangeTheirProfileOneAtATime(t *testing.T) {
	if testing.Short() {
		t.Skip("the collector's own tests change each flag on a driven clock")
	}
	t.Parallel()
	const address, each, seed = "127.0.0.1:4747", 3000, "987654321"
	l, data, spool := rig.NewLab(t, 1), t.TempDir(), t.TempDir()
	startCollector := func() rig.Collector {
		return rig.AwaitCollector(l.Start(rig.CollectorCommand(data, "--listen", address)...))
	}
	startAgent := func(name string, flags ...string) *rig.Process {
		return l.Agent(append([]string{"--name", name, "--input", "packet:tap", "--collector", address, "--rate", "10"}, flags...)...)
	}
	old := []string{"--epoch", "200ms", "--slots", "1024"}
	changed := []string{"--epoch", "500ms", "--slots", "2048", "--seed", seed}
	shares := slices.Collect(slices.Chunk(rig.ReadFrames(rig.Generate(t, rig.Packets(3*each), 2048)[0]), each))

	// The first agent's Reports wait in its spool until it has been changed, and no collector has heard of their profile.
	a := startAgent("a", append(old, "--spool", spool)...)
	l.Send("wire", shares[0], time.Second)
	a.Stop().AgentResult()
	c := startCollector()
	a = startAgent("a", append(changed, "--spool", spool)...)
	b := startAgent("b", old...)
	c.Await(`different profiles.*differs_in="--epoch --seed --slots"`)
	l.Send("wire", shares[1], time.Second)
	b.Stop().AgentResult()
	b = startAgent("b", changed...)
	c.Await(`no other agent differs`)
	l.Send("wire", shares[2], time.Second)
	a.Stop().AgentResult()
	b.Stop().AgentResult()

	for range 2 {
		got := rig.Decode[query.Summary](t, l.Start(rig.Program, "query", "summary", "--url", c.URL, "--format", "json").Result())
		t.Logf("packets %+v, flows %+v, notes %q", got.Packets, got.Flows, got.Notes)
		if got.Frames != 5*each || got.Packets.Low > 3*each || got.Packets.High < 3*each || !rig.Near(got.Packets.Value, 3*each, 0.1) {
			t.Errorf("%d packets in %d frames give %+v in %d", 3*each, 5*each, got.Packets, got.Frames)
		}
		if !slices.ContainsFunc(got.Notes, func(note string) bool {
			return strings.Contains(note, `--seed or --hash at "a" differs from that at "b"`)
		}) {
			t.Errorf("the notes are %q", got.Notes)
		}
		c.Stop().Result()
		if strings.Contains(c.Log.String(), seed) {
			t.Errorf("the seed is in the log:\n%s", c.Log.String())
		}
		c = startCollector()
	}
}
