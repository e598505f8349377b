package rig

import (
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// Collector is a running collector, with the addresses that it took.
type Collector struct {
	*Process
	Bus, URL string
}

// CollectorCommand is a collector on free ports of loopback.
func CollectorCommand(data string, args ...string) []string {
	return append([]string{Program, "collector", "--data", data, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"}, args...)
}

// StartCollector returns once the collector serves.
func StartCollector(t testing.TB, data string, args ...string) Collector {
	t.Helper()
	return AwaitCollector(Start(t, CollectorCommand(data, args...)...))
}

// AwaitCollector waits until a process serves as a collector.
func AwaitCollector(p *Process) Collector {
	p.t.Helper()
	groups := p.Await(`collecting agents=(\S+) http=(\S+)`)
	return Collector{p, groups[1], groups[2]}
}

// Fetch gets a URL.
func Fetch(t testing.TB, client *http.Client, url string) (status int, body string) {
	t.Helper()
	response, err := client.Do(testbed.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode, string(testbed.Must(io.ReadAll(response.Body)))
}

// Metric returns one series of a collector's /metrics, or -1.
func (c Collector) Metric(series string) float64 {
	_, page := Fetch(c.t, http.DefaultClient, c.URL+"/metrics")
	return MetricIn(page, series)
}

// MetricIn returns one series of a page of metrics, or -1.
func MetricIn(page, series string) float64 {
	if match := regexp.MustCompile(`\n(?:sketchtap_)?` + regexp.QuoteMeta(series) + ` (\S+)\n`).FindStringSubmatch(page); match != nil {
		return testbed.Must(strconv.ParseFloat(match[1], 64))
	}
	return -1
}

// SFlowAddress is where the collector takes plain sFlow.
func (c Collector) SFlowAddress() string { return "127.0.0.1:" + c.Await(`sflow=\S+:(\d+)`)[1] }

// NetFlowAddress is where it takes NetFlow and IPFIX.
func (c Collector) NetFlowAddress() string { return "127.0.0.1:" + c.Await(`netflow=\S+:(\d+)`)[1] }

// SendSFlow sends datagrams to the collector's --sflow-listen.
func (c Collector) SendSFlow(datagrams [][]byte) { SendUDP(c.t, c.SFlowAddress(), datagrams) }

// SendUDP sends datagrams from one port.
func SendUDP(t testing.TB, address string, datagrams [][]byte) {
	conn := testbed.Must(new(net.Dialer).DialContext(t.Context(), "udp", address))
	defer conn.Close()
	for _, datagram := range datagrams {
		testbed.Must(conn.Write(datagram))
	}
}

// CheckDetailsAreUnknown checks that an agent whose Reports describe no packets still has series and groups.
func (c Collector) CheckDetailsAreUnknown(t *testing.T, agent string) {
	t.Helper()
	about := func(args ...string) []string { return append(args, "--url", c.URL, "--agent", agent) }
	packets := int(Ask[query.Summary](t, about("query", "summary")...).Packets.Value)
	for group, first := range map[string]string{"vlan": "unknown", "dscp": "unknown", "flags": "unknown", "tap": agent, "proto": "tcp"} {
		top, series := Ask[query.Top](t, about("query", "top", "--group", group)...), Ask[query.Series](t, about("query", "series", "--group", group)...)
		if top.Top[0].Name != first || series.Series[0].Name != first || !Near(series.Total.Average.PacketsPerSecond.Value*series.Seconds, packets, 0.03) {
			t.Errorf("by %s, %d packets give %+v and %+v", group, packets, top.Top[0], series.Total.Average)
		}
	}
	if got := Ask[query.Summary](t, about("query", "summary", "--filter", "vlan 5")...); got.Packets.Value != 0 || got.Packets.High < float64(packets) || !strings.Contains(strings.Join(got.Notes, ""), "unknown") {
		t.Errorf("a filter that cannot be told gives %+v, with the notes %q", got.Packets, got.Notes)
	}
}
