package e2e

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// cluster is three nats-server processes in a lab, set up as docs/scaling.md says.
type cluster struct {
	*lab
	nodes                      map[string]*process
	urls                       string
	agentToken, collectorToken string
}

func buildNATS(t testing.TB) (path string) {
	path = filepath.Join(t.TempDir(), "nats-server")
	run(t, "go", "build", "-o", path, "github.com/nats-io/nats-server/v2")
	return path
}

func startCluster(t testing.TB) *cluster {
	c := &cluster{
		lab: newLab(t, 1), nodes: map[string]*process{}, agentToken: "a" + rand.Text(), collectorToken: "c" + rand.Text(),
		urls: "nats://127.0.0.1:4220,nats://127.0.0.1:4221,nats://127.0.0.1:4222",
	}
	directory := t.TempDir()
	server := buildNATS(t)
	run(t, "cp", filepath.Join(testbed.Root(), "deploy", "nats-accounts.conf"), directory)
	for i := range 3 {
		name := fmt.Sprint("node", i)
		config := filepath.Join(directory, name+".conf")
		testbed.Check(os.WriteFile(config, fmt.Appendf(nil, `
			server_name: %s
			listen: "127.0.0.1:422%d"
			jetstream {store_dir: %q, sync_interval: always}
			cluster {name: sketchtap, listen: "127.0.0.1:622%[2]d", routes: ["nats://127.0.0.1:6220", "nats://127.0.0.1:6221", "nats://127.0.0.1:6222"]}
			include nats-accounts.conf`, name, i, filepath.Join(directory, name)), 0o600))
		c.nodes[name] = c.start("env", "SKETCHTAP_AGENT_TOKEN="+c.agentToken, "SKETCHTAP_NATS_TOKEN="+c.collectorToken, server, "-c", config)
		c.nodes[name].await("Server is ready")
	}
	return c
}

func (c *cluster) collector() collectorProcess {
	return awaitCollector(c.start(sketchtap, "collector", "--nats", c.urls, "--nats-token-file", fileWith(c.t, c.collectorToken), "--http", "127.0.0.1:0"))
}

func (c *cluster) connect(user, token string, options ...nats.Option) *nats.Conn {
	conn := testbed.Must(nats.Connect(c.urls, append(options, nats.SetCustomDialer(c.lab), nats.UserInfo(user, token))...))
	c.t.Cleanup(conn.Close)
	return conn
}

// leader is the node whose loss hurts most.
func (c *cluster) leader() *process {
	conn := c.connect("collector", c.collectorToken)
	defer conn.Close()
	return c.nodes[testbed.Must(testbed.Must(jetstream.New(conn)).Stream(c.t.Context(), bus.ReportStream)).CachedInfo().Cluster.Leader]
}

func (l *lab) summary(c collectorProcess, args ...string) query.Summary {
	l.t.Helper()
	return decode[query.Summary](l.t, l.start(append([]string{sketchtap, "query", "summary", "--url", c.url, "--format", "json"}, args...)...).result())
}

func (l *lab) metric(c collectorProcess, series string) float64 {
	_, page := l.get(c.url + "/metrics")
	return metricIn(page, series)
}

func TestAClusterOutlivesANodeAndACollector(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	first, second := c.collector(), c.collector()
	agentFlags := []string{"--nats", c.urls, "--agent-token-file", fileWith(t, c.agentToken), "--epoch", "200ms", "--slots", "1024"}
	agent := c.agent(append(agentFlags, "--name", "a", "--input", "packet:tap", "--spool", t.TempDir())...)
	frames := readFrames(generate(t, packets(20_000), 2048)[0])
	c.send("wire", frames[:8000], 30*time.Millisecond)
	eventually(t, "Reports at both collectors", func() bool { return c.summary(first).Frames > 0 && c.summary(second).Frames > 0 })

	leader := c.leader()
	c.send("wire", frames[8000:12_000], 10*time.Millisecond)
	leader.kill()
	first.kill()
	c.send("wire", frames[12_000:], 30*time.Millisecond)
	eventually(t, "every frame", func() bool {
		status, body := c.get(second.url + "/api/v1/summary")
		return status == 200 && decode[query.Summary](t, body).Frames >= uint64(len(frames))
	})
	agent.stop().agentResult()

	// A collector that has seen none of it gives the same answer.
	want := estimate.NewView(testbed.MeasureFrames(storedReports(t, c.urls, nats.SetCustomDialer(c.lab), nats.UserInfo("collector", c.collectorToken))["a"].Profile, frames))
	for _, collector := range []collectorProcess{second, c.collector()} {
		if got := c.summary(collector); got.Frames != uint64(len(frames)) || got.Packets != want.Packets() || got.Flows != want.Flows() ||
			strings.Contains(collector.stderr.String(), "damaged") {
			t.Errorf("got %d frames, %+v packets and %+v flows, want %d, %+v and %+v", got.Frames, got.Packets, got.Flows, len(frames), want.Packets(), want.Flows())
		}
	}
}

