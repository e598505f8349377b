// Package e2e tests the program as an operator runs it: as processes, against other people's tools.
package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const patience = 60 * time.Second

var (
	sketchtap string // the binary
	hasDPDK   bool
)

func TestMain(m *testing.M) {
	directory := testbed.Must(os.MkdirTemp("", "sketchtap-e2e"))
	sketchtap = filepath.Join(directory, "sketchtap")
	hasDPDK = exec.CommandContext(context.Background(), "pkg-config", "--exists", "libdpdk").Run() == nil
	tags := map[bool]string{true: "dpdk"}[hasDPDK]
	build := exec.CommandContext(context.Background(), "go", "build", "-tags", tags, fmt.Sprint("-race=", racing()), "-o", sketchtap, "../../cmd/sketchtap")
	status := 1
	if out, err := build.CombinedOutput(); err != nil {
		fmt.Printf("%s%v\n", out, err)
	} else {
		status = m.Run()
	}
	testbed.Check(os.RemoveAll(directory))
	os.Exit(status)
}

// racing reports whether the tests have the race detector, which the program then gets too.
func racing() bool {
	build, _ := debug.ReadBuildInfo()
	return slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func needDPDK(t testing.TB) {
	t.Helper()
	if !hasDPDK {
		testbed.Unavailable(t, "libdpdk")
	}
}

func virtualEAL(devices ...string) string {
	return "--no-huge --no-pci --vdev " + strings.Join(devices, " --vdev ")
}

func decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

// ask runs a command that prints results.
func ask[T any](t testing.TB, args ...string) T {
	t.Helper()
	return decode[T](t, run(t, slices.Concat([]string{sketchtap}, args, []string{"--format", "json"})...))
}

func startAgent(t testing.TB, args ...string) *process {
	t.Helper()
	return start(t, append([]string{sketchtap, "agent"}, args...)...)
}

func (p *process) agentResult() agent.Result {
	p.t.Helper()
	return decode[agent.Result](p.t, p.result())
}

type collectorProcess struct {
	*process
	bus, url string
}

func collectorCommand(data string, args ...string) []string {
	return append([]string{sketchtap, "collector", "--data", data, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"}, args...)
}

func startCollector(t testing.TB, data string, args ...string) collectorProcess {
	t.Helper()
	return awaitCollector(start(t, collectorCommand(data, args...)...))
}

func awaitCollector(p *process) collectorProcess {
	p.t.Helper()
	groups := p.await(`collecting agents=(\S+) http=(\S+)`)
	return collectorProcess{p, groups[1], groups[2]}
}

// generate writes a capture for each tap.
func generate(t testing.TB, traffic synth.Options, snapLength int) []string {
	t.Helper()
	directory := testbed.Must(os.MkdirTemp(filepath.Dir(sketchtap), "")) // a test's name may not suit DPDK's arguments
	t.Cleanup(func() { testbed.Check(os.RemoveAll(directory)) })
	return testbed.Must(traffic.WriteFiles(filepath.Join(directory, "tap.pcap"), snapLength))
}

func packets(count int) synth.Options {
	traffic := synth.Defaults()
	traffic.Packets = count
	return traffic
}

func near(got float64, want int, tolerance float64) bool {
	return got >= float64(want)*(1-tolerance) && got <= float64(want)*(1+tolerance)
}

func fetch(t testing.TB, client *http.Client, url string) (status int, body string) {
	t.Helper()
	response, err := client.Do(testbed.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode, string(testbed.Must(io.ReadAll(response.Body)))
}

// metric returns one series of a collector's /metrics, or -1.
func (c collectorProcess) metric(series string) float64 {
	_, page := fetch(c.t, http.DefaultClient, c.url+"/metrics")
	return metricIn(page, series)
}

func metricIn(page, series string) float64 {
	if match := regexp.MustCompile(`\n(?:sketchtap_)?` + regexp.QuoteMeta(series) + ` (\S+)\n`).FindStringSubmatch(page); match != nil {
		return testbed.Must(strconv.ParseFloat(match[1], 64))
	}
	return -1
}
