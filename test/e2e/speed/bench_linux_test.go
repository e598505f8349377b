package speed_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// Each program samples 1 in 1,000 of the same frames into sFlow. On veth the kernel's share of
// receiving is charged to the sender, so it is in nobody's figure.
func BenchmarkCPUAgainstPmacctd(b *testing.B) {
	testbed.Need(b, "pmacctd")
	l := rig.NewLab(b, 1)
	frames, collector := slices.Repeat(rig.ReadFrames(rig.Generate(b, rig.SmallFrames(100_000, 100_000), 64)[0]), 10), l.Sink()
	config := filepath.Join(b.TempDir(), "pmacctd.conf")
	testbed.Check(os.WriteFile(config, fmt.Appendf(nil, "pcap_interface: tap\nplugins: sfprobe\nsampling_rate: 1000\nsfprobe_receiver: %s\n", collector.Address()), 0o600))

	costs := map[string][]float64{}
	for b.Loop() {
		for _, name := range []string{"xdp", "packet", "pmacctd"} {
			var p *rig.Process
			if name == "pmacctd" {
				p = l.Start("pmacctd", "-f", config)
				p.Await("link type is")
			} else {
				p = l.Agent("--input", name+":tap", "--sflow", collector.Address())
			}
			time.Sleep(time.Second)
			before, datagrams := p.CPUNanos(), len(collector.Received(b))
			sent := l.Send("wire", frames, 0)
			time.Sleep(100 * time.Millisecond)
			costs[name] = append(costs[name], (p.CPUNanos()-before)/float64(sent))
			if got := len(collector.Received(b)) - datagrams; got < 50 {
				b.Fatalf("%s sent only %d datagrams", name, got)
			}
			p.Kill()
		}
	}
	for name, values := range costs {
		b.ReportMetric(median(values), name+"-ns/packet")
	}
}
