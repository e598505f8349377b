package e2e

import (
	"fmt"
	"slices"
	"testing"
)

// Each optional sketch against the default agent, by turns, on heavy-tailed 64-byte frames.
func BenchmarkSketchesOnDPDK(b *testing.B) {
	needDPDK(b)
	traffic := packets(4096)
	traffic.FrameSize = 64
	agent := []string{
		"--input", "dpdk:0", "--eal", virtualEAL("net_pcap0,infinite_rx=1,rx_pcap=" + generate(b, traffic, 128)[0]), "--duration", "1s",
		"--sflow", newSink(b, "127.0.0.1").address(), "--collector", startCollector(b, b.TempDir()).bus,
	}
	rate := func(flags ...string) float64 {
		result := startAgent(b, slices.Concat(agent, flags)...).agentResult()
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
