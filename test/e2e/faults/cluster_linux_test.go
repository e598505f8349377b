package faults_test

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

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// cluster is three nats-server processes in a lab, set up as docs/scaling.md says.
type cluster struct {
	*rig.Lab
	nodes                      map[string]*rig.Process
	urls                       string
	agentToken, collectorToken string
}

func startCluster(t testing.TB) *cluster {
	c := &cluster{
		Lab: rig.NewLab(t, 1), nodes: map[string]*rig.Process{}, agentToken: "a" + rand.Text(), collectorToken: "c" + rand.Text(),
		urls: "nats://127.0.0.1:4220,nats://127.0.0.1:4221,nats://127.0.0.1:4222",
	}
	directory := t.TempDir()
	server := rig.NATSServer(t)
	rig.Run(t, "cp", filepath.Join(testbed.Root(), "deploy", "nats-accounts.conf"), directory)
	for i := range 3 {
		name := fmt.Sprint("node", i)
		config := filepath.Join(directory, name+".conf")
		testbed.Check(os.WriteFile(config, fmt.Appendf(nil, `
			server_name: %s
			listen: "127.0.0.1:422%d"
			jetstream {store_dir: %q, sync_interval: always}
			cluster {name: sketchtap, listen: "127.0.0.1:622%[2]d", routes: ["nats://127.0.0.1:6220", "nats://127.0.0.1:6221", "nats://127.0.0.1:6222"]}
			include nats-accounts.conf`, name, i, filepath.Join(directory, name)), 0o600))
		c.nodes[name] = c.Start("env", "SKETCHTAP_AGENT_TOKEN="+c.agentToken, "SKETCHTAP_NATS_TOKEN="+c.collectorToken, server, "-c", config)
		c.nodes[name].Await("Server is ready")
	}
	return c
}

func (c *cluster) collector() rig.Collector {
	return rig.AwaitCollector(c.Start(rig.Program, "collector", "--nats", c.urls, "--nats-token-file", rig.FileWith(c.T, c.collectorToken), "--http", "127.0.0.1:0"))
}

func (c *cluster) connect(user, token string, options ...nats.Option) *nats.Conn {
	conn := testbed.Must(nats.Connect(c.urls, append(options, nats.SetCustomDialer(c.Lab), nats.UserInfo(user, token))...))
	c.T.Cleanup(conn.Close)
	return conn
}

// leader is the node whose loss hurts most.
func (c *cluster) leader() *rig.Process {
	conn := c.connect("collector", c.collectorToken)
	defer conn.Close()
	return c.nodes[testbed.Must(testbed.Must(jetstream.New(conn)).Stream(c.T.Context(), bus.ReportStream)).CachedInfo().Cluster.Leader]
}

func TestAClusterOutlivesANodeAndACollector(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	first, second := c.collector(), c.collector()
	agentFlags := []string{"--nats", c.urls, "--agent-token-file", rig.FileWith(t, c.agentToken), "--epoch", "200ms", "--slots", "1024"}
	agent := c.Agent(append(agentFlags, "--name", "a", "--input", "packet:tap", "--spool", t.TempDir())...)
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(20_000), 2048)[0])
	c.Send("wire", frames[:8000], 30*time.Millisecond)
	rig.Eventually(t, "Reports at both collectors", func() bool { return c.Summary(first).Frames > 0 && c.Summary(second).Frames > 0 })

	leader := c.leader()
	c.Send("wire", frames[8000:12_000], 10*time.Millisecond)
	leader.Kill()
	first.Kill()
	c.Send("wire", frames[12_000:], 30*time.Millisecond)
	rig.Eventually(t, "every frame", func() bool {
		status, body := c.Get(second.URL + "/api/v1/summary")
		return status == 200 && rig.Decode[query.Summary](t, body).Frames >= uint64(len(frames))
	})
	agent.Stop().AgentResult()

	// A collector that has seen none of it gives the same answer.
	want := reconcile.NewView(testbed.MeasureFrames(rig.StoredReports(t, c.urls, nats.SetCustomDialer(c.Lab), nats.UserInfo("collector", c.collectorToken))["a"].Profile, frames))
	for _, collector := range []rig.Collector{second, c.collector()} {
		if got := c.Summary(collector); got.Frames != uint64(len(frames)) || got.Packets != want.Overall().Packets.Estimate() || got.Flows != distinct.CountFlows(want) ||
			strings.Contains(collector.Log.String(), "damaged") {
			t.Errorf("got %d frames, %+v packets and %+v flows, want %d, %+v and %+v", got.Frames, got.Packets, got.Flows, len(frames), want.Overall().Packets.Estimate(), distinct.CountFlows(want))
		}
	}
}

