package speed_test

import (
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/native"
	"github.com/sketchtap/sketchtap/internal/lab/bench"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const module = "github.com/sketchtap/sketchtap/"

// callees reads the program's machine code for what each function calls. An indirect call shows as a register.
func callees(t *testing.T) map[string][]string {
	calls, function := map[string][]string{}, ""
	target := regexp.MustCompile(`\t(?:CALL (.+?)|JMP (.+\(SB\)))\s*$`)
	for line := range strings.Lines(rig.Run(t, "go", "tool", "objdump", "-s", `sketchtap/(packet|aroma|sampler|sketchflow|lss|countmin|kmv|report|dataplane|internal/base)|^(slices|sort|math|cmp|encoding/binary|net/netip|hash/crc32)[./]`, rig.Program)) {
		if name, ok := strings.CutPrefix(line, "TEXT "); ok {
			function, _, _ = strings.Cut(name, "(SB)")
			calls[function] = append(calls[function], function)
		} else if match := target.FindStringSubmatch(line); match != nil && !strings.HasSuffix(function, ".abi0") {
			calls[function] = append(calls[function], strings.TrimSuffix(match[1]+match[2], "(SB)"))
		}
	}
	return calls
}

// The loop runs where the runtime may not be called; see package native. A write barrier or an
// allocation there would corrupt memory only now and then, so this looks at the code.
func TestThePollLoopNeedsNoRuntime(t *testing.T) {
	if rig.NeedDPDK(t); !native.Available {
		t.Skip("the poll loop is Go's own here")
	}
	rig.Background(t)
	harmless := regexp.MustCompile(`^(runtime\.(morestack|panic|goPanic|gopanic|duff|memmove|memclrNoHeapPointers|memequal)|time\.(Now|Since)$)`)
	notForLivePorts := []string{module + "dataplane.awaitReader", module + "dataplane.(*feeder).addAtOnce"}
	// These append to slices with room for a whole burst, which TestThePacketPathDoesNotAllocate sees to.
	appends := regexp.MustCompile(`(\.Pick|\.countDown\[.*|feeder\)\.expire|optional\)\.record) runtime\.(growslice|moveSlice)`)
	calls := callees(t)
	// The loop's one indirect call is to the sampler.
	toVisit := []string{module + "dataplane.(*pollLoop).step"}
	for name := range calls {
		if strings.HasSuffix(name, ").Pick") {
			toVisit = append(toVisit, name)
		}
	}
	visited := map[string]bool{}
	for ; len(toVisit) > 0; toVisit = toVisit[1:] {
		function := toVisit[0]
		if visited[function] {
			continue
		}
		visited[function] = true
		for _, callee := range slices.Compact(slices.Sorted(slices.Values(calls[function]))) {
			switch {
			case harmless.MatchString(callee) || slices.Contains(notForLivePorts, callee) || appends.MatchString(function+" "+callee):
			case calls[callee] != nil:
				toVisit = append(toVisit, callee)
			case function == module+"dataplane.(*Meter).measureParsed" && !strings.Contains(callee, "."):
			default:
				t.Errorf("%s calls %s", function, callee)
			}
		}
	}
	if !visited[module+"packet.(*Parser).Describe"] || !visited[module+"lss.(*Table).Add"] {
		t.Errorf("it followed the calls only to %v", slices.Sorted(maps.Keys(visited)))
	}
}

func loopedPort(t testing.TB, lcores string) []string {
	rig.NeedDPDK(t)
	if runtime.NumCPU() < 2 {
		t.Skip("it needs a CPU to spare")
	}
	traffic := rig.Packets(4096)
	traffic.FrameSize, traffic.IPv6, traffic.VLAN = 64, 0.3, 0.5
	return []string{"--input", "dpdk:0", "--eal", "-l " + lcores + " " + rig.VirtualEAL("net_pcap0,infinite_rx=1,rx_pcap="+rig.Generate(t, traffic, 128)[0])}
}

func TestAWorkerHasItsCPUToItselfThroughGarbageCollections(t *testing.T) {
	c, sink := rig.StartCollector(t, t.TempDir()), rig.NewSink(t, "127.0.0.1")
	p := rig.Start(t, slices.Concat([]string{"env", "GOGC=1", "GODEBUG=gctrace=1,gccheckmark=1", rig.Program, "agent", "--name", "a", "--epoch", "100ms",
		"--sketch", "lss,jellyfish,countmin,kmv", "--collector", c.Bus, "--sflow", sink.Address()}, loopedPort(t, "0,1"))...)
	p.Await(fmt.Sprint("(?s)msg=measuring[^\n]*preemptible=", !native.Available, `(.*?\ngc \d+){20}`))

	var onWorkers []string
	for _, status := range testbed.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.Pid()))) {
		text, _ := os.ReadFile(status) // a thread may end
		if allowed := regexp.MustCompile(`Cpus_allowed_list:\s*(\S+)`).FindSubmatch(text); allowed != nil && !regexp.MustCompile(`^0($|,)`).Match(allowed[1]) {
			onWorkers = append(onWorkers, string(allowed[1]))
		}
	}
	if !slices.Equal(onWorkers, []string{"1"}) {
		t.Errorf("the threads that may run on the worker's CPU have %v", onWorkers)
	}
	result := p.Stop().AgentResult()
	if reported := rig.StoredReports(t, c.Bus)["a"].Totals().Frames; reported != result.Frames || result.LongestGap == 0 || result.UsualGap > result.LongestGap {
		t.Errorf("%d frames were reported, and %+v", reported, result)
	}
}

// keepOffCPU1 moves this process, with what it starts from now on, to CPU 0, and starts a collector there.
func keepOffCPU1(b *testing.B) rig.Collector {
	rig.Run(b, "taskset", "-a", "-p", "-c", "0", fmt.Sprint(os.Getpid()))
	b.Cleanup(func() {
		_ = exec.CommandContext(context.Background(), "taskset", "-a", "-p", "-c", fmt.Sprint("0-", runtime.NumCPU()-1), fmt.Sprint(os.Getpid())).Run()
	})
	return rig.StartCollector(b, b.TempDir())
}

// The agent has an epoch every second, with sFlow, Reports, and a garbage collection for each.
func BenchmarkPollGaps(b *testing.B) {
	port := append(loopedPort(b, "0,1"), "--duration", "5s")
	c := keepOffCPU1(b)
	everywhere := []string{"taskset", "-c", "0,1", "env", "GOGC=1", rig.Program}
	figures := map[string][]float64{}
	for b.Loop() {
		plain := rig.Decode[bench.Gaps](b, rig.Run(b, slices.Concat(everywhere, []string{"bench", "--gaps", "--format", "json"}, port)...))
		ours := rig.Start(b, slices.Concat(everywhere, []string{"agent", "--epoch", "1s", "--collector", c.Bus, "--sflow", rig.NewSink(b, "127.0.0.1").Address()}, port)...).AgentResult()
		for name, seconds := range map[string]float64{"C-longest": plain.Longest, "C-p9999": plain.Usual, "agent-longest": ours.LongestGap, "agent-p9999": ours.UsualGap} {
			figures[name] = append(figures[name], seconds*1e6)
		}
		b.Logf("%+v, and the agent %v and %v", plain, ours.LongestGap, ours.UsualGap)
	}
	for name, values := range figures {
		b.ReportMetric(median(values), name+"-µs")
	}
}
