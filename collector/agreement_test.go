package collector

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
)

var questions = flag.Int("questions", 4, "how many random ones each state of the history is asked; each number gives others")

// The parts of random questions. Those about details are answered from the packet sample.
var (
	keyWords = []string{
		"dst host 10.1.0.1", "dst host 10.1.1.2", "host 10.1.2.1", "dst host 10.1.3.90", "dst net 10.1.1.0/24", "src net 198.51.0.0/24", "net 203.0.113.0/24",
		"tcp", "udp", "port 443", "dst port 5000", "src portrange 1024-20000", "host 192.0.2.99",
	}
	detailWords  = []string{"flags syn", "length > 1000", "length 64-127", "vlan", "dscp 0", "tap tap0"}
	keyGroups    = []string{"flow", "src", "dst", "pair", "port", "proto", "dst-net", "src-net,proto"}
	detailGroups = []string{"flags", "size", "length", "size,dst-net"}
	// A packet can be in several rows of these.
	hopGroups = []string{"tap", "vlan", "dscp"}
)

func anyOf(r *rand.Rand, lists ...[]string) string {
	all := slices.Concat(lists...)
	return all[r.IntN(len(all))]
}

func randomFilter(r *rand.Rand) string {
	word := func() string { return anyOf(r, []string{"", "", "", "not "}) + anyOf(r, keyWords, detailWords) }
	switch r.IntN(6) {
	case 0:
		return ""
	case 1:
		return word() + " and " + word()
	case 2:
		return "(" + word() + " or " + word() + ")"
	}
	return word()
}

// question is put to every query that can answer a part of it.
type question struct {
	h                  *harness
	filter, group, by  string
	scope, base, agent string // as parameters
	total              query.Summary
}

func (q *question) parameters(scope string, filters ...string) string {
	filters = slices.DeleteFunc(append(filters, q.filter), func(filter string) bool { return filter == "" })
	if len(filters) == 0 {
		return scope
	}
	return scope + "&filter=" + url.QueryEscape(strings.Join(filters, " and "))
}

func (q *question) summary(scope string, filters ...string) query.Summary {
	return answer[query.Summary](q.h, "summary?top=0&"+q.parameters(scope, filters...))
}

func (q *question) errorf(format string, values ...any) {
	q.h.t.Helper()
	q.h.t.Errorf("after %v, for %q by %s in %s, %s: %s", time.Since(began), q.filter, q.group, q.by, q.scope, fmt.Sprintf(format, values...))
}

// expectEqual allows for counts that were rounded to whole numbers, and for rates that have six digits.
func (q *question) expectEqual(what string, got, want float64, roundings int) {
	q.h.t.Helper()
	if !(math.Abs(got-want) <= float64(roundings)*0.51+2e-5*want) {
		q.errorf("%s is %.1f, want %.1f", what, got, want)
	}
}

func (q *question) expectSize(what string, packets, bytes interval.Estimate, want query.Summary) {
	q.h.t.Helper()
	q.expectEqual("the packets of "+what, packets.Value, want.Packets.Value, 2)
	q.expectEqual("the bytes of "+what, bytes.Value, want.DeduplicatedBytes.Value, 2)
}

func (q *question) expectMeta(name string, meta estimate.Meta) {
	q.h.t.Helper()
	if meta.Unseen == nil || meta.Seconds != q.total.Seconds || !meta.From.Equal(q.total.From) || !meta.To.Equal(q.total.To) {
		q.errorf("%s has %+v, and the summary %v s from %v to %v", name, meta, q.total.Seconds, q.total.From, q.total.To)
	}
}

// isAskedAgainBy reports whether a row's filter picks the same records. That of "not TCP" needs no packet's
// details, and so gets better ones.
func isAskedAgainBy(filter string) bool { return filter != "" && filter != "not tcp" }

func (q *question) ranking() string {
	return fmt.Sprintf("top=4&group=%s&by=%s&%s", q.group, q.by, q.parameters(q.scope))
}

