package billing

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var began = time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)

func stepStart(step int) int64 { return began.UnixNano() + int64(step)*int64(usage.Step) }

func request(group string) Request {
	return Request{To: math.MaxInt64, Group: group, By: "bytes", Percentile: 95, Top: 1000, Directory: new(traffic.Directory)}
}

func hostNumber(n int) usage.Host {
	return usage.HostOf(netip.PrefixFrom(testbed.Nth("10.0.0.0", n).IP(), 32))
}

// stepOf has one tap, which measured for a part of the step, and the bytes that some hosts received.
func stepOf(step int, tap string, measured time.Duration, bytes map[int]uint64) *usage.Table {
	t := &usage.Table{Start: stepStart(step), End: stepStart(step + 1)}
	t.Taps = []usage.Tap{{Name: tap, Agent: tap, List: testbed.Accounts("10.0.0.0/24"), Measured: usage.Times{{From: t.Start, To: t.Start + int64(measured)}}}}
	var rows []usage.Row
	for host, count := range bytes {
		rows = append(rows, usage.Row{Host: hostNumber(host), Amounts: usage.Exactly(report.Count{Packets: 1, Bytes: count})})
	}
	rows = usage.Sorted(rows)
	t.SetRows(report.In, rows, rows)
	return t
}

// plainPercentile sorts all values, as a spreadsheet would.
func plainPercentile(values []float64, percent int) float64 {
	return slices.Sorted(slices.Values(values))[(percent*len(values)+99)/100-1]
}

func TestAMonthsPercentileIsThatOfAPlainSort(t *testing.T) {
	const steps, hosts = 31 * 288, 12
	r := rand.New(rand.NewPCG(1, 2))
	rates, totals := map[string][]float64{}, map[string]float64{}
	var tables []*usage.Table
	for step := range steps {
		if step/288 == 9 { // a day is missing
			continue
		}
		bytes := map[int]uint64{}
		for host := range hosts {
			var count uint64
			if r.IntN(hosts*hosts) < 4+host*host { // the first are idle for over 95% of the time
				count = uint64(1e6 * (1.1 + math.Sin(float64(step)/46)) * r.ExpFloat64())
				bytes[host] = count
			}
			name := fmt.Sprint("10.0.0.", host)
			rates[name] = append(rates[name], float64(count)*8/300)
			totals[name] += float64(count)
		}
		tables = append(tables, stepOf(step, "edge", usage.Step, bytes))
	}
	for _, percent := range []int{95, 50, 100} {
		asked := request(byHost)
		asked.Percentile = float64(percent)
		got := testbed.Must(Of(usage.SetOf(tables...), asked))
		for _, row := range got.Usage {
			want := interval.Exactly(plainPercentile(rates[row.Name], percent)).Times(1)
			if row.In.Percentile != want || row.In.Bytes != interval.Exactly(totals[row.Name]) || row.RankedSteps != steps-288 || row.MissingSeconds != 86400 {
				t.Errorf("percentile %d: got %+v, want %v and %v bytes", percent, row, want, totals[row.Name])
			}
		}
		gap := Gap{"edge", began.AddDate(0, 0, 9), began.AddDate(0, 0, 10)}
		if len(got.Usage) != hosts || !slices.Equal(got.Missing, []Gap{gap}) {
			t.Errorf("%d rows, and missing is %v", len(got.Usage), got.Missing)
		}
		if inBatches := testbed.Must(within(50_000, usage.SetOf(tables...), asked)); !reflect.DeepEqual(inBatches, got) {
			t.Errorf("percentile %d differs in little memory", percent)
		}
	}
}

func TestOfTwentyStepsItIsTheSecondHighest(t *testing.T) {
	var tables []*usage.Table
	for step := range 20 {
		tables = append(tables, stepOf(step, "edge", usage.Step, map[int]uint64{1: 300 * uint64(1+step*7%20)}))
	}
	if got := testbed.Must(Of(usage.SetOf(tables...), request(byHost))).Usage[0].In.Percentile; got != interval.Exactly(8*19) {
		t.Errorf("got %v", got)
	}
}

