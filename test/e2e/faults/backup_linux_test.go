package faults_test

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// sendDuring keeps frames coming until a command has succeeded.
func sendDuring(l *rig.Lab, frames [][]byte, command ...string) {
	p := l.Start(command...)
	rig.Eventually(l.T, "the command", func() bool {
		l.Send("wire", frames, 10*time.Millisecond)
		return p.Out.String()+p.Log.String() != ""
	})
	p.Result()
}

// answersUntil asks about all the time before a moment.
func answersUntil(l *rig.Lab, c rig.Collector, end time.Time) (bodies []string) {
	for _, question := range []string{"summary?", "top?group=dst&", "spreaders?"} {
		_, body := l.Get(c.URL + "/api/v1/" + question + "to=" + end.UTC().Format(time.RFC3339))
		bodies = append(bodies, body)
	}
	return bodies
}

// storedSoFar returns a whole second before which every frame is in the store.
func storedSoFar(l *rig.Lab, c rig.Collector, frames [][]byte) time.Time {
	sent := uint64(l.Send("wire", frames, 10*time.Millisecond))
	end := time.Now().Truncate(time.Second).Add(time.Second)
	time.Sleep(time.Until(end))
	sent += uint64(l.Send("wire", frames, 10*time.Millisecond))
	rig.Eventually(l.T, "the first Reports", func() bool { return l.Summary(c).Frames >= sent })
	return end
}

func TestARestoredCollectorAnswersAlikeAndCarriesOn(t *testing.T) {
	t.Parallel()
	l, token, file := rig.NewLab(t, 1), rig.FileWith(t, rand.Text()), filepath.Join(t.TempDir(), "backup")
	data := filepath.Join(t.TempDir(), strings.Repeat("too-long-for-a-socket-", 5))
	flags := []string{"--listen", "127.0.0.1:4747", "--agent-token-file", token}
	original := l.Collector(data, flags...)
	agent := l.Agent("--input", "packet:tap", "--collector", original.Bus, "--agent-token-file", token, "--epoch", "200ms", "--slots", "256", "--spool", t.TempDir())
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(1000), 2048)[0])
	end := storedSoFar(l, original, frames)

	sendDuring(l, frames, rig.Program, "backup", "--data", data, file)
	want := answersUntil(l, original, end)
	original.Kill()
	rig.Fails(t, "no collector", "backup", "--data", data, file)
	rig.Fails(t, "never overwrites", "restore", "--data", data, file)

	restoredData, damaged := t.TempDir(), testbed.Must(os.ReadFile(file))
	damaged[len(damaged)/2]++
	rig.Fails(t, "damaged", "restore", "--data", restoredData, rig.FileWith(t, string(damaged)))
	rig.Run(t, rig.Program, "restore", "--data", restoredData, file)
	restored := l.Collector(restoredData, flags...)
	got := answersUntil(l, restored, end)
	if !slices.Equal(got, want) || !strings.Contains(want[0], `"frames":`) {
		t.Errorf("the original says\n%s\nand the restored collector\n%s", want, got)
	}

	since := []string{"--from", time.Now().Add(time.Second).Format(time.RFC3339)}
	rig.Eventually(t, "a new epoch", func() bool { return !l.Summary(restored, since...).NoData })
	sent := uint64(l.Send("wire", frames, 10*time.Millisecond))
	rig.Eventually(t, "new Reports", func() bool { return l.Summary(restored, since...).Frames == sent })
	agent.Stop().AgentResult()
	if strings.Contains(restored.Log.String(), "level=WARN") || strings.Contains(restored.Log.String(), "level=ERROR") {
		t.Errorf("the restored collector complains:\n%s", restored.Log.String())
	}
}

func TestABackupOfOneClusterRestoresOnAnother(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts two clusters")
	}
	t.Parallel()
	c, file := startCluster(t), filepath.Join(t.TempDir(), "backup")
	on := func(c *cluster, token string, args ...string) []string {
		return slices.Concat([]string{rig.Program}, args, []string{"--nats", c.urls, "--nats-token-file", rig.FileWith(t, token)})
	}
	first, second := c.collector(), c.collector()
	c.Agent("--nats", c.urls, "--agent-token-file", rig.FileWith(t, c.agentToken), "--epoch", "200ms", "--slots", "256", "--input", "packet:tap")
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(1000), 2048)[0])
	end := storedSoFar(c.Lab, first, frames)

	rig.ExpectOneLine(t, c.Start(on(c, c.agentToken, "backup", file)...), 1, "token is missing or wrong")
	sendDuring(c.Lab, frames, on(c, c.collectorToken, "backup", file)...)
	want := answersUntil(c.Lab, second, end)
	rig.ExpectOneLine(t, c.Start(on(c, c.collectorToken, "restore", file)...), 1, "never overwrites")

	other := startCluster(t)
	conn := other.connect("collector", other.collectorToken)
	rig.Eventually(t, "a leader", func() bool {
		reply, err := conn.Request("$JS.API.STREAM.NAMES", nil, time.Second)
		return err == nil && !strings.Contains(string(reply.Data), "error")
	})
	whole := testbed.Must(os.ReadFile(file))
	rig.ExpectOneLine(t, other.Start(on(other, other.collectorToken, "restore", rig.FileWith(t, string(whole[:len(whole)/2])))...), 1, "cut short")
	other.Start(on(other, other.collectorToken, "restore", file)...).Result()
	data := t.TempDir()
	rig.Run(t, rig.Program, "restore", "--data", data, file)
	for _, restored := range []rig.Collector{other.collector(), other.Collector(data)} {
		got := answersUntil(other.Lab, restored, end)
		if !slices.Equal(got, want) {
			t.Errorf("the original says\n%s\nand the restored collector\n%s", want, got)
		}
	}
}