func TestCollectorsShareTheRollups(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	first, second := c.collector(), c.collector()
	traffic := packets(30_000)
	traffic.Start, traffic.Duration = time.Date(2020, time.March, 1, 0, 0, 0, 0, time.UTC), 4*time.Hour-time.Second
	c.start(sketchtap, "agent", "--nats", c.urls, "--agent-token-file", fileWith(t, c.agentToken), "--epoch", "1m", "--slots", "64",
		"--input", "pcap:"+generate(t, traffic, 96)[0], "--sketch", "lss,kmv", "--subflows", "publish").result()

	const periods = 240 + 48 + 16 + 4 + 1
	var shares [2]float64
	eventually(t, "the rollups", func() bool {
		time.Sleep(200 * time.Millisecond)
		const series = `store_rollups_total{store="agents"}`
		shares = [2]float64{c.metric(first, series), c.metric(second, series)}
		return shares[0]+shares[1] >= periods
	})
	// A period that is rolled up while its Reports still arrive is done again.
	if min(shares[0], shares[1]) == 0 || shares[0]+shares[1] > 1.2*periods {
		t.Errorf("the collectors made %v rollups of %d periods", shares, periods)
	}
	for _, collector := range []collectorProcess{first, second} {
		if got := c.summary(collector, "--source", "lss"); got.Frames != 30_000 || len(got.Top) == 0 {
			t.Errorf("got %+v", got)
		}
	}
}

func TestAClustersAccountsKeepAgentsToPublishing(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	collector := c.collector()
	replay := []string{sketchtap, "agent", "--nats", c.urls, "--input", "pcap:" + generate(t, packets(1000), 96)[0]}
	for _, refused := range [][]string{
		replay, append(replay, "--agent-token-file", fileWith(t, c.collectorToken)),
		{sketchtap, "collector", "--nats", c.urls, "--nats-token-file", fileWith(t, c.agentToken), "--http", "127.0.0.1:0"},
	} {
		if p := c.start(refused...); p.status() != 1 || !strings.Contains(p.stderr.String(), "token is missing or wrong") {
			t.Errorf("%v gives %s", refused, p.stderr.String())
		}
	}
	c.start(append(replay, "--agent-token-file", fileWith(t, c.agentToken))...).result()
	checkPublishOnly(t, func(onError nats.Option) *nats.Conn { return c.connect("agent", c.agentToken, onError) })
	if got := c.summary(collector).Frames; got != 1000 {
		t.Errorf("the store has %d frames", got)
	}
}

func TestALoneOutsideServerOverMutualTLS(t *testing.T) {
	t.Parallel()
	cert, key := certificate(t)
	address := start(t, buildNATS(t), "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", t.TempDir(), "--tlsverify", "--tlscert", cert, "--tlskey", key, "--tlscacert", cert).
		await(`(?s)client connections on (\S+).*Server is ready`)[1]
	own := []string{"--tls-cert", cert, "--tls-key", key}
	collector := slices.Concat([]string{"collector", "--http", "127.0.0.1:0", "--nats", address, "--nats-ca", cert}, own)
	fails(t, "with --replicas 3", collector...)
	fails(t, "may not hold a secret", "collector", "--nats", "nats://me:secret@"+address)
	c := awaitCollector(start(t, slices.Concat([]string{sketchtap}, collector, []string{"--replicas", "1"})...))
	startAgent(t, append(own, "--nats", address, "--tls-ca", cert, "--input", "pcap:"+generate(t, packets(1000), 96)[0])...).result()
	if got := ask[query.Summary](t, "query", "summary", "--url", c.url, "--tls-ca", cert); got.Frames != 1000 {
		t.Errorf("got %+v", got)
	}
}
