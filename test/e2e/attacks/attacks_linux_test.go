package attacks_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// peering starts GoBGP in the lab and in a namespace of its own, and returns a way to read that one's routes.
func peering(t *testing.T, lab *rig.Lab) (path string, routes func(family string, flags ...string) string) {
	path = filepath.Join(os.Getenv("SKETCHTAP_TEST_GOBGP"), "usr/bin") + ":" + os.Getenv("PATH")
	if _, err := os.Stat(filepath.Join(os.Getenv("SKETCHTAP_TEST_GOBGP"), "usr/bin/gobgpd")); err != nil {
		testbed.Need(t, "gobgpd")
	}
	testbed.Need(t, "jq")
	router := rig.NewHost(t)
	lab.Run("ip link add bgp type veth peer name bgp netns " + router.Name)
	for i, host := range []*rig.Lab{router, lab} {
		host.Run(fmt.Sprintf("ip address add 198.51.100.%d/24 dev bgp", 1+i))
		host.Run("ip link set bgp up")
		config := rig.FileWith(t, fmt.Sprintf(`{global: {config: {as: 64500, router-id: 198.51.100.%d}}, neighbors: [{config: {neighbor-address: 198.51.100.%d, peer-as: 64500},
			timers: {config: {connect-retry: 1}}, afi-safis: [{config: {afi-safi-name: ipv4-unicast}}, {config: {afi-safi-name: ipv6-unicast}},
			{config: {afi-safi-name: ipv4-flowspec}}, {config: {afi-safi-name: ipv6-flowspec}}]}]}`, 1+i, 2-i))
		host.Start("env", "PATH="+path, "gobgpd", "-t", "yaml", "-f", config, "--api-hosts", "127.0.0.1:50051", "--pprof-disable").Await("Add a peer")
	}
	ask := func(words ...string) string {
		return router.Start(append([]string{"env", "PATH=" + path, "gobgp"}, words...)...).Result()
	}
	rig.Eventually(t, "a BGP session", func() bool { time.Sleep(300 * time.Millisecond); return strings.Contains(ask("neighbor"), "Establ") })
	return path, func(family string, flags ...string) string {
		return ask(append([]string{"global", "rib", "-a", family}, flags...)...)
	}
}

func TestABGPPeerGetsTheBlackholeAndItsWithdrawal(t *testing.T) {
	t.Parallel()
	lab := rig.NewLab(t, 1)
	path, routes := peering(t, lab)
	agent := lab.Start("env", "PATH="+path, rig.Program, "agent", "--input", "packet:tap", "--protect", "192.0.2.0/24,2001:db8::/32", "--max-pps", "1k",
		"--event-hold", "3s", "--on-event", filepath.Join(testbed.Root(), "deploy", "blackhole.sh"))
	agent.Await("msg=measuring")
	for _, family := range []string{"ipv4", "ipv6"} {
		a := attacker(family == "ipv6")
		announced := func() bool { return strings.Contains(routes(family), fmt.Sprint(a.Victim, "/", a.Victim.BitLen())) }
		play(lab, framesOf(3000, a.Attacks()[0].Frame), 4000, oneWire, never)
		if rig.Eventually(t, "the route", announced); !strings.Contains(routes(family), "blackhole") {
			t.Errorf("the peer has\n%s", routes(family))
		}
		if family == "ipv6" { // an agent that stops leaves no route behind
			agent.Stop().Result()
		}
		rig.Eventually(t, "its withdrawal", func() bool { return !announced() })
	}
}