func TestATapsMissingTimeIsNotZeroForItsHosts(t *testing.T) {
	var tables []*usage.Table
	for step := range 100 {
		table := stepOf(step, "core", usage.Step, map[int]uint64{1: 300})
		switch {
		case step < 3:
			table = table.Plus(stepOf(step, "edge", usage.Step, map[int]uint64{2: 3000}))
		case step == 3: // a burst in the few seconds before it stopped
			table = table.Plus(stepOf(step, "edge", 10*time.Second, map[int]uint64{2: 1000}))
		}
		tables = append(tables, table)
	}
	asked := request(byHost)
	asked.Points = 50
	got := testbed.Must(Of(usage.SetOf(tables...), asked))
	steady, cutOff := got.Usage[0], got.Usage[1]
	if steady.MissingSeconds != 0 || steady.RankedSteps != 100 || steady.In.Percentile != interval.Exactly(8) {
		t.Errorf("the other tap's host has %+v", steady)
	}
	if cutOff.MissingSeconds != 97*300-10 || cutOff.RankedSteps != 3 || cutOff.In.Percentile != interval.Exactly(80) || cutOff.In.Bytes != interval.Exactly(10_000) {
		t.Errorf("got %+v", cutOff)
	}
	if rates := cutOff.In.BitsPerSecond; len(rates) != 50 || *rates[0] != interval.Exactly(80) || rates[2] != nil {
		t.Errorf("its graph is %v", rates)
	}
	if !strings.Contains(strings.Join(got.Notes, "\n"), `missing, and is in no total or percentile, at "edge"`) {
		t.Errorf("the notes are %q", got.Notes)
	}
	if taps := testbed.Must(Of(usage.SetOf(tables...), request(byTap))).Usage; taps[0].Name != "core" || taps[1].In.Bytes != cutOff.In.Bytes {
		t.Errorf("by tap: %+v", taps)
	}
}

func TestARecordingsEmptyStepsWereIdle(t *testing.T) {
	first, last := stepOf(0, "file", time.Second, map[int]uint64{1: 600}), stepOf(39, "file", time.Second, map[int]uint64{1: 300})
	first.Gapless, last.Gapless = true, true
	set := usage.SetOf(first, last)
	set.Idle = true
	got := testbed.Must(Of(set, request(byHost)))
	if row := got.Usage[0]; row.RankedSteps != 40 || row.In.Percentile != interval.Exactly(0) || len(got.Missing) > 0 {
		t.Errorf("got %+v", got)
	}
	set = usage.SetOf(first)
	set.Idle = true
	if row := testbed.Must(Of(set, request(byHost))).Usage[0]; row.RankedSteps != 0 || row.In.Percentile != interval.Exactly(8*600) {
		t.Errorf("a recording of a second has %+v", row)
	}
}

func TestARestIsInTheUpperBoundsOfHostsThatItMayHave(t *testing.T) {
	full := stepOf(1, "edge", usage.Step, map[int]uint64{2: 50})
	rows := append([]usage.Row{{Host: usage.RestOf(netip.MustParsePrefix("10.0.0.0/24")), Amounts: usage.Exactly(report.Count{Packets: 2, Bytes: 1000})}}, full.Hosts[report.In]...)
	full.SetRows(report.In, rows, rows)
	got := testbed.Must(Of(usage.SetOf(stepOf(0, "edge", usage.Step, map[int]uint64{1: 200, 2: 50}), full), request(byHost)))
	bytes := map[string]interval.Estimate{}
	for _, row := range got.Usage {
		bytes[row.Name] = row.In.Bytes
	}
	want := map[string]interval.Estimate{"rest of 10.0.0.0/24": interval.Exactly(1000), "10.0.0.1": {Value: 200, Low: 200, High: 1200}, "10.0.0.2": interval.Exactly(100)}
	if !reflect.DeepEqual(bytes, want) || !strings.Contains(strings.Join(got.Notes, ""), "--account-hosts") {
		t.Errorf("got %v with the notes %q", bytes, got.Notes)
	}
}
