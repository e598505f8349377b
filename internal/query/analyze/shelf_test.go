package analyze

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// rotated writes the captures of two taps that start a new file every minute.
func rotated(folder string, minutes int) {
	testbed.Check(os.MkdirAll(folder, 0o700))
	traffic := synth.Defaults()
	traffic.Packets, traffic.Flows, traffic.Uniform, traffic.Taps, traffic.VLAN = 3000, 1000, true, 2, 0.3
	for minute := range minutes {
		traffic.Seed = uint64(1 + minute%2)
		testbed.Must(traffic.WriteFiles(filepath.Join(folder, fmt.Sprintf("%d.pcap", minute)), 128))
		traffic.Start = traffic.Start.Add(time.Minute)
	}
}

func smallConfig(folder string, exact bool) Config {
	config := Config{Files: []string{folder}, Exact: exact, Measure: dataplane.DefaultOptions(), Scopes: []query.Scope{query.Everything}}
	config.Sums = Sums{Scopes: config.Scopes, Wants: []record.Want{{Kind: record.Flows}}}
	config.Measure.Profile.Slots, config.Measure.Profile.Epoch = 1024, time.Minute
	return config
}

func liveBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestAFileThatHasBeenReadTakesNextToNoMemory(t *testing.T) {
	const minutes, allowed = 6, 8 << 10
	few, many := t.TempDir(), t.TempDir()
	rotated(few, minutes)
	rotated(many, 2*minutes)
	for _, exact := range []bool{false, true} {
		held := func(folder string) int {
			config := smallConfig(folder, exact)
			config.OverTime, config.Sums = true, Sums{} // records have a bound of their own
			backend := testbed.Must(Run(t.Context(), config, slog.Default()))
			for _, tap := range testbed.Must(backend.Taps(t.Context(), query.Everything)) { // as the query flow does
				scope := query.Everything
				scope.Agent = tap.Agent
				testbed.Must(backend.View(t.Context(), scope))
			}
			with := liveBytes()
			runtime.KeepAlive(backend)
			return with - liveBytes()
		}
		held(few) // the compressor's pools settle
		growth := (held(many) - held(few)) / (2 * minutes)
		if growth > allowed {
			t.Errorf("exact %v: each file holds %d bytes", exact, growth)
		}
	}
}

// answers asks every query of the network, and of one file. With a nil shelf all stays in memory.
func answers(t *testing.T, config Config, to *shelf) map[string]string {
	t.Helper()
	captures := testbed.Must(openAll(config.Files, slog.Default()))
	measure := sketch
	if config.Exact {
		measure = countExactly
	}
	backends := query.Backends{Agents: testbed.Must(measure(t.Context(), config, captures, to))}
	all := map[string]string{}
	for _, agent := range []string{"", captures[3].name} {
		for _, name := range []string{"summary", "top", "spreaders", "sizes", "changes", "paths", "agents", "timeline", "series"} {
			if name == "paths" && config.Exact {
				continue
			}
			kind, _ := query.Lookup(name)
			parameters := url.Values{"from": {"2026-01-01"}, "to": {"2026-01-02"}}
			if agent != "" {
				parameters.Set("agent", agent)
			}
			request := testbed.Must(kind.Parse(parameters, time.Now()))
			answer := testbed.Must(kind.Run(t.Context(), backends, request))
			all[name+" "+filepath.Base(agent)] = string(testbed.Must(json.Marshal(answer)))
		}
	}
	return all
}

func TestTheShelfChangesNoAnswer(t *testing.T) {
	// The paths are longer than a Report's names may be.
	folder := filepath.Join(t.TempDir(), strings.Repeat("long", 60))
	rotated(folder, 3)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // buckets are joined in the order of reading
	for _, exact := range []bool{false, true} {
		config := smallConfig(folder, exact)
		config.OverTime, config.Details, config.Sums.EachFile = true, true, true
		config.Measure.Rate, config.Measure.Profile.Epoch = 10, 4*time.Second // more epochs than buckets
		used := &shelf{log: slog.Default()}
		want, got := answers(t, config, nil), answers(t, config, used)
		if used.size == 0 {
			t.Errorf("exact %v: nothing was shelved", exact)
		}
		for question := range want {
			if got[question] != want[question] {
				t.Errorf("exact %v: %s is\n%.1000s\nand from memory\n%.1000s", exact, question, got[question], want[question])
			}
		}
	}
}

func TestWithNoTemporaryFolderResultsStayInMemory(t *testing.T) {
	folder := t.TempDir()
	rotated(folder, fewFiles)
	for _, exact := range []bool{false, true} {
		var log bytes.Buffer
		packets := func(temporary string) float64 {
			t.Setenv("TMPDIR", temporary)
			backend := testbed.Must(Run(t.Context(), smallConfig(folder, exact), slog.New(slog.NewTextHandler(&log, nil))))
			return testbed.Must(backend.View(t.Context(), query.Everything)).Overall().Packets.Value
		}
		want, got := packets(folder), packets(filepath.Join(folder, "missing"))
		if got != want || want == 0 || strings.Count(log.String(), "set TMPDIR") != 1 {
			t.Errorf("exact %v: %v packets, want %v; the log has %s", exact, got, want, &log)
		}
	}
}

func TestDamagedFilesAreNotLeftOpen(t *testing.T) {
	folder := t.TempDir()
	rotated(folder, 2)
	for _, path := range testbed.Must(filepath.Glob(filepath.Join(folder, "*"))) {
		whole := testbed.Must(os.ReadFile(path))
		testbed.Check(os.WriteFile(path, append(whole, bytes.Repeat([]byte{0xFF}, 64)...), 0o600))
	}
	before := len(testbed.Must(os.ReadDir("/dev/fd")))
	config := smallConfig(folder, false)
	captures := testbed.Must(openAll(config.Files, slog.Default()))
	_, err := sketch(t.Context(), config, captures, nil)
	after := len(testbed.Must(os.ReadDir("/dev/fd")))
	runtime.KeepAlive(captures) // or the garbage collector might close them
	if err == nil || after > before {
		t.Errorf("%d descriptors were open, and now %d are; the error is %v", before, after, err)
	}
}