func TestCollectorsShareTheRollups(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	first, second := c.collector(), c.collector()
	traffic := rig.Packets(30_000)
	traffic.Start, traffic.Duration = time.Date(2020, time.March, 1, 0, 0, 0, 0, time.UTC), 4*time.Hour-time.Second
	c.Start(rig.Program, "agent", "--nats", c.urls, "--agent-token-file", rig.FileWith(t, c.agentToken), "--epoch", "1m", "--slots", "64",
		"--input", "pcap:"+rig.Generate(t, traffic, 96)[0], "--sketch", "lss,kmv", "--subflows", "publish").Result()

	const periods = 240 + 48 + 16 + 4 + 1
	var shares [2]float64
	rig.Eventually(t, "the rollups", func() bool {
		time.Sleep(200 * time.Millisecond)
		const series = `store_rollups_total{store="agents"}`
		shares = [2]float64{c.Metric(first, series), c.Metric(second, series)}
		return shares[0]+shares[1] >= periods
	})
	// A period that is rolled up while its Reports still arrive is done again.
	if min(shares[0], shares[1]) == 0 || shares[0]+shares[1] > 1.2*periods {
		t.Errorf("the collectors made %v rollups of %d periods", shares, periods)
	}
	for _, collector := range []rig.Collector{first, second} {
		if got := c.Summary(collector, "--source", "lss"); got.Frames != 30_000 || len(got.Top) == 0 {
			t.Errorf("got %+v", got)
		}
	}
}

func TestAClustersAccountsKeepAgentsToPublishing(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	collector := c.collector()
	replay := []string{rig.Program, "agent", "--nats", c.urls, "--input", "pcap:" + rig.Generate(t, rig.Packets(1000), 96)[0]}
	for _, refused := range [][]string{
		replay, append(replay, "--agent-token-file", rig.FileWith(t, c.collectorToken)),
		{rig.Program, "collector", "--nats", c.urls, "--nats-token-file", rig.FileWith(t, c.agentToken), "--http", "127.0.0.1:0"},
	} {
		if p := c.Start(refused...); p.Status() != 1 || !strings.Contains(p.Log.String(), "token is missing or wrong") {
			t.Errorf("%v gives %s", refused, p.Log.String())
		}
	}
	c.Start(append(replay, "--agent-token-file", rig.FileWith(t, c.agentToken))...).Result()
	rig.CheckPublishOnly(t, func(onError nats.Option) *nats.Conn { return c.connect("agent", c.agentToken, onError) })
	if got := c.Summary(collector).Frames; got != 1000 {
		t.Errorf("the store has %d frames", got)
	}
}

func TestALoneOutsideServerOverMutualTLS(t *testing.T) {
	t.Parallel()
	cert, key := rig.Certificate(t)
	address := rig.Start(t, rig.NATSServer(t), "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", t.TempDir(), "--tlsverify", "--tlscert", cert, "--tlskey", key, "--tlscacert", cert).
		Await(`(?s)client connections on (\S+).*Server is ready`)[1]
	own := []string{"--tls-cert", cert, "--tls-key", key}
	collector := slices.Concat([]string{"collector", "--http", "127.0.0.1:0", "--nats", address, "--nats-ca", cert}, own)
	rig.Fails(t, "with --replicas 3", collector...)
	rig.Fails(t, "may not hold a secret", "collector", "--nats", "nats://me:secret@"+address)
	c := rig.AwaitCollector(rig.Start(t, slices.Concat([]string{rig.Program}, collector, []string{"--replicas", "1"})...))
	rig.StartAgent(t, append(own, "--nats", address, "--tls-ca", cert, "--input", "pcap:"+rig.Generate(t, rig.Packets(1000), 96)[0])...).Result()
	if got := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--tls-ca", cert); got.Frames != 1000 {
		t.Errorf("got %+v", got)
	}
}
