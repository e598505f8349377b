package speed_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

// Each optional sketch against the default agent, by turns, on heavy-tailed 64-byte frames.
func BenchmarkSketchesOnDPDK(b *testing.B) {
	rig.NeedDPDK(b)
	traffic := rig.Packets(4096)
	traffic.FrameSize = 64
	agent := []string{
		"--input", "dpdk:0", "--eal", rig.VirtualEAL("net_pcap0,infinite_rx=1,rx_pcap=" + rig.Generate(b, traffic, 128)[0]), "--duration", "1s",
		"--sflow", rig.NewSink(b, "127.0.0.1").Address(), "--collector", rig.StartCollector(b, b.TempDir()).Bus,
	}
	rate := func(flags ...string) float64 {
		result := rig.StartAgent(b, slices.Concat(agent, flags)...).AgentResult()
		return float64(result.Frames) / result.Seconds
	}
	for _, sketch := range []string{"lss", "jellyfish", "countmin", "kmv"} {
		b.Run(fmt.Sprint("sketch=", sketch), func(b *testing.B) {
			var ratios []float64
			for b.Loop() {
				ratios = append(ratios, rate("--sketch", sketch)/rate())
			}
			b.ReportMetric(median(ratios), "ratio")
		})
	}
}
