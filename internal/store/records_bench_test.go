package store

import (
	"cmp"
	"encoding/binary"
	"flag"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var (
	recordsWanted = flag.Int("records", 100_000_000, "how many flow records BenchmarkRecords stores")
	recordsDir    = flag.String("records-dir", "", "where it keeps them for its next run")
)

// busyMinute is a store with a minute of 100,000 packets/s at --rate 100, in short flows to 4,096 customers.
func busyMinute(b testing.TB) *bench {
	s := newBench(b, 16384)
	s.measure.Rate = 100
	for at := time.Duration(0); at < time.Minute; at += epoch {
		traffic := synth.Defaults()
		traffic.Seed, traffic.Packets, traffic.Customers = uint64(at)+1, 1_000_000, 4096
		r := testbed.Reports(traffic, s.measure)[0]
		r.Taps[0].First, r.Taps[0].Last, r.Taps[0].Since, r.Taps[0].Until = 0, 0, 0, 0
		s.put(r, midnight.Add(at))
	}
	return s
}

func (b *bench) table(kind weighted.Kind) *weighted.Table {
	profile := testbed.Must(b.ready(b.t.Context()))
	it := testbed.Must(b.choosePath(b.t.Context(), profile, query.Everything, weighted.Want{Kind: kind}))
	return testbed.Must(b.tableOf(b.t.Context(), testbed.Must(b.fetch(b.t.Context(), it)).pieces))
}

// BenchmarkBytesPerRecord divides all that the stream holds of a minute, with the index and the headers,
// by its records: those of every grade, and those alone that are not thinned.
func BenchmarkBytesPerRecord(b *testing.B) {
	for b.Loop() {
		b.StopTimer()
		s := busyMinute(b)
		b.StartTimer()
		testbed.Check(s.publish(b.Context(), 0, midnight.UnixNano()))
		testbed.Must(s.ready(b.Context()))
		edition := s.node(0, midnight.UnixNano()).edition()
		source, records := s.sourceOf(b.Context(), edition), 0
		for _, listed := range testbed.Must(readContents(source)).blocks {
			block := testbed.Must(weighted.Open(listed.in(source)))
			records += block.Records
			b.Logf("kind %d, grade %v: %d records of %.1f bytes", listed.kind, listed.grade, block.Records, float64(listed.length)/float64(block.Records))
		}
		bytes := float64(s.editionBytes.Load())
		b.ReportMetric(bytes/float64(records), "bytes/record")
		b.ReportMetric(bytes/float64(edition.Edition.Flows+edition.Edition.Packets), "bytes/first-record")
		b.ReportMetric(bytes/1e6, "MB/minute")
	}
}

// scanner has a few records with every customer, which is the worst case for the index.
var scanner = netip.MustParseAddr("198.51.100.7")

// Each minute has other sources.
const sourceStep, sourceMask = 2654435761, 1<<22 - 1

func number(a packet.Addr) uint32 { return binary.BigEndian.Uint32(a[12:]) }

// minuteAs is the first minute's table as that of a later one.
func minuteAs(first *weighted.Table, minute int) *weighted.Table {
	t := &weighted.Table{Routes: first.Routes, Spans: slices.Clone(first.Spans), Records: slices.Clone(first.Records)}
	for i := range t.Spans {
		span, shift := &t.Spans[i], int64(minute)*int64(time.Minute)
		span.Start, span.End, span.Since, span.Until = span.Start+shift, span.End+shift, span.Since+shift, span.Until+shift
	}
	for i := range t.Records {
		src := &t.Records[i].Key.Src
		if src.IP() != scanner {
			binary.BigEndian.PutUint32(src[12:], number(*src)^uint32(minute*sourceStep&sourceMask))
		}
	}
	return t
}

// repeatMinute stores so many minutes as the background would, and has it make the longer periods.
func (b *bench) repeatMinute(first weighted.Tables, minutes int) {
	for minute := range minutes {
		start := midnight.Add(time.Duration(minute) * time.Minute).UnixNano()
		if b.node(0, start).edition() != nil {
			continue
		}
		d := &draft{agents: []string{"tap1"}}
		var tables weighted.Tables
		for _, kind := range b.kinds() {
			tables[kind] = minuteAs(first[kind], minute)
			d.add(blockName{kind: kind}, weighted.Encode(tables[kind]))
		}
		d.addThinned("", 0, tables)
		testbed.Check(b.sendEdition(b.t.Context(), bus.Label{
			Start: start, Length: time.Minute,
			Rollup:  bus.Rollup{Through: 1, Reports: 6, Epochs: 6, First: uint64(start), Last: uint64(start + int64(time.Minute)), Arrived: uint64(time.Now().UnixNano())},
			Edition: bus.Edition{Flows: uint64(len(first[0].Records)), Packets: uint64(len(first[1].Records)), Agents: 1, Children: noChildren, Whole: 1},
		}, d.encode(nil)))
	}
	b.after(time.Minute)
}

// BenchmarkRecords times each query once after a start, with nothing in the store's or the server's caches.
// The memory is the peak of the whole process. If duckdb is on the PATH, it gets the same flow records and questions.
func BenchmarkRecords(b *testing.B) {
	dir, seed := cmp.Or(*recordsDir, b.TempDir()), busyMinute(b)
	first := weighted.Tables{seed.table(weighted.Flows), seed.table(weighted.Packets)}
	for i := 0; i < len(first[0].Records); i += 2400 {
		first[0].Records[i].Key.Src = scanner.As16()
	}
	minutes := (*recordsWanted + len(first[0].Records) - 1) / len(first[0].Records)
	s := newBenchIn(b, dir, 16384)
	testbed.Must(s.ready(b.Context()))
	s.repeatMinute(first, minutes)
	duck := loadDuckDB(b, filepath.Join(dir, "records.duckdb"), first[0], minutes)
	client := first[0].Records[1].Key.Src.IP()
	b.Logf("%d flow and %d packet records of %d minutes in %.2f GB", minutes*len(first[0].Records), minutes*len(first[1].Records), minutes, float64(s.size.Load())/1e9)

	type question struct {
		name, ours, theirs string
		length             time.Duration
	}
	const sums = "sum(packets) p, sum(packets_variance), sum(bytes), sum(bytes_variance) from records"
	top := func(columns, where string) string {
		return fmt.Sprintf("select %s, %s where %s group by all order by p desc limit 10", columns, sums, where)
	}
	series := func(column, where string) string {
		return fmt.Sprintf("select %s, epoch // 30, %s where %s group by all order by p desc limit 1200", column, sums, where)
	}
	const flow, twenty = "src, dst, proto, sport, dport", 20 * time.Minute
	questions := []question{
		{"top-dst", "top?group=dst", top("dst", "true"), day},
		{"top-src", "top?group=src", top("src", "true"), day},
		{"top-flow", "top", top(flow, "true"), day},
		{"series-dst", "series?group=dst", series("dst", "true"), day},
		{"20m/top-dst", "top?group=dst", top("dst", "epoch < 120"), twenty},
		{"20m/top-flow", "top", top(flow, "epoch < 120"), twenty},
		{"20m/series-src", "series?group=src", series("src", "epoch < 120"), twenty},
	}
	for _, host := range []struct {
		name    string
		address netip.Addr
	}{{"customer-1", synth.Customer(1)}, {"customer-100", synth.Customer(100)}, {"customer-4000", synth.Customer(4000)}, {"client", client}, {"scanner", scanner}} {
		filter := "&filter=" + url.QueryEscape("host "+host.address.String())
		where := fmt.Sprintf("(src = %d or dst = %[1]d)", number(host.address.As16()))
		questions = append(questions,
			question{host.name + "/top-src", "top?group=src" + filter, top("src", where), day},
			question{host.name + "/series-dst", "series?group=dst" + filter, series("dst", where), day})
	}
	for _, q := range questions {
		b.Run(q.name, func(b *testing.B) {
			var busy time.Duration
			for b.Loop() {
				b.StopTimer()
				s.restart(debug.FreeOSMemory)
				forgetPeak()
				b.StartTimer()
				busy -= cpuTime()
				ask[query.Answer](b, s.Store, q.ours, between(0, q.length))
				busy += cpuTime()
			}
			b.ReportMetric(1000*busy.Seconds()/float64(b.N), "cpu-ms")
			b.ReportMetric(ofProcess("status", "VmHWM")/1000, "peak-MB")
			if duck != nil {
				b.ReportMetric(1000*duck(q.theirs), "duckdb-ms")
			}
		})
	}
}

// forgetPeak has the peak of the process's memory start anew.
func forgetPeak() { testbed.Check(os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)) }