func TestAnAttackAtThreeAgentsIsOneEventThatOutlastsARestart(t *testing.T) {
	t.Parallel()
	lab, data, calls, posts := rig.NewLab(t, 1), t.TempDir(), newRecorder(t), make(chan string, 10)
	hook := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { posts <- string(testbed.Must(io.ReadAll(r.Body))) }))
	testbed.Check(hook.Listener.Close())
	lab.Inside(func() { hook.Listener = testbed.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")) })
	hook.Start()
	defer hook.Close()
	rules := rig.FileWith(t, "event-hold: 2s\nrules:\n  - name: servers\n    protect: [192.0.2.0/24, 2001:db8::/32]\n    filter: udp\n    max-pps: 1k\n")
	token := rig.FileWith(t, "a-token-for-the-agents")
	flags := []string{"--config", rules, "--on-event", string(calls), "--webhook", hook.URL, "--listen", "127.0.0.1:4747", "--agent-token-file", token}
	c := lab.Collector(data, flags...)
	wires := threeTaps(lab, c, "--config", rules, "--epoch", "1s", "--agent-token-file", token)

	frames, played := framesOf(21_000, attacker(false).Attacks()[1].Frame), make(chan struct{})
	var over atomic.Bool
	go func() {
		defer close(played)
		play(lab, slices.Repeat(frames, 10), 3000, [][]string{wires}, over.Load)
	}()
	defer func() {
		over.Store(true)
		<-played
	}()
	start := calls.await(t, 1)[0]
	if posted := rig.Decode[detect.Event](t, <-posts); start.State != "start" || start.Victim != "192.0.2.80" || start.Kind != "NTP reflection" || start.Rule != "servers" || posted.ID != start.ID {
		t.Errorf("the program got %+v, and the webhook %+v", start, posted)
	}
	if peak := lab.Metric(c, `event_peak_packets_per_second{direction="inbound",kind="NTP reflection",victim="192.0.2.80"}`); peak < 1000 || lab.Metric(c, "events_open") != 1 {
		t.Errorf("the metrics have a peak of %v", peak)
	}
	c.Stop().Result()
	c = lab.Collector(data, flags...)
	time.AfterFunc(5*time.Second, func() { over.Store(true) }) // the attack outlasts the restart, however long that took
	told := calls.await(t, 2)
	events := eventsOf(lab, c)
	if len(told) != 2 || told[1].State != "end" || told[1].ID != start.ID || len(events) != 1 || !slices.Equal(events[0].FoundBy, []string{"network", "tap0", "tap1", "tap2"}) ||
		events[0].PacketsPerSecond.Value > 6000 || len(events[0].Taps) != 3 {
		t.Fatalf("the actions got %+v, and there are %+v", told, events)
	}
	c.Stop().Result()
	c = lab.Collector(data, flags...)
	if table := lab.Run(rig.Program + " query events --prefix 192.0.2.0/25 --url " + c.URL); !strings.Contains(table, "NTP reflection") || len(calls.await(t, 2)) != 2 || eventsOf(lab, c)[0].ID != start.ID {
		t.Errorf("after another restart:\n%s", table)
	}
}

// splitAttack returns how long after its start the collector acted.
func splitAttack(t testing.TB, epoch, into time.Duration) time.Duration {
	const threshold = 2000
	lab, calls, rules := rig.NewLab(t, 1), newRecorder(t), []string{"--protect", "192.0.2.0/24", "--max-pps", fmt.Sprint(threshold)}
	c := lab.Collector(t.TempDir(), append(rules, "--on-event", string(calls))...)
	wires, frame := threeTaps(lab, c, append(rules, "--epoch", epoch.String())...), attacker(false).Attacks()[0].Frame
	quiet, attack := framesOf(int(3*epoch.Seconds())*threshold/2, frame), framesOf(int(2*epoch.Seconds()+5)*threshold*3/2, frame)
	begins := time.Now().Truncate(epoch).Add(2*epoch + into)
	if play(lab, quiet, threshold/2, [][]string{wires}, func() bool { return time.Now().After(begins) }); calls.hasRun() {
		t.Fatalf("half the threshold at three taps gives %+v", calls.await(t, 1))
	}
	began, _ := play(lab, attack, threshold*3/2, [][]string{wires[:1], wires[1:2], wires[2:]}, calls.hasRun)
	if e := calls.await(t, 1)[0]; e.Kind != "SYN flood" || len(e.Taps) != 3 || !slices.Equal(e.FoundBy, []string{"network"}) || e.Replay || e.Start.Before(began.Add(-time.Second)) {
		t.Errorf("an attack from %v on gives %+v", began, e)
	}
	return calls.first().Sub(began)
}

func TestTheCollectorFindsASplitAttackAndCountsACrossingOnce(t *testing.T) {
	t.Parallel()
	splitAttack(t, 2*time.Second, 0)
}

func TestTheCollectorJudgesSFlowAndIPFIX(t *testing.T) {
	t.Parallel()
	lab, a := rig.NewLab(t, 1), attacker(true)
	c := lab.Collector(t.TempDir(), "--protect", a.Network.String(), "--max-pps", "500", "--sflow-listen", "127.0.0.1:0", "--netflow-listen", "127.0.0.1:0")
	agent := lab.Agent("--input", "packet:tap", "--rate", "10", "--sflow", c.SFlowAddress(), "--ipfix", c.NetFlowAddress(), "--ipfix-interval", "1s")
	play(lab, framesOf(16_000, a.Attacks()[1].Frame), 8000, oneWire, never)
	agent.Stop().Result()
	var events []detect.Event
	rig.Eventually(t, "both to find it", func() bool {
		time.Sleep(200 * time.Millisecond)
		events = eventsOf(lab, c)
		return len(events) > 1 || len(events) == 1 && len(events[0].FoundBy) == 2
	})
	if len(events) != 1 || events[0].Victim != a.Victim.String() || events[0].Kind != "NTP reflection" || len(events[0].Match) != 1 {
		t.Errorf("%+v", events)
	}
}

func TestWrongSettingsAreNamed(t *testing.T) {
	t.Parallel()
	for cause, flags := range map[string]string{
		"needs a threshold":  "agent --input pcap:x --protect 192.0.2.0/24",
		"needs --protect":    "collector --max-pps 5",
		"need --protect":     "agent --input pcap:x --on-event true",
		"for a collector":    "agent --input pcap:x --protect 192.0.2.0/24 --max-peers 5",
		"takes one program":  "collector --on-event /nowhere",
		"http:// or":         "collector --webhook example.org",
		"events needs rules": "analyze - --query events",
	} {
		if !strings.HasPrefix(flags, "analyze") {
			flags += " --check"
		}
		rig.Fails(t, cause, strings.Fields(flags)...)
	}
	// What --dump writes, --config reads.
	dump := rig.Run(t, rig.Program, "collector", "--dump", "--config", rig.FileWith(t, "rules:\n  - protect: 2001:db8::/32\n    max-bps: 1 Gbit/s\n  - {protect: 192.0.2.1, max-peers: 9}"))
	if rig.Run(t, rig.Program, "collector", "--check", "--config", rig.FileWith(t, dump)); !strings.Contains(dump, "Gbit/s") {
		t.Error(dump)
	}
}
