package collector_test

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// sumsByDestination adds up the packets and bytes of CSV lines that have a header.
func sumsByDestination(text string) map[string][2]float64 {
	lines := testbed.Must(csv.NewReader(strings.NewReader(text)).ReadAll())
	sums := map[string][2]float64{}
	for _, line := range lines[1:] {
		cell := func(name string) string { return line[slices.Index(lines[0], name)] }
		sum := sums[cell("dst")]
		sum[0] += testbed.Must(strconv.ParseFloat(cell("packets"), 64))
		sum[1] += testbed.Must(strconv.ParseFloat(cell("bytes"), 64))
		sums[cell("dst")] = sum
	}
	return sums
}

func expectSums(t *testing.T, reader string, sums map[string][2]float64, top query.Top) {
	t.Helper()
	if len(sums) != len(top.Top) || len(sums) < 100 {
		t.Errorf("%s has %d hosts, and top %d", reader, len(sums), len(top.Top))
	}
	for _, row := range top.Top {
		got := sums[row.Dst]
		if math.Abs(got[0]-row.Packets.Value) > 0.501 || math.Abs(got[1]-row.Bytes.Value) > 0.501 {
			t.Fatalf("%s has %v for %+v", reader, got, row)
		}
	}
}

func TestSumsOverAnExportEqualTheAnswers(t *testing.T) {
	rig.Background(t)
	traffic := eventful(40_000)
	traffic.Start = traffic.Start.Add(time.Hour) // keeps rollups away
	captures, c := rig.Generate(t, traffic, 96), rig.StartCollector(t, t.TempDir())
	measuring := []string{"--rate", "20", "--slots", "1024"}
	rig.ReplayTaps(t, c.Bus, captures, measuring...)
	exported := func(format string) string {
		return rig.Run(t, rig.Program, "query", "records", "--url", c.URL, "--filter", "not udp", "--format", format)
	}
	top := rig.Ask[query.Top](t, "query", "top", "--url", c.URL, "--filter", "not udp", "--group", "dst", "--top", "100000")
	served := exported("csv")
	expectSums(t, "encoding/csv", sumsByDestination(served), top)

	local := slices.Concat([]string{rig.Program, "analyze", "--sampler-seed", "1", "--query", "records", "--filter", "not udp", "--format", "csv"}, measuring, captures)
	if rig.Run(t, local...) != served {
		t.Error("analyze lists other records than the collector")
	}
	table := rig.Start(t, rig.Program, "query", "records", "--url", c.URL)
	if strings.Count(table.Result(), "\n") != 1+query.TableRows || !strings.Contains(table.Log.String(), "only the oldest 1,000 records") {
		t.Errorf("the table has %d lines, and %s", strings.Count(table.Out.String(), "\n"), table.Log.String())
	}

	t.Run("DuckDB", func(t *testing.T) {
		_, err := exec.LookPath("duckdb")
		if err != nil {
			t.Skip("duckdb is not on the PATH")
		}
		for format, from := range map[string]string{
			"csv":     "FROM '%s'",
			"parquet": "FROM '%s'",
			"json":    "SELECT r.dst, r.packets.estimate AS packets, r.bytes.estimate AS bytes FROM (SELECT unnest(records) AS r FROM '%s')",
		} {
			file := filepath.Join(t.TempDir(), "records."+format)
			testbed.Check(os.WriteFile(file, []byte(exported(format)), 0o600))
			statement := "SELECT dst, sum(packets) AS packets, sum(bytes) AS bytes FROM (" + fmt.Sprintf(from, file) + ") GROUP BY dst"
			expectSums(t, "DuckDB on "+format, sumsByDestination(rig.Run(t, "duckdb", "-csv", "-c", statement)), top)
		}
	})
}

// stalledExport starts one whose reader takes a byte, and then nothing.
func stalledExport(t *testing.T, url string) (export *exec.Cmd, out io.Reader, log *bytes.Buffer) {
	export = exec.CommandContext(t.Context(), rig.Program, "query", "records", "--url", url, "--format", "csv")
	log = new(bytes.Buffer)
	export.Stderr = log
	out = testbed.Must(export.StdoutPipe())
	testbed.Check(export.Start())
	testbed.Must(out.Read(make([]byte, 1)))
	return export, out, log
}

func TestStalledExportsHoldUpNoQueryAndFailIfTheCollectorDies(t *testing.T) {
	testbed.Long(t)
	rig.Background(t)
	traffic := rig.Packets(200_000) // more than the sockets between them hold
	traffic.Uniform = true
	traffic.Flows = traffic.Packets
	traffic.Duration = 3 * time.Minute
	c := rig.StartCollector(t, t.TempDir())
	rig.ReplayTaps(t, c.Bus, rig.Generate(t, traffic, 96))
	export, out, log := stalledExport(t, c.URL)
	for range 7 {
		other, _, _ := stalledExport(t, c.URL)
		t.Cleanup(func() { _ = other.Wait() }) // the end of the test kills it
	}
	if len(rig.Ask[query.Top](t, "query", "top", "--url", c.URL).Top) != 10 || len(rig.Ask[query.Records](t, "query", "records", "--url", c.URL, "--top", "5").Records) != 5 {
		t.Error("other queries have too few rows")
	}

	c.Kill()
	rest := string(testbed.Must(io.ReadAll(out)))
	_ = export.Wait() // its status is checked
	if export.ProcessState.ExitCode() != 1 || !strings.Contains(log.String(), "is incomplete") || !strings.Contains(rest, "\nerror: ") {
		t.Errorf("got %v, %s and the end %q", export.ProcessState, log, rest[max(0, len(rest)-200):])
	}
}

func TestParquetIsNotWrittenToATerminal(t *testing.T) {
	t.Parallel()
	terminal := os.NewFile(uintptr(testbed.Must(unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0))), "terminal")
	defer terminal.Close()
	capture := rig.Generate(t, rig.Packets(10), 96)[0]
	command := exec.CommandContext(t.Context(), rig.Program, "analyze", capture, "--query", "records", "--format", "parquet")
	var log bytes.Buffer
	command.Stdout = terminal
	command.Stderr = &log
	_ = command.Run() // its status is checked
	if command.ProcessState.ExitCode() != 2 || !strings.Contains(log.String(), "a terminal cannot show Parquet") {
		t.Errorf("got %v and %s", command.ProcessState, &log)
	}
}