func cpuTime() time.Duration {
	var usage syscall.Rusage
	testbed.Check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// loadDuckDB returns what times a statement there in seconds, or nil. The statement runs in a new process.
func loadDuckDB(b *testing.B, path string, first *weighted.Table, minutes int) func(statement string) float64 {
	_, err := exec.LookPath("duckdb")
	if err != nil {
		return nil
	}
	run := func(statement string) float64 {
		command := exec.CommandContext(b.Context(), "duckdb", "-bail", path)
		command.Stdin = strings.NewReader(".timer on\n" + statement + ";\n")
		out, err := command.CombinedOutput()
		if err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		return testbed.Must(strconv.ParseFloat(string(regexp.MustCompile(`real ([\d.]+)`).FindSubmatch(out)[1]), 64))
	}
	var rows []byte
	for _, r := range first.Records {
		rows = fmt.Appendln(rows, r.Span, number(r.Key.Src), number(r.Key.Dst), r.Key.Proto, r.Key.SrcPort, r.Key.DstPort, r.Packets.Value, r.Packets.Variance, r.Bytes.Value, r.Bytes.Variance)
	}
	file := filepath.Join(b.TempDir(), "minute.csv")
	testbed.Check(os.WriteFile(file, rows, 0o600))
	script := []string{fmt.Sprintf(`create temporary table first as from read_csv('%s', delim = ' ', header = false, columns = {
		epoch: integer, src: uinteger, dst: uinteger, proto: utinyint, sport: usmallint, dport: usmallint,
		packets: double, packets_variance: float, bytes: double, bytes_variance: float});
		create table if not exists records as from first limit 0;
		set variable absent = (select count(*) = 0 from records)`, file)}
	for minute := range minutes {
		script = append(script, fmt.Sprintf("insert into records select * replace (epoch + %d as epoch, if(src = %d, src, xor(src, %d::uinteger)) as src) from first where getvariable('absent')",
			6*minute, number(scanner.As16()), minute*sourceStep&sourceMask))
	}
	run(strings.Join(script, ";\n"))
	return run
}
