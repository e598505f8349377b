package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/bench"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

func smallFrames(packetCount, flows int) synth.Options {
	traffic := packets(packetCount)
	traffic.Uniform, traffic.Flows, traffic.FrameSize, traffic.IPv6 = true, flows, 64, 0
	return traffic
}

// The whole agent, with sFlow and Reports on, against a loop that only receives and frees.
func BenchmarkAgentOnDPDK(b *testing.B) {
	needDPDK(b)
	for name, capture := range map[string]func(*testing.B) string{
		"real":    func(b *testing.B) string { return testbed.Captures(b, "traffic/snabb")[0].Path },
		"64-byte": func(b *testing.B) string { return generate(b, smallFrames(4096, 4096), 64)[0] },
		"flood":   func(b *testing.B) string { return generate(b, smallFrames(4096, 1), 64)[0] },
		"mix": func(b *testing.B) string {
			traffic := packets(4096)
			traffic.FrameSize, traffic.IPv6, traffic.VLAN = 64, 0.3, 0.5
			return generate(b, traffic, 128)[0]
		},
	} {
		b.Run("frames="+name, func(b *testing.B) {
			port := []string{"--input", "dpdk:0", "--eal", virtualEAL("net_pcap0,infinite_rx=1,rx_pcap=" + capture(b)), "--duration", "1s"}
			outputs := []string{"--sflow", newSink(b, "127.0.0.1").address(), "--collector", startCollector(b, b.TempDir()).bus}
			var ceilings, rates, ratios []float64
			for b.Loop() {
				ceiling := ask[bench.Results](b, append([]string{"bench"}, port...)...).Results[0].Mpps
				result := startAgent(b, slices.Concat(port, outputs)...).agentResult()
				rate := float64(result.Frames) / result.Seconds / 1e6
				ceilings, rates, ratios = append(ceilings, ceiling), append(rates, rate), append(ratios, rate/ceiling)
			}
			b.ReportMetric(median(ceilings), "receive-only-Mpps")
			b.ReportMetric(median(rates), "agent-Mpps")
			b.ReportMetric(median(ratios), "ratio")
		})
	}
}

func timed(b *testing.B, args ...string) float64 {
	b.Helper()
	started := time.Now()
	run(b, args...)
	return time.Since(started).Seconds()
}

func BenchmarkAnalyzeAgainstNfpcapd(b *testing.B) {
	testbed.Need(b, "nfpcapd")
	const count = 8_000_000
	traffic := packets(count)
	traffic.FrameSize = 64 // whole frames, because nfpcapd passes over those that are cut
	file := generate(b, traffic, 128)[0]
	var ours, theirs []float64
	for b.Loop() {
		ours = append(ours, timed(b, sketchtap, "analyze", file))
		theirs = append(theirs, timed(b, "nfpcapd", "-r", file, "-w", b.TempDir()))
	}
	b.ReportMetric(count/median(ours)/1e6, "analyze-Mpps")
	b.ReportMetric(count/median(theirs)/1e6, "nfpcapd-Mpps")
	b.ReportMetric(median(theirs)/median(ours), "ratio")
}

// Ten times the packets over ten times as long. A ratio of 10 is linear.
func BenchmarkAnalyzeGrowth(b *testing.B) {
	var files [2]string
	for i, scale := range []int{1, 10} {
		traffic := packets(scale * 8_000_000)
		traffic.FrameSize, traffic.Duration = 64, time.Duration(scale)*time.Minute
		files[i] = generate(b, traffic, 128)[0]
	}
	syscall.Sync() // writing back gigabytes would slow the reading
	var seconds, peaks [2][]float64
	for b.Loop() {
		for i, file := range files {
			seconds[i] = append(seconds[i], timed(b, sketchtap, "analyze", file))
			peaks[i] = append(peaks[i], start(b, sketchtap, "analyze", file).peakMB("VmHWM"))
		}
	}
	b.ReportMetric(median(seconds[1])/median(seconds[0]), "time-ratio")
	b.ReportMetric(median(peaks[1])/median(peaks[0]), "memory-ratio")
	b.ReportMetric(median(peaks[1]), "peak-MB")
}

// peakMB follows a process to its end, and returns the highest value of a line of its status.
func (p *process) peakMB(line string) (peak float64) {
	pattern := regexp.MustCompile(line + `:\s+(\d+) kB`)
	for ; p.running(); time.Sleep(2 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
		if match := pattern.FindSubmatch(status); match != nil {
			peak = max(peak, testbed.Must(strconv.ParseFloat(string(match[1]), 64))/1024)
		}
	}
	p.result()
	return peak
}

func BenchmarkAgentMemory(b *testing.B) {
	for _, flows := range []int{100_000, 1_000_000, 10_000_000} {
		b.Run(fmt.Sprint("flows=", flows), func(b *testing.B) {
			file, c, peak := generate(b, smallFrames(10_000_000, flows), 64)[0], startCollector(b, b.TempDir()), 0.0
			for b.Loop() {
				p := startAgent(b, "--input", "pcap:"+file, "--collector", c.bus, "--sflow", newSink(b, "127.0.0.1").address())
				peak = max(peak, p.peakMB("RssAnon"))
			}
			b.ReportMetric(peak, "peak-MB")
		})
	}
}
