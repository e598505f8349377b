package speed_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/bench"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

// The whole agent, with sFlow and Reports on, against a loop that only receives and frees.
func BenchmarkAgentOnDPDK(b *testing.B) {
	const manyFlows = 1 << 18
	rig.NeedDPDK(b)
	for name, capture := range map[string]func(*testing.B) string{
		"real":       func(b *testing.B) string { return testbed.Captures(b, "traffic/snabb")[0].Path },
		"64-byte":    func(b *testing.B) string { return rig.Generate(b, rig.SmallFrames(4096, 4096), 64)[0] },
		"many-flows": func(b *testing.B) string { return rig.Generate(b, rig.SmallFrames(manyFlows, manyFlows), 64)[0] },
		"flood":      func(b *testing.B) string { return rig.Generate(b, rig.SmallFrames(4096, 1), 64)[0] },
		"mix": func(b *testing.B) string {
			traffic := rig.Packets(4096)
			traffic.FrameSize, traffic.IPv6, traffic.VLAN = 64, 0.3, 0.5
			return rig.Generate(b, traffic, 128)[0]
		},
	} {
		b.Run("frames="+name, func(b *testing.B) {
			port := []string{"--input", "dpdk:0", "--eal", rig.VirtualEAL("net_pcap0,infinite_rx=1,rx_pcap=" + capture(b)), "--duration", "1s"}
			if name == "many-flows" { // the port keeps an mbuf for each frame
				port = append(port, "--mbufs", fmt.Sprint(manyFlows+8191))
				port[3] = "-m 2048 " + port[3]
			}
			outputs := []string{"--sflow", rig.NewSink(b, "127.0.0.1").Address(), "--collector", rig.StartCollector(b, b.TempDir()).Bus}
			var ceilings, rates, ratios []float64
			for b.Loop() {
				ceiling := rig.Ask[bench.Results](b, append([]string{"bench"}, port...)...).Results[0].Mpps
				result := rig.StartAgent(b, slices.Concat(port, outputs)...).AgentResult()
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
	rig.Run(b, args...)
	return time.Since(started).Seconds()
}

func BenchmarkAnalyzeAgainstNfpcapd(b *testing.B) {
	testbed.Need(b, "nfpcapd")
	const count = 8_000_000
	traffic := rig.Packets(count)
	traffic.FrameSize = 64 // whole frames, because nfpcapd passes over those that are cut
	file := rig.Generate(b, traffic, 128)[0]
	// A file system in memory has small pages, where one on a disk may cache a file in large ones.
	folder := testbed.Must(os.MkdirTemp("/dev/shm", "sketchtap"))
	defer os.RemoveAll(folder)
	rig.Run(b, "cp", file, folder)
	syscall.Sync()
	var ours, small, theirs []float64
	for b.Loop() {
		ours = append(ours, timed(b, rig.Program, "analyze", file))
		small = append(small, timed(b, rig.Program, "analyze", filepath.Join(folder, filepath.Base(file))))
		theirs = append(theirs, timed(b, "nfpcapd", "-r", file, "-w", b.TempDir()))
		syscall.Sync()
	}
	b.ReportMetric(count/median(ours)/1e6, "analyze-Mpps")
	b.ReportMetric(count/median(theirs)/1e6, "nfpcapd-Mpps")
	b.ReportMetric(median(theirs)/median(ours), "ratio")
	b.ReportMetric(median(theirs)/median(small), "ratio-small-pages")
}

// Ten times the packets over ten times as long. A ratio of 10 is linear.
func BenchmarkAnalyzeGrowth(b *testing.B) {
	var files [2]string
	for i, scale := range []int{1, 10} {
		traffic := rig.Packets(scale * 8_000_000)
		traffic.FrameSize, traffic.Duration = 64, time.Duration(scale)*time.Minute
		files[i] = rig.Generate(b, traffic, 128)[0]
	}
	syscall.Sync() // writing back gigabytes would slow the reading
	var seconds, peaks [2][]float64
	for b.Loop() {
		for i, file := range files {
			seconds[i] = append(seconds[i], timed(b, rig.Program, "analyze", file))
			peaks[i] = append(peaks[i], rig.Start(b, rig.Program, "analyze", file).PeakMB("VmHWM"))
		}
	}
	b.ReportMetric(median(seconds[1])/median(seconds[0]), "time-ratio")
	b.ReportMetric(median(peaks[1])/median(peaks[0]), "memory-ratio")
	b.ReportMetric(median(peaks[1]), "peak-MB")
}

func BenchmarkAgentMemory(b *testing.B) {
	for _, flows := range []int{100_000, 1_000_000, 10_000_000} {
		b.Run(fmt.Sprint("flows=", flows), func(b *testing.B) {
			file, c := rig.Generate(b, rig.SmallFrames(10_000_000, flows), 64)[0], rig.StartCollector(b, b.TempDir())
			flags := []string{"--input", "pcap:" + file, "--collector", c.Bus, "--sflow", rig.NewSink(b, "127.0.0.1").Address()}
			var plain, accounting float64
			for b.Loop() {
				plain = max(plain, rig.StartAgent(b, flags...).PeakMB("RssAnon"))
				accounting = max(accounting, rig.StartAgent(b, append(flags, "--account", "10.0.0.0/8,100.0.0.0/8")...).PeakMB("RssAnon"))
			}
			b.ReportMetric(plain, "peak-MB")
			b.ReportMetric(accounting, "accounting-MB")
		})
	}
}
