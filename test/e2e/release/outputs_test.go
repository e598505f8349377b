package release_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// floodRule finds the flood of synthetic traffic, from the second release on.
var floodRule = []string{"--protect", "192.0.2.0/24", "--max-pps", "100"}

// tour uses a program with everything turned on, and lists its routes, metrics, JSON fields and CSV columns.
type tour struct {
	release
	t     *testing.T
	found surface

	captures  []string // of two taps, within the last minute
	collector rig.Collector
	agent     []string // the flags of every agent
	action    string   // the program of --on-event
}

func outputs(t *testing.T, r release) surface {
	r.program(t) // before the traffic is dated, since a build can take minutes
	o := &tour{release: r, t: t, found: surface{}}
	o.tourCollector()
	o.tourAgent()
	o.command("analyze", o.captures[0], "--format", "json")
	o.command("version", "--format", "json")
	o.command("doctor", "--input", "packet:no-such-link", "--format", "json")
	o.command("bench", "--duration", "10ms", "--format", "json")
	o.command("demo", "--packets", "20000", "--format", "json")
	o.command("tofino tables")
	if r.number >= 2 {
		o.tourDPDK()
	}
	if r != present {
		o.expectEveryMetric()
	}
	return o.found
}

func (o *tour) start(args ...string) *rig.Process {
	return rig.Start(o.t, append([]string{o.program(o.t)}, args...)...)
}

func (o *tour) command(name string, args ...string) {
	p := o.start(append(strings.Fields(name), args...)...)
	p.Status() // doctor fails where a machine is not ready
	if p.Out.String() == "" {
		o.t.Fatalf("%v printed nothing: %s", p.Args, p.Log.String())
	}
	o.found.addJSON(name+" ", json.RawMessage(p.Out.String()))
}

func (o *tour) startCollector() {
	flags := []string{"--sflow-listen", "127.0.0.1:0"}
	if o.number >= 2 {
		o.action = filepath.Join(o.t.TempDir(), "action")
		testbed.Check(os.WriteFile(o.action, []byte("#!/bin/sh\ncat >>\"$0.calls\"\n"), 0o700))
		flags = slices.Concat(flags, floodRule, []string{"--netflow-listen", "127.0.0.1:0", "--watch", "dns=port 53", "--on-event", o.action})
	}
	o.collector = o.release.startCollector(o.t, o.t.TempDir(), flags...)
	o.agent = []string{"--collector", o.collector.Bus, "--rate", "10", "--sflow", o.collector.SFlowAddress()}
	if o.number >= 2 {
		o.agent = slices.Concat(o.agent, floodRule, []string{"--ipfix", o.collector.NetFlowAddress()})
	} else {
		o.agent = append(o.agent, "--ipfix", rig.NewSink(o.t, "127.0.0.1").Address())
	}
}

func (o *tour) tourCollector() {
	o.startCollector()
	traffic := rig.Packets(60_000)
	traffic.Start, traffic.Duration, traffic.Flood = time.Now().Add(-35*time.Second), 30*time.Second, 0.2
	traffic.Taps, traffic.Loss, traffic.Delay = 2, 0.05, time.Millisecond
	o.captures = rig.Generate(o.t, traffic, 96)
	for i, capture := range o.captures {
		own := []string{"--name", fmt.Sprint("tap", i+1), "--sampler-seed", fmt.Sprint(i + 1), "--input", "pcap:" + capture, "--sketch", "lss,countmin,kmv"}
		o.command("agent", append(own, o.agent...)...)
	}
	rig.Eventually(o.t, "the last minute's metrics", func() bool { return o.collector.Metric(`top_victim_peers{rank="1"}`) > 0 })

	routes := []string{"/metrics", "/", "/healthz", "/api/v1/top?top=none", "/api/v1/top?source=sflow", "/api/v1/summary?source=sflow"}
	if o.number >= 2 {
		o.tourEvents()
		routes = append(routes, "/api/v1/top?source=netflow", "/api/v1/summary?source=netflow", "/api/v1/top?filter=udp+and",
			"/api/v1/top?group=dst,proto", "/api/v1/series?group=dst,proto", "/api/v1/paths?hop-from=tap1&hop-to=tap2")
	}
	flood := synth.FloodKey
	for _, name := range subcommands(o.start("query", "--help").Result()) {
		route := "/api/v1/" + name + "?"
		if name == "flow" {
			route += fmt.Sprintf("src=%v&dst=%v&proto=%d&sport=%d&dport=%d&", flood.Src.IP(), flood.Dst.IP(), flood.Proto, flood.SrcPort, flood.DstPort)
		}
		routes = append(routes, route+"format=json", route+"format=csv")
	}
	for _, route := range routes {
		o.found.addRoute(o.t, "collector", o.collector.URL, route)
	}
}

