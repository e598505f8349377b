package faults_test

import (
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func rewrite(path, text string) { testbed.Check(os.WriteFile(path, []byte(text), 0o600)) }

// hangUp sends SIGHUP, and waits for one more line with the text.
func hangUp(t *testing.T, p *rig.Process, text string) {
	t.Helper()
	before := strings.Count(p.Log.String(), text)
	testbed.Check(p.Signal(syscall.SIGHUP))
	rig.Eventually(t, text, func() bool { return strings.Count(p.Log.String(), text) > before })
}

const reloaded = "reloaded names"

// renew puts a new certificate and key into their files.
func renew(t *testing.T, cert, key string) {
	freshCert, freshKey := rig.Certificate(t)
	testbed.Check(os.Rename(freshCert, cert))
	testbed.Check(os.Rename(freshKey, key))
}

func TestReplacingTokensAndCertificatesLosesNoFrame(t *testing.T) {
	t.Parallel()
	l, token := rig.NewLab(t, 1), rig.FileWith(t, rand.Text())
	serverCert, serverKey := rig.Certificate(t)
	clientCert, clientKey := rig.Certificate(t)
	c := l.Collector(t.TempDir(), "--agent-token-file", token, "--tls-cert", serverCert, "--tls-key", serverKey, "--tls-ca", clientCert)
	secure := []string{"--tls-ca", serverCert, "--tls-cert", clientCert, "--tls-key", clientKey}
	agent := l.Agent(append(secure, "--input", "packet:tap", "--collector", c.Bus, "--agent-token-file", token, "--epoch", "200ms", "--slots", "256", "--spool", t.TempDir())...)
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(1000), 2048)[0])
	var sent uint64
	send := func() { sent += uint64(l.Send("wire", frames, 50*time.Millisecond)) }
	awaitAll := func() {
		rig.Eventually(t, "every frame", func() bool { return l.Summary(c, secure...).Frames >= sent })
	}
	send()

	rewrite(token, rand.Text())
	hangUp(t, c.Process, reloaded)
	agent.Await("no longer takes this agent's token")
	stored := l.Summary(c, secure...).Frames
	send()
	if l.Summary(c, secure...).Frames != stored {
		t.Error("a revoked token still stores Reports")
	}
	hangUp(t, agent, reloaded)
	awaitAll()

	renew(t, serverCert, serverKey)
	renew(t, clientCert, clientKey)
	hangUp(t, agent, reloaded)
	send()
	hangUp(t, c.Process, reloaded)
	send()
	awaitAll()

	rewrite(token, "")
	hangUp(t, agent, "the reload failed")
	hangUp(t, c.Process, "the reload failed")
	send()
	measured := agent.Stop().AgentResult().Frames
	stored = l.Summary(c, secure...).Frames
	if measured != sent || stored != sent {
		t.Errorf("of %d frames, %d were measured and %d stored", sent, measured, stored)
	}
}

func TestAnOpenHTTPConnectionLosesItsAccess(t *testing.T) {
	t.Parallel()
	first, second := rand.Text(), rand.Text()
	token := rig.FileWith(t, first)
	serverCert, serverKey := rig.Certificate(t)
	clientCert, clientKey := rig.Certificate(t)
	c := rig.StartCollector(t, t.TempDir(), "--http-token-file", token, "--tls-cert", serverCert, "--tls-key", serverKey, "--tls-ca", clientCert)
	secure := testbed.Must(access.TLS{Cert: clientCert, Key: clientKey, CA: serverCert}.Client())
	secure.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: secure}}
	defer client.CloseIdleConnections()
	expect := func(password string, want int) {
		t.Helper()
		status, body := rig.Fetch(t, client, strings.Replace(c.URL, "://", "://any:"+password+"@", 1)+"/healthz")
		if status != want {
			t.Errorf("want status %d, got %d: %s", want, status, body)
		}
	}
	expect(first, http.StatusOK)
	rewrite(token, second)
	hangUp(t, c.Process, reloaded)
	expect(first, http.StatusUnauthorized)
	expect(second, http.StatusOK)
	renew(t, clientCert, clientKey)
	hangUp(t, c.Process, reloaded)
	expect(second, http.StatusForbidden)
}

