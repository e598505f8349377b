package faults_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
)

// Real agents with every output, at ten times the usual pace of epochs, and a collector that is asked
// every query and whose retention is short enough to be at work. The ratios compare the medians of
// the last quarter of the run with those of the second.
func BenchmarkSoak(b *testing.B) {
	if *runFor == 0 {
		b.Skip("see make soak")
	}
	l, frames := rig.NewLab(b, 1), rig.ReadFrames(rig.Generate(b, rig.Packets(500_000), 128)[0])
	c := rig.AwaitCollector(l.Start(rig.CollectorCommand(b.TempDir(), "--retain-epochs", "30s", "--retain", "2m", "--sflow-listen", "127.0.0.1:6343")...))
	pages := map[string]string{"collector": c.URL + "/metrics"}
	for name, subflows := range map[string]string{"agent": "local", "publisher": "publish"} {
		pages[name] = l.Agent("--name", name, "--input", "packet:tap", "--collector", c.Bus, "--spool", b.TempDir(), "--epoch", "1s", "--rate", "100",
			"--sflow", "127.0.0.1:6343", "--ipfix", "127.0.0.1:4739", "--sketch", "lss,jellyfish,countmin,kmv", "--subflows", subflows,
			"--metrics", "127.0.0.1:0").Await(`url=(\S+/metrics)`)[1]
	}

	series := map[string][]float64{}
	for round, end := 0, time.Now().Add(*runFor); time.Now().Before(end); round++ {
		const share = 20_000
		l.Send("wire", frames[round*share%len(frames):][:share], 10*time.Millisecond)
		if kind := query.Kinds[round%len(query.Kinds)]; round > 5 && kind.Name != "flow" {
			if status, body := l.Get(c.URL + "/api/v1/" + kind.Name + "?last=20s"); status != http.StatusOK {
				b.Fatalf("%s gives %s", kind.Name, body)
			}
		}
		for name, url := range pages {
			if round%5 != 0 {
				continue
			}
			_, page := l.Get(url)
			series[name+"-MB"] = append(series[name+"-MB"], rig.MetricIn(page, "process_resident_memory_bytes")/1e6)
			series[name+"-goroutines"] = append(series[name+"-goroutines"], rig.MetricIn(page, "go_goroutines"))
		}
	}
	b.ReportMetric(0, "ns/op")
	for name, values := range series {
		median := func(quarter int) float64 {
			return slices.Sorted(slices.Values(values[quarter*len(values)/4 : (quarter+1)*len(values)/4]))[len(values)/8]
		}
		b.Logf("%s by quarters: %.0f %.0f %.0f %.0f", name, median(0), median(1), median(2), median(3))
		b.ReportMetric(median(3)/median(1), fmt.Sprint(name, "-ratio"))
	}
}