// tourEvents lists what an action gets. Whether the flood's event is open, or has an optional field, depends on timing.
// So two more are stored as an agent would: one that is open, and one with every such field.
func (o *tour) tourEvents() {
	conn := testbed.Must(nats.Connect(o.collector.Bus))
	defer conn.Close()
	now := strconv.Quote(time.Now().Format(time.RFC3339))
	for id, fields := range map[string]string{
		"0000000000000001": `"state":"start","victim":"192.0.2.1"`,
		"0000000000000002": `"state":"end","victim":"192.0.2.2","end":` + now + `,"replay":true,"interrupted":true,"vector":"UDP flood",` +
			`"scanner":"203.0.113.1","peers":{"estimate":1,"low":1,"high":1}`,
	} {
		finding := fmt.Sprintf(`{"id":%q,"direction":"inbound","kind":"scan","start":%s,"last":%s,%s}`, id, now, now, fields)
		testbed.Must(conn.Request("sketchtap.event."+id, []byte(finding), rig.Patience))
	}

	var calls string
	rig.Eventually(o.t, "the actions of all three events", func() bool {
		written, _ := os.ReadFile(o.action + ".calls") // the first call makes it
		calls = string(written)
		called := func(state, victim string) bool {
			return regexp.MustCompile(`"state":"` + state + `".*"victim":"` + victim + `"`).MatchString(calls)
		}
		return called("start", synth.FloodKey.Dst.IP().String()) && called("start", "192.0.2.1") && called("end", "192.0.2.2") && strings.HasSuffix(calls, "\n")
	})
	for call := range strings.Lines(calls) {
		o.found.addJSON("--on-event ", json.RawMessage(call))
	}
}

// watchAgent lists the routes of an agent that keeps running, once it has logged a message.
func (o *tour) watchAgent(message string, args ...string) {
	p := o.start(append([]string{"agent", "--metrics", "127.0.0.1:0"}, args...)...)
	defer p.Kill()
	base := p.Await(`url=(\S+)/metrics`)[1]
	p.Await(message)
	o.found.addRoute(o.t, "agent", base, "/metrics")
	o.found.addRoute(o.t, "agent", base, "/healthz")
}

func (o *tour) tourAgent() {
	message := "msg=measuring"
	if o.number >= 2 {
		message = "an attack has started"
	}
	// The export holds the replay up, so that the agent and its event last while it is asked.
	o.watchAgent(message, append(o.agent, "--input", "pcap:"+o.captures[0], "--replay-pace", "5", "--rate", "2")...)
	o.collector.Kill()
}

func (o *tour) tourDPDK() {
	if dpdkVersion() != "" {
		o.watchAgent("msg=measuring", "--input", "dpdk:0", "--eal", rig.VirtualEAL("net_pcap0,rx_pcap="+o.captures[0]))
	}
}

var declaredMetric = regexp.MustCompile(`\.(Gauge|Counter|Flag|Seconds)\("(\w+)", "`)

// expectEveryMetric reads the release's source, because what the tour does not bring out is not guarded.
func (o *tour) expectEveryMetric() {
	found := strings.Join(slices.Collect(maps.Keys(o.found)), "\n") + "\n"
	declarations := rig.Run(o.t, "git", "-C", testbed.Root(), "grep", "-h", "-E", `\.(Gauge|Counter|Flag|Seconds)\("`, o.commit, "--", "*.go")
	for _, match := range declaredMetric.FindAllStringSubmatch(declarations, -1) {
		name := match[2]
		lacksDPDK := dpdkVersion() == "" && strings.Contains(name, "poll_gap")
		if !strings.Contains(found, "_"+name+"\n") && !lacksDPDK {
			o.t.Errorf("this test does not bring out the metric %s", name)
		}
	}
}

func TestRoutesMetricsAndJSONAreKept(t *testing.T) {
	t.Parallel()
	expectKept(t, "outputs", outputs)
}