func TestAnAgentTakesNewRulesFromItsFileUnderAnAttack(t *testing.T) {
	t.Parallel()
	const (
		settings = "input: packet:tap\nmetrics: 127.0.0.1:0\nevent-hold: 1s\n"
		rule     = "{protect: [0.0.0.0/0], per: prefix, max-pps: %d}"
	)
	l, config := rig.NewLab(t, 1), rig.FileWith(t, settings+"rule: "+fmt.Sprintf(rule, 100_000_000))
	agent := l.Agent("--config", config, "--event-hold", "1h") // the command line wins at a reload too
	metrics := agent.Await(`url=(\S+/metrics)`)[1]
	frames := rig.ReadFrames(rig.Generate(t, rig.Packets(2000), 2048)[0])

	// At the first rule's rate of 1 in 1,000, this traffic would leave too few samples to prove anything.
	rewrite(config, settings+"rule: "+fmt.Sprintf(rule, 200))
	hangUp(t, agent, reloaded)
	rig.Eventually(t, "an event", func() bool {
		l.Send("wire", frames, 20*time.Millisecond)
		return strings.Contains(agent.Log.String(), "an attack has started")
	})

	rewrite(config, settings+"rate: 5\nrules: [{protect: '::/0', max-pps: 1M}, "+fmt.Sprintf(rule, 300)+"]")
	hangUp(t, agent, reloaded)
	agent.Await("only at a restart.* settings=rate\n")
	l.Send("wire", frames, 20*time.Millisecond)

	rewrite(config, settings+"protct: 192.0.2.0/24")
	hangUp(t, agent, `unknown key \"protct\"`)
	time.Sleep(1500 * time.Millisecond) // longer than the file's hold
	_, page := l.Get(metrics)
	if strings.Count(agent.Log.String(), "an attack has") != 1 || rig.MetricIn(page, "agent_last_reload_successful") != 0 {
		t.Errorf("want one open event and a failed reload, got\n%s%s", agent.Log.String(), page)
	}

	rewrite(config, settings)
	hangUp(t, agent, "an attack has ended")
	agent.Stop().AgentResult()
}

func TestAUnitOutlivesReloadsWhileItStarts(t *testing.T) {
	t.Parallel()
	names := filepath.Join(t.TempDir(), "names.csv")
	rewrite(names, "0.0.0.0/0,Alder\n")
	p := startAsUnit(t, "collector", "listen: 127.0.0.1:0\nhttp: 127.0.0.1:0\nnames: "+names)
	rig.Eventually(t, "the unit's trap", func() bool {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
		return strings.Contains(string(status), "SigIgn:\t0000000000000001") || p.Log.String() != ""
	})
	rig.Eventually(t, "the start", func() bool {
		testbed.Check(p.Signal(syscall.SIGHUP))
		return strings.Contains(p.Log.String(), reloaded)
	})
	c := rig.AwaitCollector(p)
	rig.ReplayTaps(t, c.Bus, rig.Generate(t, rig.Packets(1000), 96), "--slots", "256")

	rewrite(names, "0.0.0.0/0,Birch\n")
	unit := testbed.Must(os.ReadFile(filepath.Join(testbed.Root(), "deploy", "systemd", "sketchtap-collector.service")))
	signalling := regexp.MustCompile(`(?m)^ExecReload=(.*MAINPID.*)$`).FindStringSubmatch(string(unit))[1]
	rig.Run(t, "env", fmt.Sprint("MAINPID=", p.Pid()), "sh", "-c", signalling)
	rig.Eventually(t, "the new name", func() bool {
		return strings.Contains(fmt.Sprint(rig.Ask[query.Top](t, "query", "top", "--group", "dst", "--url", c.URL).Top), "Birch")
	})
}

func TestAHangupDuringTheStartWaitsForItsEnd(t *testing.T) {
	t.Parallel()
	config := filepath.Join(t.TempDir(), "pipe")
	testbed.Check(syscall.Mkfifo(config, 0o600))
	p := rig.Start(t, rig.CollectorCommand(t.TempDir(), "--config", config)...)
	writer := testbed.Must(os.OpenFile(config, os.O_WRONLY, 0)) // returns once the collector reads its settings
	testbed.Check(p.Signal(syscall.SIGHUP))
	testbed.Must(writer.WriteString("retain: 30d\n"))
	testbed.Check(writer.Close())
	p.Await(reloaded)
	p.Stop().Result()
}