func (q *question) checkTopAndSeries() {
	top, series := answer[query.Top](q.h, "top?"+q.ranking()), answer[query.Series](q.h, "series?"+q.ranking())
	q.expectMeta("top", top.Meta)
	q.expectMeta("series", series.Meta)
	if len(top.Top) != len(series.Series) {
		q.errorf("top has %d rows, and series %d", len(top.Top), len(series.Series))
		return
	}
	packets, bytes := q.addSteps(series, series.Other)
	for i, row := range top.Top {
		line := series.Series[i]
		if line.Name != row.Name || line.Average != row.Rates {
			q.errorf("top has %+v, and series %s with %+v", row, line.Name, line.Average)
		}
		rowPackets, rowBytes := q.addSteps(series, line)
		packets, bytes = packets+rowPackets, bytes+rowBytes
		if isAskedAgainBy(row.Filter) {
			q.expectSize("the row "+row.Name, row.Packets, row.Bytes, q.summary(q.scope, row.Filter))
		}
		if q.group == "flow" && q.filter == "" {
			q.checkFlow(row)
		}
	}

	q.addSteps(series, series.Total)
	if average := series.Total.Average; average.PacketsPerSecond != q.total.PacketsPerSecond || average.BitsPerSecond != q.total.BitsPerSecond {
		q.errorf("the total of series is %+v, and the summary has %+v", average, q.total.Rates)
	}
	isExcused := strings.Contains(strings.Join(series.Notes, ""), "only within their intervals") && q.filter != "" && !slices.Contains(keyGroups, q.group)
	if !isExcused && !slices.Contains(hopGroups, q.group) {
		const stored = 1 << 12 // a rough record keeps 12 bits, and its span's total all of them
		q.expectEqual("the packets of all rows", packets, q.total.Packets.Value, 6+int(packets/stored))
		q.expectEqual("the bytes of all rows", bytes, q.total.DeduplicatedBytes.Value, 6+int(bytes/stored))
	}
}

// addSteps checks that a line's steps come to its average, and returns its packets and bytes.
func (q *question) addSteps(series query.Series, line sum.Line) (packets, bytes float64) {
	for i, step := range series.Steps {
		packets += line.PacketsPerSecond[i].Value * step.Seconds
		bytes += line.BitsPerSecond[i].Value * step.Seconds / 8
	}
	wholePackets, wholeBytes := line.Average.PacketsPerSecond.Value*series.Seconds, line.Average.BitsPerSecond.Value*series.Seconds/8
	q.expectEqual("the packets in the steps of "+line.Name, packets, wholePackets, len(series.Steps)+1)
	q.expectEqual("the bytes in the steps of "+line.Name, bytes, wholeBytes, len(series.Steps)+1)
	return wholePackets, wholeBytes
}

func (q *question) checkFlow(row sum.Flow) {
	one := answer[query.OneFlow](q.h, fmt.Sprintf("flow?src=%s&dst=%s&proto=%d&sport=%d&dport=%d&%s", row.Src, row.Dst, row.Proto, row.SrcPort, row.DstPort, q.scope))
	q.expectMeta("flow", one.Meta)
	q.expectSize("the flow "+row.Name, one.Flow.Packets, one.Flow.Bytes, query.Summary{Packets: row.Packets, DeduplicatedBytes: row.Bytes})
}

func (q *question) checkPrefixes(side string) {
	got := answer[query.Prefixes](q.h, fmt.Sprintf("prefixes?threshold=0.2&side=%s&by=%s&%s", side, q.by, q.parameters(q.scope)))
	q.expectMeta("prefixes", got.Meta)
	if len(got.Prefixes) == 0 && q.total.Packets.Value > 0 {
		q.errorf("there is no prefix")
	}
	for _, row := range got.Prefixes {
		q.expectSize(row.Prefix, row.Packets, row.Bytes, q.summary(q.scope, side+" net "+row.Prefix))
	}
}

