package inputs_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// outcome is a summary in a few words: frames, packets, and the flows' sizes.
func outcome(s query.Summary) string {
	var sizes []float64
	for _, flow := range s.Top {
		sizes = append(sizes, flow.Packets.Value)
	}
	return fmt.Sprintf("%d frames, %.0f packets in %.0f", s.Frames, s.Packets.Value, sizes)
}

const (
	sixty         = "60 frames, 60 packets in [30 20 10]"
	sixtyThousand = "60000 frames, 60000 packets in [30000 20000 10000]"
)

// fieldResults are the cases whose right result is not sixty. Each has parts of the outcome, its bytes,
// the notes and the log.
var fieldResults = map[string][]string{
	"rotated-repeats/*":                  {"1200 packets in [600 "},
	"rotated-empty/*":                    {sixty, "it is empty"},
	"dup-any-many-flows.pcap.gz":         {"28000 frames, 14000 packets"},
	"time-two-clocks.pcap":               {"2000 frames, 2000 packets"},
	"sflow-both-directions.pcap":         {sixtyThousand},
	"sflow-switch-drops.pcap":            {"240000 packets", "are made up for"},
	"sflow-half-lost.pcap":               {"frames, 5", "are made up for"},
	"sflow-counters-only.pcap":           {"0 frames", "counters but no flow samples"},
	"sflow-vxlan.pcap":                   {sixtyThousand},
	"sflow-version-4.pcap":               {sixtyThousand},
	"sflow-frame-length-short.pcap":      {"; 45540000 bytes", "below the IP length"},
	"sflow-reordered.pcap":               {sixtyThousand, "nothing lost"},
	"sflow-delivered-twice.pcap":         {sixtyThousand, "nothing lost"},
	"sflow-ethernet-record-only.pcap":    {"60000 frames", "; 15440000 bytes", "nothing lost"},
	"sflow-ethernet-and-ip-records.pcap": {sixtyThousand, "; 15440000 bytes"},
	"sflow-rate-2000000.pcap":            {"120000000 packets", "from 93 M to 154 M"},
}

func TestEveryFieldCase(t *testing.T) {
	t.Parallel()
	directory := testbed.Field(t)
	rows := strings.Split(strings.TrimSpace(string(testbed.Must(os.ReadFile(filepath.Join(directory, "cases.tsv"))))), "\n")[1:]
	for _, row := range rows {
		fields := strings.Split(row, "\t")
		t.Run(fields[0], func(t *testing.T) {
			files := testbed.Must(filepath.Glob(filepath.Join(directory, fields[0])))
			ask := analyzed
			if strings.HasPrefix(fields[0], "sflow-") {
				ask = collected
			}
			summary, log := ask(t, files, strings.Fields(fields[1]))
			got := fmt.Sprintf("%s; %d bytes; from %.0f M to %.0f M; %s\n%s", outcome(summary), summary.Bytes, summary.Packets.Low/1e6, summary.Packets.High/1e6, summary.Notes, log)
			wanted, listed := fieldResults[fields[0]]
			if !listed {
				wanted = []string{sixty}
			}
			if slices.ContainsFunc(wanted, func(part string) bool { return !strings.Contains(got, part) }) || summary.Malformed > 0 {
				t.Errorf("want %q (%s), got %s", wanted, fields[2], got)
			}
		})
	}
	// Those of its flows that the flow sample has no room for are estimates.
	for want, flag := range map[float64]string{400: "--exact=no", 800: "--exact"} {
		summary, _ := analyzed(t, []string{filepath.Join(directory, "dup-any-many-flows.pcap.gz")}, []string{"--top", "20", flag})
		for _, flow := range summary.Top {
			if p := flow.Packets; p.Low > want || p.High < want || p.High-p.Low > want/5 {
				t.Errorf("with %s: %+v", flag, flow)
			}
		}
	}
}

func analyzed(t *testing.T, files, flags []string) (query.Summary, string) {
	p := rig.Start(t, slices.Concat([]string{rig.Program, "analyze", "--format", "json"}, flags, files)...)
	return rig.Decode[query.Summary](t, p.Result()), p.Log.String()
}

func collected(t *testing.T, files, _ []string) (summary query.Summary, log string) {
	c, datagrams := rig.StartCollector(t, t.TempDir(), "--sflow-listen", "127.0.0.1:0", "--decap"), rig.ReadDatagrams(files[0])
	c.SendSFlow(datagrams)
	rig.Eventually(t, "the datagrams", func() bool { return int(c.Metric("sflow_datagrams_total")) == len(datagrams) })
	summary = rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
	if c.Metric(`sflow_lost_datagrams_total{cause="sequence_gap"}`) == 0 && c.Metric(`sflow_lost_samples_total{cause="malformed"}`) == 0 {
		log = "nothing lost"
	}
	return summary, log
}
