package speed_test

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// A generator on CPU 0 sends 64-byte frames of 262,144 flows over net_memif to a receiver on CPU 1. Each trial spans
// three of the agent's epochs. The agent's other threads and the collector share the generator's CPU.
func BenchmarkNoLossRate(b *testing.B) {
	if rig.NeedDPDK(b); runtime.NumCPU() < 2 {
		b.Skip("it needs two CPUs")
	}
	generator := filepath.Join(b.TempDir(), "throughput")
	rig.Run(b, slices.Concat([]string{"gcc", "-O2", "-o", generator, "testdata/throughput.c"}, strings.Fields(rig.Run(b, "pkg-config", "--cflags", "--libs", "libdpdk")))...)
	c, sink := keepOffCPU1(b), rig.NewSink(b, "127.0.0.1")

	search := func(receiver ...string) (mpps float64, delivered uint64, p *rig.Process) {
		socket := filepath.Join(b.TempDir(), "memif")
		eal := func(lcores, role string) string {
			return "-l " + lcores + " " + rig.VirtualEAL("net_memif0,rsize=14,bsize=128,socket-abstract=no,role="+role+",socket="+socket)
		}
		p = rig.Start(b, slices.Concat([]string{"taskset", "-c", "0,1", rig.Program}, receiver, []string{"--duration", "1m", "--input", "dpdk:0", "--eal", eal("0,1", "server")})...)
		rig.Eventually(b, "the receiver", func() bool { _, err := os.Stat(socket); return err == nil })
		time.Sleep(time.Second)
		output := rig.Run(b, slices.Concat([]string{generator, "--no-shconf", "--no-telemetry", "--log-level=error"}, strings.Fields(eal("0", "client")), []string{"--", "262144", "3"})...)
		var limit float64
		if testbed.Must(fmt.Sscan(output, &mpps, &limit, &delivered)); limit > 0 {
			b.Logf("%s was limited by the generator, at %.1f Mpps", receiver[0], limit)
		}
		return mpps, delivered, p
	}
	var plain, ours []float64
	for b.Loop() {
		rate, _, p := search("bench", "--gaps")
		p.Kill()
		plain = append(plain, rate)
		rate, delivered, p := search("agent", "--busy-poll", "--epoch", "1s", "--collector", c.Bus, "--sflow", sink.Address(), "--protect", "192.0.2.0/24", "--max-pps", "1M")
		if result := p.Stop().AgentResult(); result.Frames != delivered {
			b.Fatalf("%d frames were delivered, and %d measured", delivered, result.Frames)
		}
		ours = append(ours, rate)
	}
	b.Logf("receiving only %.1f, the agent %.1f", plain, ours)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(plain), "receive-only-Mpps")
	b.ReportMetric(median(ours), "agent-Mpps")
	b.ReportMetric(median(ours)/median(plain), "ratio")
	b.ReportMetric(slices.Max(ours)/slices.Max(plain), "ratio-of-best")
}