func (q *question) checkChanges() {
	got := answer[query.Changes](q.h, "changes?"+q.ranking()+"&base-"+strings.Replace(q.base, "&", "&base-", 1))
	q.expectMeta("changes", got.Meta)
	measure := func(s query.Summary) (size, perSecond float64) {
		size = s.Packets.Value
		if q.by == "bytes" {
			size = s.DeduplicatedBytes.Value
		}
		return size, size / s.Seconds
	}
	for _, row := range got.Changes {
		if !isAskedAgainBy(row.Filter) {
			continue
		}
		before, rateBefore := measure(q.summary(q.base+q.agent, row.Filter))
		after, rateAfter := measure(q.summary(q.scope, row.Filter))
		q.expectEqual("the earlier size of "+row.Name, row.Before.Value, before, 2)
		q.expectEqual("the later size of "+row.Name, row.After.Value, after, 2)
		q.expectEqual("the earlier rate of "+row.Name, row.BeforePerSecond.Value, rateBefore, 1)
		q.expectEqual("the later rate of "+row.Name, row.AfterPerSecond.Value, rateAfter, 1)
		q.expectEqual("that rate and its change", rateBefore+row.ChangePerSecond.Value, rateAfter, 1+int(2e-5*rateBefore))
	}
}

func (q *question) checkPaths() {
	got := answer[query.Paths](q.h, "paths?"+q.parameters(q.scope))
	if got.Seconds > q.total.Seconds { // routes come from rollups, which are coarser than records
		whole := *q
		whole.scope = between(got.From.Sub(began), got.To.Sub(began)) + q.agent
		whole.total = whole.summary(whole.scope)
		q = &whole
	}
	q.expectMeta("paths", got.Meta)
	var packets, bytes float64
	for _, path := range got.Paths {
		packets, bytes = packets+path.Packets.Value, bytes+path.Bytes.Value
	}
	q.expectEqual("the packets of all paths", packets, q.total.Packets.Value, len(got.Paths)+1)
	q.expectEqual("the bytes of all paths", bytes, q.total.DeduplicatedBytes.Value, len(got.Paths)+1)
}

func (q *question) checkTimeline() {
	steps, packets := answer[query.Timeline](q.h, "timeline?"+q.scope).Steps, 0.0
	for _, step := range steps {
		packets += step.Packets.Value
	}
	q.expectEqual("the timeline's packets", packets, q.total.Packets.Value, len(steps)+1)
}

// checkRecords adds up an export, as a user's database would.
func (q *question) checkRecords() {
	rows := q.h.exported(q.parameters(q.scope))
	var packets, bytes float64
	for _, row := range rows {
		packets += row.packets.Value
		bytes += row.bytes.Value
	}
	rounded := 0.0
	if q.filter == "" {
		rounded = 1.0 / (1 << 12) // a rough record keeps 12 bits, and its span's total all of them
	}
	q.expectEqual("the packets of all records", packets, q.total.Packets.Value, 1+int(rounded*packets))
	q.expectEqual("the bytes of all records", bytes, q.total.DeduplicatedBytes.Value, 1+int(rounded*bytes))
}

// checkBounds is for the queries that count no packets.
func (q *question) checkBounds() {
	for _, name := range []string{"spreaders", "victims", "sizes", "entropy"} {
		if answer[estimate.Meta](q.h, name+"?filter=host+192.0.2.99&"+q.scope).Unseen == nil {
			q.errorf("%s has no unseen_packets", name)
		}
	}
}

// askAtRandom takes its ranges from the time in which the agents ran.
func (h *harness) askAtRandom(r *rand.Rand, ran time.Duration) {
	someRange := func() string {
		from := time.Duration(r.Int64N(int64(ran)))
		return between(from, from+time.Second+time.Duration(r.Int64N(int64(ran))))
	}
	for i := range *questions {
		q := &question{h: h, filter: randomFilter(r), group: anyOf(r, keyGroups, detailGroups, hopGroups), by: anyOf(r, []string{"packets", "bytes"})}
		q.scope, q.base = someRange(), someRange()
		if i == 0 {
			q.filter, q.group = "", "flow"
		}
		if r.IntN(5) == 0 {
			q.agent = "&agent=tap0"
		}
		q.scope += q.agent
		q.total = q.summary(q.scope)
		if q.total.Unseen == nil || q.total.NoData {
			q.errorf("the summary is %+v", q.total)
			continue
		}
		q.checkTopAndSeries()
		q.checkPrefixes(anyOf(r, []string{"src", "dst"}))
		q.checkChanges()
		q.checkPaths()
		if i%2 == 1 {
			q.checkRecords()
		}
		if i == 0 {
			q.checkTimeline()
			q.checkBounds()
		}
	}
}

