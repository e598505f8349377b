package release_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// addJSON adds the path and the type of every value in a document.
func (s surface) addJSON(path string, raw json.RawMessage) {
	var fields map[string]json.RawMessage
	var items []json.RawMessage
	kind := "number"
	switch raw = json.RawMessage(strings.TrimSpace(string(raw))); raw[0] {
	case '{':
		kind = "object"
		testbed.Check(json.Unmarshal(raw, &fields))
	case '[':
		kind = "array"
		testbed.Check(json.Unmarshal(raw, &items))
	case '"':
		kind = "string"
	case 't', 'f':
		kind = "boolean"
	case 'n':
		return
	}
	s["the JSON "+kind+" "+path] = true
	for name, value := range fields {
		s.addJSON(path+"."+name, value)
	}
	for _, item := range items {
		s.addJSON(path+"[]", item)
	}
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE (sketchtap_\w+) (\w+)$`)
	series     = regexp.MustCompile(`(?m)^(sketchtap_\w+)\{(.*)\} `)
	label      = regexp.MustCompile(`(\w+)="((?:[^"\\]|\\.)*)"`)
)

func (s surface) addMetrics(page string) {
	for _, match := range metricType.FindAllStringSubmatch(page, -1) {
		s["the "+match[2]+" "+match[1]] = true
	}
	for _, match := range series.FindAllStringSubmatch(page, -1) {
		for _, pair := range label.FindAllStringSubmatch(match[2], -1) {
			if s["the label "+pair[1]+" of "+match[1]] = true; slices.Contains([]string{"cause", "outcome", "store", "protocol"}, pair[1]) {
				s["the label "+pair[0]+" of "+match[1]] = true
			}
		}
	}
}

// addRoute adds a route with its status, and whatever its body offers.
func (s surface) addRoute(t *testing.T, server, base, route string) {
	status, body := rig.Fetch(t, http.DefaultClient, base+route)
	s[fmt.Sprintf("status %d of the %s's %s", status, server, route)] = true
	switch {
	case route == "/metrics":
		s.addMetrics(body)
	case strings.HasSuffix(route, "format=csv"):
		for table := range strings.SplitSeq(body, "\n\n") {
			header, _, _ := strings.Cut(table, "\n")
			for i, column := range strings.Split(header, ",") {
				s[fmt.Sprintf("column %d, %s, of %s", i+1, column, route)] = true
			}
		}
	case strings.HasPrefix(route, "/api/"):
		s.addJSON(route, json.RawMessage(body))
	}
}

// outputs uses a program with everything turned on, and lists its routes, metrics and JSON fields.
func outputs(t *testing.T, program string) surface {
	found, traffic := surface{}, rig.Packets(60_000)
	traffic.Start, traffic.Duration, traffic.Flood = time.Now().Add(-45*time.Second), 30*time.Second, 0.1
	capture := rig.Generate(t, traffic, 96)[0]
	command := func(name string, args ...string) {
		p := rig.Start(t, slices.Concat([]string{program}, strings.Fields(name), args)...)
		p.Status() // doctor fails where a machine is not ready
		if p.Out.String() == "" {
			t.Fatalf("%v printed nothing: %s", p.Args, p.Log.String())
		}
		found.addJSON(name+" ", json.RawMessage(p.Out.String()))
	}

	c := rig.AwaitCollector(rig.Start(t, append([]string{program}, rig.CollectorCommand(t.TempDir(), "--sflow-listen", "127.0.0.1:0")[1:]...)...))
	agent := []string{"--collector", c.Bus, "--rate", "10", "--sflow", c.SFlowAddress(), "--ipfix", rig.NewSink(t, "127.0.0.1").Address()}
	command("agent", append(agent, "--input", "pcap:"+capture, "--sketch", "lss,countmin,kmv")...)
	rig.Eventually(t, "the last minute's metrics", func() bool { return c.Metric(`top_victim_peers{rank="1"}`) > 0 })

	flood := synth.FloodKey
	routes := []string{"/", "/healthz", "/metrics", "/api/v1/top?top=none", "/api/v1/top?source=sflow", "/api/v1/summary?source=sflow"}
	for _, name := range subcommands(rig.Run(t, program, "query", "--help")) {
		route := "/api/v1/" + name + "?"
		if name == "flow" {
			route += fmt.Sprintf("src=%v&dst=%v&proto=%d&sport=%d&dport=%d&", flood.Src.IP(), flood.Dst.IP(), flood.Proto, flood.SrcPort, flood.DstPort)
		}
		routes = append(routes, route+"format=json", route+"format=csv")
	}
	for _, route := range routes {
		found.addRoute(t, "collector", c.URL, route)
	}

	// A slow pace keeps this agent running while it is asked.
	slow := rig.Start(t, slices.Concat([]string{program, "agent", "--input", "pcap:" + capture, "--replay-pace", "5", "--metrics", "127.0.0.1:0"}, agent)...)
	base := slow.Await(`url=(\S+)/metrics`)[1]
	slow.Await("msg=measuring")
	found.addRoute(t, "agent", base, "/metrics")
	found.addRoute(t, "agent", base, "/healthz")
	slow.Kill()

	command("analyze", capture, "--format", "json")
	command("version", "--format", "json")
	command("doctor", "--input", "packet:no-such-link", "--format", "json")
	command("bench", "--duration", "10ms", "--format", "json")
	command("demo", "--packets", "20000", "--format", "json")
	command("tofino tables")
	return found
}

var declaredMetric = regexp.MustCompile(`\.(?:Gauge|Counter|Flag|Seconds)\("(\w+)", "`)

func TestRoutesMetricsAndJSONAreKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		released := strings.Join(slices.Collect(maps.Keys(expectKept(t, r, outputs))), "\n") + "\n"
		// What the run above does not bring out is not guarded.
		testbed.Check(filepath.WalkDir(r.source, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") {
				return err
			}
			for _, match := range declaredMetric.FindAllStringSubmatch(string(testbed.Must(os.ReadFile(path))), -1) {
				if !strings.Contains(released, "_"+match[1]+"\n") {
					t.Errorf("this test does not bring out the metric %s", match[1])
				}
			}
			return nil
		}))
	})
}
