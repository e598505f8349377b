package speed_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// pmacctd keeps every flow, and writes them all out when it stops.
const pmacctKeepsFlows = `pcap_interface: tap
plugins: print
aggregate: src_host, dst_host, proto, src_port, dst_port
plugin_pipe_size: 102400000
plugin_buffer_size: 102400
print_cache_entries: 262147
print_refresh_time: 10
print_output: csv
print_output_file_append: true
print_output_file: %s
`

// Each program gets the same two million frames on a veth: short flows to 4,096 hosts, or those beside a flood from spoofed sources.
func BenchmarkAccountAgainstPmacctd(b *testing.B) {
	testbed.Need(b, "pmacctd")
	for name, flood := range map[string]float64{"usual": 0, "flood": 0.9} {
		b.Run(name, func(b *testing.B) {
			traffic := rig.Packets(2_000_000)
			traffic.Customers, traffic.Swarm, traffic.FrameSize = 4096, flood, 64
			l, frames := rig.NewLab(b, 1), rig.ReadFrames(rig.Generate(b, traffic, 64)[0])
			measure := func(name string, p *rig.Process, counted func() float64) {
				before := p.CPUNanos()
				sent := float64(l.Send("wire", frames, 200*time.Microsecond))
				cpu, memory := p.CPUNanos(), p.GroupMB()
				for range 120 { // until both have written what they hold
					time.Sleep(100 * time.Millisecond)
					cpu, memory = max(cpu, p.CPUNanos()), max(memory, p.GroupMB())
				}
				b.ReportMetric((cpu-before)/sent, name+"-ns/packet")
				b.ReportMetric(memory, name+"-MB")
				b.ReportMetric(counted()/sent, name+"-counted")
			}
			for b.Loop() {
				c := l.Collector(b.TempDir())
				agent := l.Agent("--input", "packet:tap", "--collector", c.Bus, "--account", "10.0.0.0/16,"+synth.Victim.String())
				measure("agent", agent, func() float64 {
					agent.Stop().Result()
					args := []string{rig.Program, "query", "usage", "--group", "tap", "--url", c.URL, "--format", "json"}
					return rig.Decode[query.Usage](b, l.Start(args...).Result()).Usage[0].In.Packets.Value
				})
				c.Stop().Status()

				out := filepath.Join(b.TempDir(), "flows.csv")
				pmacctd := l.Start("pmacctd", "-f", rig.FileWith(b, fmt.Sprintf(pmacctKeepsFlows, out)))
				pmacctd.Await("link type is")
				time.Sleep(time.Second)
				measure("pmacctd", pmacctd, func() float64 {
					testbed.Check(pmacctd.Signal(syscall.SIGINT))
					pmacctd.Status()
					return packetsInCSV(out)
				})
			}
		})
	}
}

// packetsInCSV adds up the last column but one.
func packetsInCSV(path string) (sum float64) {
	for line := range strings.Lines(string(testbed.Must(os.ReadFile(path)))) {
		fields := strings.Split(line, ",")
		packets, _ := strconv.ParseFloat(fields[max(0, len(fields)-2)], 64) // a heading counts as 0
		sum += packets
	}
	return sum
}
