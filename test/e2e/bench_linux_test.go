package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// cpuNanos is the time that all threads of a process and its children have run.
func (p *process) cpuNanos() (sum float64) {
	for _, path := range testbed.Must(filepath.Glob("/proc/[0-9]*/task/*/schedstat")) {
		group, _ := syscall.Getpgid(testbed.Must(strconv.Atoi(strings.Split(path, "/")[2])))
		if text, err := os.ReadFile(path); err == nil && group == p.Process.Pid {
			sum += testbed.Must(strconv.ParseFloat(strings.Fields(string(text))[0], 64))
		}
	}
	return sum
}

// Each program samples 1 in 1,000 of the same frames into sFlow. On veth the kernel's share of
// receiving is charged to the sender, so it is in nobody's figure.
func BenchmarkCPUAgainstPmacctd(b *testing.B) {
	testbed.Need(b, "pmacctd")
	l := newLab(b, 1)
	frames, collector := slices.Repeat(readFrames(generate(b, smallFrames(100_000, 100_000), 64)[0]), 10), l.sink()
	config := filepath.Join(b.TempDir(), "pmacctd.conf")
	testbed.Check(os.WriteFile(config, fmt.Appendf(nil, "pcap_interface: tap\nplugins: sfprobe\nsampling_rate: 1000\nsfprobe_receiver: %s\n", collector.address()), 0o600))

	costs := map[string][]float64{}
	for b.Loop() {
		for _, name := range []string{"xdp", "packet", "pmacctd"} {
			var p *process
			if name == "pmacctd" {
				p = l.start("pmacctd", "-f", config)
				p.await("link type is")
			} else {
				p = l.agent("--input", name+":tap", "--sflow", collector.address())
			}
			time.Sleep(time.Second)
			before, datagrams := p.cpuNanos(), len(collector.received(b))
			sent := l.send("wire", frames, 0)
			time.Sleep(100 * time.Millisecond)
			costs[name] = append(costs[name], (p.cpuNanos()-before)/float64(sent))
			if got := len(collector.received(b)) - datagrams; got < 50 {
				b.Fatalf("%s sent only %d datagrams", name, got)
			}
			p.kill()
		}
	}
	for name, values := range costs {
		b.ReportMetric(median(values), name+"-ns/packet")
	}
}