// checkMetrics is for a time at which the last minute has ended a few seconds ago.
func (h *harness) checkMetrics() {
	got, end := h.metrics(), time.Since(began).Truncate(epoch)
	q := &question{h: h, scope: between(end-window, end)}
	expect := func(series string, want float64) {
		value, present := got[series]
		if !present || value != want {
			q.errorf("%s is %v (present: %v), and the API says %v", series, value, present, want)
		}
	}
	all := answer[query.Summary](h, "summary?"+q.scope)
	expect("packets_per_second", all.PacketsPerSecond.Value)
	expect("bits_per_second", all.BitsPerSecond.Value)
	for i, row := range answer[query.Top](h, "top?top=5&"+q.scope).Top {
		expect(fmt.Sprintf(`top_flow_packets_per_second{rank="%d"}`, i+1), row.PacketsPerSecond.Value)
	}
	for _, watch := range h.config.Watches {
		name, filter, _ := strings.Cut(watch, "=")
		want := q.summary(q.scope, filter)
		for unit, e := range map[string]interval.Estimate{"packets": want.PacketsPerSecond, "bits": want.BitsPerSecond} {
			for bound, value := range map[string]float64{"estimate": e.Value, "low": e.Low, "high": e.High} {
				expect(fmt.Sprintf(`watch_%s_per_second{bound=%q,filter=%q}`, unit, bound, name), value)
			}
		}
	}
}

// pressStore lowers --retain-size until the history is thinned.
func (h *harness) pressStore() {
	isThinned := func(note string) bool { return strings.Contains(note, "thinned") }
	h.config.Force = true
	for !slices.ContainsFunc(answer[query.Top](h, "top").Notes, isThinned) {
		if answer[query.Top](h, "top").NoData {
			h.t.Fatal("the history is gone before it was thinned")
		}
		h.config.RetainBytes = uint64(0.7 * h.metrics()[`store_bytes{store="agents"}`])
		h.restart(time.Minute)
		h.pass(5 * time.Second)
	}
}

func TestEveryQueryGivesOneNumberForOneQuestion(t *testing.T) {
	for name, n := range map[string]network{
		"one tap":                       {seed: 1, taps: 1, repeats: true},
		"three taps":                    {seed: 2, taps: 3},
		"two taps, a flood and offload": {seed: 3, taps: 2, repeats: true, offloads: true},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(_ *testing.T, h *harness) {
				const ran = 150 * time.Second
				r := rand.New(rand.NewPCG(n.seed, uint64(*questions)))
				for i, word := range slices.Concat(keyWords, detailWords) {
					h.config.Watches = append(h.config.Watches, fmt.Sprint(i, "=", word))
				}
				h.start()
				h.runNetwork(n)
				h.pass(50 * time.Second)
				h.askAtRandom(r, 50*time.Second) // nothing is stored but Reports

				h.pass(ran - 45*time.Second)
				h.checkMetrics()
				h.askAtRandom(r, ran) // two minutes' records are

				for _, a := range h.agents {
					a.running = false
				}
				h.restart(7 * time.Hour)
				h.pass(10 * time.Second)
				h.askAtRandom(r, ran) // rollups have replaced the Reports

				h.pressStore()
				h.askAtRandom(r, ran)
			})
		})
	}
}

func TestSteadyTrafficDoesNotChangeBetweenRangesOfUnequalLength(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		h.runAgent("edge", video, mail)
		h.pass(2 * time.Minute)
		for _, ranges := range [][4]time.Duration{{0, 70, 70, 110}, {0, 10, 10, 120}, {-600, 30, 30, 600}} {
			base := between(ranges[0]*time.Second, ranges[1]*time.Second)
			both := "base-" + strings.Replace(base, "&", "&base-", 1) + "&" + between(ranges[2]*time.Second, ranges[3]*time.Second)
			got := answer[query.Changes](h, "changes?"+both)
			if len(got.Changes) != 0 || got.BaseSeconds == got.Seconds || got.BaseSeconds == 0 || got.NoData {
				t.Errorf("changes?%s gives %+v", both, got)
			}
		}

		got := answer[query.Changes](h, "changes?"+between(0, time.Minute))
		if len(got.Changes) != 0 || !strings.Contains(strings.Join(got.Notes, ""), "no data") {
			t.Errorf("a range with nothing before it gives %+v", got)
		}
	})
}
