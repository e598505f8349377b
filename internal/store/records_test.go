package store

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// found is a Set, read.
type found struct {
	*weighted.Set
	all     weighted.Span
	records map[weighted.Record]int // with their routes left out, which are numbered by block
	packets float64
	notes   string
}

func find(t testing.TB, s *Store, scope query.Scope, want weighted.Want) found {
	f := found{Set: testbed.Must(s.Records(t.Context(), scope, want)), records: map[weighted.Record]int{}}
	for _, part := range f.Parts {
		testbed.Check(part(func(_ *weighted.Routes, page []weighted.Record) {
			for _, r := range page {
				r.Route = 0
				f.records[r]++
				f.packets += r.Packets.Value
			}
		}))
	}
	f.all = weighted.Join(f.Spans)
	f.notes = strings.Join(slices.Concat(f.Notes, f.all.Notes), "; ")
	return f
}

func (b *bench) find(scope query.Scope) found { return find(b.t, b.Store, scope, weighted.Want{}) }

func (f found) String() string {
	return fmt.Sprintf("%d frames and %.1f packets in %d records of %d spans, thinned %v, notes %q", f.all.Counters.Frames, f.packets, len(f.records), len(f.Spans), f.Thinned, f.notes)
}

func near(got, want, share float64) bool { return math.Abs(got-want) <= share*want }

// steady stores new traffic in each epoch of a range, as live taps would.
func (b *bench) steady(from, to time.Duration, taps, packets int) (frames uint64) {
	for at := from; at < to; at += epoch {
		for _, r := range b.reports(uint64(at)+1, taps, packets) {
			r.Taps[0].First, r.Taps[0].Last, r.Taps[0].Since, r.Taps[0].Until = 0, 0, 0, 0
			b.put(r, midnight.Add(at))
			frames += r.Totals().Frames
		}
	}
	return frames
}

// thinAll leaves only the longest periods' editions, as a full store would.
func (b *bench) thinAll() {
	b.lock.Lock()
	for _, f := range b.ledger.folders[topLevel] {
		b.thinOut(candidate{thins: f})
	}
	b.lock.Unlock()
	b.after(2 * time.Hour)
}

// asReleased takes all records away, which leaves the store as an earlier release would have.
func (b *bench) asReleased() {
	b.restart(func() {})
	testbed.Check(b.js.DeleteStream(b.t.Context(), b.names.recordStream))
	b.restart(func() {})
}

func TestFreshAndStoredRecordsAreTheSame(t *testing.T) {
	b := newBench(t, 256)
	b.steady(0, 2*time.Minute, 2, 3000)
	b.steady(3*time.Minute, 4*time.Minute, 2, 3000)
	var fresh []found
	for _, when := range []string{"fresh", "stored", "without their Reports", "after a start"} {
		var now []found
		for _, scope := range []query.Scope{query.Everything, between(25*time.Second, 3*time.Minute+time.Second), {To: math.MaxInt64, Agent: "tap2"}} {
			now = append(now, find(t, b.Store, scope, weighted.Want{}), find(t, b.Store, scope, weighted.Want{Kind: weighted.Packets}))
		}
		if fresh == nil {
			fresh = now
		}
		for i, f := range now {
			if !maps.Equal(f.records, fresh[i].records) || f.all.Packets != fresh[i].all.Packets || len(f.Spans) != []int{18, 11, 18}[i/2] || f.Thinned || len(f.Notes) > 0 {
				t.Errorf("%s, question %d has %v, for %v", when, i, f, fresh[i])
			}
		}
		if all := now[0].all; all.Missing != time.Minute || all.Gapless || !near(now[0].packets, 18*3000, 0.05) {
			t.Errorf("%s there are %v, and %v is missing", when, now[0], all.Missing)
		}
		switch when {
		case "fresh":
			b.after(time.Minute)
		case "stored":
			b.after(2 * time.Hour)
		default:
			b.restart(func() {})
		}
	}
}

func TestRecordsHaveEachReportOnceWhateverTheOrder(t *testing.T) {
	b, random := newBench(t, 64), rand.New(rand.NewPCG(2, 2))
	stores, pool := []*Store{b.Store, b.open()}, b.reports(1, 3, 200)
	var sent []*report.Report
	for round := range 10 {
		for range 15 {
			r := pool[random.IntN(len(pool))].Clone()
			r.ID, r.Start = random.Uint64(), midnight.Add(time.Duration(random.IntN(1+round*round*5))*epoch)
			sent = append(sent, r)
			for _, again := range []*report.Report{r, sent[random.IntN(len(sent))]} {
				b.put(again, again.Start)
			}
		}
		if round%3 != 2 { // every other time the Reports expire too
			later := time.Now().Add([]time.Duration{10 * time.Minute, 2 * time.Hour}[round%2])
			testbed.Check(stores[round%2].Reconcile(t.Context(), later))
			testbed.Check(stores[round%2].Maintain(t.Context(), later))
		}
		for i := range 12 {
			from := time.Duration(random.IntN(1+round*round*3)) * epoch
			scope := between(from+time.Second, from+time.Duration(1+random.IntN(300))*epoch-time.Second)
			scope.Agent = []string{"", "tap2"}[random.IntN(2)]
			var want uint64
			for _, r := range sent {
				if scope.Overlaps(r.Start.UnixNano(), epoch) && (scope.Agent == "" || r.Taps[0].Agent == scope.Agent) {
					want += r.Totals().Frames
				}
			}
			got := find(t, stores[i%2], scope, weighted.Want{})
			if got.all.Counters.Frames != want || (got.packets > 0) != (want > 0) {
				t.Fatalf("round %d, %+v has %v, want %d frames", round, scope, got, want)
			}
		}
	}
}

func TestALateReportRevisesItsEpoch(t *testing.T) {
	prompt, late := newBench(t, 1024), newBench(t, 1024)
	reports := prompt.reports(7, 2, 5000)
	for _, b := range []*bench{prompt, late} {
		b.steady(0, time.Minute, 2, 1000)
		b.put(reports[0], midnight.Add(time.Minute))
	}
	late.after(time.Minute)
	for _, b := range []*bench{prompt, late} {
		b.put(reports[1], midnight.Add(time.Minute))
	}
	want := prompt.find(query.Everything)
	for _, when := range []string{"at once", "once it is stored"} {
		if got := late.find(query.Everything); !maps.Equal(got.records, want.records) || got.notes != want.notes {
			t.Errorf("%s: %v, want %v", when, got, want)
		}
		late.after(10 * time.Minute)
	}
	late.thinAll()
	if got := late.find(query.Everything); got.all.Counters != want.all.Counters || !near(got.packets, want.packets, 1e-3) {
		t.Errorf("the longest period has %v, want %v", got, want)
	}
}

func TestAReportAfterTheOthersHaveExpiredIsNotCountedTwiceInSilence(t *testing.T) {
	for _, thinned := range []bool{false, true} {
		b := newBench(t, 1024)
		first, apart := b.reports(1, 1, 5000)[0], b.reports(2, 1, 3000)[0]
		copied := b.reports(1, 1, 5000)[0]
		copied.Taps[0].Agent, apart.Taps[0].Agent = "copy", "apart"
		b.put(first, midnight)
		b.put(first, midnight.Add(2*epoch))
		b.after(2 * time.Hour)
		if thinned {
			b.thinAll()
		}
		check := func(what string, packets float64, frames uint64, noted bool) {
			for range 2 {
				got := b.find(query.Everything)
				if !near(got.all.Packets.Value, packets, 0.02) || !near(got.packets, packets, 0.05) || got.all.Counters.Frames != frames || strings.Contains(got.notes, lateNote) != noted {
					t.Errorf("thinned %v, after %s: %v, want %v packets", thinned, what, got, packets)
				}
				b.after(2 * time.Hour)
			}
		}
		b.put(first, midnight)
		check("a repeat", 10_000, 10_000, false)
		b.put(first, midnight.Add(epoch))
		check("a new epoch", 15_000, 15_000, false)
		b.put(copied, midnight)
		check("another tap's sight of the same packets", 15_000, 20_000, true)
		b.put(apart, midnight)
		check("another tap's own packets", 18_000, 23_000, true)
	}
}

func TestReportsStayUntilTheyAreReconciled(t *testing.T) {
	b := newBench(t, 64)
	b.steady(0, time.Minute, 1, 100)
	testbed.Check(b.Maintain(t.Context(), time.Now().Add(2*time.Hour)))
	if len(b.index.arrived) != 6 || testbed.Must(b.Stats(t.Context())).Backlog == 0 {
		t.Errorf("%d Reports are left, with no backlog", len(b.index.arrived))
	}
	b.after(2 * time.Hour)
	if len(b.index.arrived) != 0 || len(b.find(query.Everything).Spans) != 6 {
		t.Errorf("%d Reports are left, and %v", len(b.index.arrived), b.find(query.Everything))
	}
}

func TestAWideRangeIsThinnedButOneHostIsNot(t *testing.T) {
	b := newBench(t, 64)
	b.steady(0, 20*time.Minute, 1, 200)
	b.after(time.Minute)
	scope := between(25*time.Second, 19*time.Minute+5*time.Second)
	all := b.find(scope)
	b.queryRecords = 1
	coarse := b.find(scope)
	if len(all.Spans) != 113 || len(coarse.Spans) != 63 || coarse.all.Counters != all.all.Counters || !near(coarse.packets, all.packets, 1e-3) || len(coarse.Notes) > 0 {
		t.Errorf("%v became %v", all, coarse)
	}
	var host netip.Addr
	for r := range all.records {
		host = r.Key.Dst.IP()
	}
	maps.DeleteFunc(all.records, func(r weighted.Record, _ int) bool { return r.Key.Dst.IP() != host })
	got := find(t, b.Store, scope, weighted.Want{Within: []netip.Prefix{netip.PrefixFrom(host, host.BitLen())}, Ends: weighted.Dst})
	if !maps.Equal(got.records, all.records) || len(got.Spans) != 113 {
		t.Errorf("the host has %v, for %d records", got, len(all.records))
	}
}

func TestAFullStoreThinsItsOldestRecords(t *testing.T) {
	b := newBench(t, 64)
	frames := b.steady(0, 30*time.Minute, 1, 400)
	b.after(7 * time.Hour)
	before := b.find(query.Everything)
	b.retention.Bytes = testbed.Must(b.Stats(t.Context())).Bytes * 9 / 10
	b.after(7 * time.Hour)
	size := testbed.Must(b.Stats(t.Context())).Bytes
	for _, s := range []*Store{b.Store, b.open()} {
		all := find(t, s, query.Everything, weighted.Want{})
		oldest, newest := find(t, s, between(0, epoch), weighted.Want{}), find(t, s, between(30*time.Minute-epoch, time.Hour), weighted.Want{})
		if len(before.Spans) != 180 || size > b.retention.Bytes || all.all.Counters.Frames != frames || !near(all.packets, before.packets, 1e-3) {
			t.Errorf("%v became %v, in %d bytes of %d", before, all, size, b.retention.Bytes)
		}
		if oldest.all.Counters.Frames != 6*400 || !slices.Contains(oldest.Notes, widenedNote) || newest.all.Counters.Frames != 400 || len(newest.Notes) > 0 {
			t.Errorf("the first epoch has %v, and the last %v", oldest, newest)
		}
	}
}

func TestAnAgentHasItsOwnRecordsInAnyNetwork(t *testing.T) {
	for _, agents := range []int{1, 3, smallNetwork + 1} {
		b := newBench(t, 256)
		r := b.reports(1, 1, 700)[0]
		for at := time.Duration(0); at < 2*time.Minute; at += epoch {
			for agent := range agents {
				r.Taps[0].Agent = fmt.Sprint("agent", agent)
				b.put(r, midnight.Add(at))
			}
		}
		for _, age := range []time.Duration{time.Minute, 2 * time.Hour} {
			b.after(age)
			spans, reads := 12, b.reads.Load()
			if agents > smallNetwork && age > time.Hour {
				spans = 2
			}
			got := b.find(query.Scope{To: math.MaxInt64, Agent: "agent0"})
			if got.all.Packets != (weighted.Amount{Value: 12 * 700}) || len(got.Spans) != spans || (b.reads.Load() > reads) != (agents > smallNetwork) {
				t.Errorf("one of %d agents, after %v: %v", agents, age, got)
			}
			if other := b.find(query.Scope{To: math.MaxInt64, Agent: "other"}); len(other.Spans) > 0 {
				t.Errorf("an unknown agent has %v", other)
			}
		}
	}
}

func TestReleasedHistoryGetsRecordsAndLosesNothing(t *testing.T) {
	b := newBench(t, 256)
	frames := b.steady(0, 7*time.Minute, 2, 300)
	b.after(2 * time.Hour)
	frames += b.steady(7*time.Minute, 9*time.Minute, 2, 300)
	b.asReleased()
	rollups := testbed.Must(b.rollups.state(t.Context())).Msgs
	first, agent := b.find(query.Everything), query.Scope{To: math.MaxInt64, Agent: "tap1"}
	own := b.find(agent)
	if first.all.Counters.Frames != frames || len(first.Spans) != 7+12 {
		t.Errorf("on demand: %v, want %d frames", first, frames)
	}
	for range 3 {
		testbed.Check(b.Reconcile(t.Context(), time.Now().Add(time.Minute)))
	}
	reads := b.reads.Load()
	if got := b.find(query.Everything); !maps.Equal(got.records, first.records) || !maps.Equal(b.find(agent).records, own.records) || b.reads.Load() > reads {
		t.Errorf("stored: %v, for %v, with %d reads", got, first, b.reads.Load()-reads)
	}
	if !b.topNodes()[0].isCurrent() || testbed.Must(b.rollups.state(t.Context())).Msgs != rollups {
		t.Error("the longest period has no records, or rollups have gone")
	}
	b.steady(0, epoch, 2, 300)
	if got := b.find(query.Everything); got.all.Counters.Frames != frames {
		t.Errorf("after repeats: %v", got)
	}
}

func TestAFullStoreOfAnEarlierReleaseIsOnlyReadOnDemand(t *testing.T) {
	b := newBench(t, 256)
	frames := b.steady(0, 3*time.Minute, 1, 300)
	b.after(2 * time.Hour)
	b.asReleased()
	before := testbed.Must(b.Stats(t.Context())).Bytes
	b.retention.Bytes = before + 100
	b.after(2 * time.Hour)
	if stats := testbed.Must(b.Stats(t.Context())); stats.Bytes != before || stats.Deleted > 0 || b.find(query.Everything).all.Counters.Frames != frames {
		t.Errorf("%d bytes became %+v, with %v", before, stats, b.find(query.Everything))
	}
}

func TestDamagedRecordsGiveWayToWhatIsLeft(t *testing.T) {
	for age, spans := range map[time.Duration]int{time.Minute: 12, 2 * time.Hour: 2} {
		b := newBench(t, 64)
		frames := b.steady(0, 2*time.Minute, 1, 300)
		b.after(age)
		label := b.node(0, midnight.UnixNano()).edition().Label
		label.ID++
		testbed.Check(bus.Parcel{Label: label, Data: []byte("junk")}.Send(t.Context(), b.js, b.names.recordSubject))
		for _, when := range []string{"at once", "later"} {
			if got := b.find(query.Everything); got.all.Counters.Frames != frames || len(got.Spans) != spans || b.damaged.Load() != 1 {
				t.Errorf("damage after %v leaves %s %v", age, when, got)
			}
			b.after(age)
		}
		if !b.topNodes()[0].isCurrent() {
			t.Errorf("damage after %v is not mended", age)
		}
	}
}

func TestRecordsTellOfDamagedReportsInTheirRange(t *testing.T) {
	b := newBench(t, 64)
	b.steady(0, 3*epoch, 1, 300)
	for _, at := range []time.Duration{epoch, 5 * epoch} {
		garbled := parcel(b.reports(9, 2, 100)[1], midnight.Add(at))
		garbled.Data[40] ^= 1
		testbed.Check(b.Put(t.Context(), garbled))
	}
	for range 2 {
		all, clean := b.find(query.Everything), b.find(between(0, epoch))
		if all.all.Counters.Frames != 900 || !slices.Equal(all.Notes, damagedNote(2)) || len(clean.Notes) > 0 {
			t.Errorf("got %v, and in the first epoch %v", all, clean)
		}
		b.after(2 * time.Hour)
	}
}

func TestACrowdThatIsTooMuchToReadLagsWithANote(t *testing.T) {
	const taps, epochs = crowdTaps + 1, 3
	b := newBench(t, 64)
	r := b.reports(1, 1, 100)[0]
	for at := time.Duration(0); at < epochs*epoch; at += epoch {
		for tap := range taps {
			r.Taps[0].Agent = fmt.Sprint(tap)
			b.put(r, midnight.Add(at))
		}
	}
	testbed.Must(b.ready(t.Context()))
	for _, stored := range b.index.arrived {
		stored.size = crowdBytes / taps
	}
	if got := b.find(query.Everything); len(got.Spans) != 1 || !strings.Contains(got.notes, "102 Reports are left out") {
		t.Errorf("at first: %v", got)
	}
	b.fresh.forget(timeKey(0), timeKey(query.Everything.To))
	before := b.reads.Load()
	b.after(time.Minute)
	if got := b.find(query.Everything); len(got.Spans) != epochs || got.all.Counters.Frames != 100*taps*epochs || b.reads.Load()-before > uint64(taps*(epochs+topLevel)) {
		t.Errorf("alongside its rollup, with %d reads: %v", b.reads.Load()-before, got)
	}
	b.fresh.forget(timeKey(0), timeKey(query.Everything.To)) // as after a restart
	if got := b.find(query.Everything); got.all.Counters.Frames != 100*taps*epochs || !got.Thinned {
		t.Errorf("once it is rolled up: %v", got)
	}
	b.after(time.Minute)
	if got := b.find(query.Everything); len(got.Spans) != epochs || len(got.Notes) > 0 {
		t.Errorf("later: %v", got)
	}
}

func FuzzEdition(f *testing.F) {
	d := &draft{agents: []string{"a"}}
	d.add(blockName{grade: time.Minute}, []byte("block"))
	data := d.encode(origins{unlisted, {start: 5, id: 7, damaged: 1}})
	f.Add(data)
	f.Add(data[frontSize : len(data)-len("block")])
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = decodeOrigins(data)
		_, _ = readContents(weighted.InMemory(data))
		listing, err := parseContents(data)
		if err != nil {
			return
		}
		_, _ = listing.readOrigins(weighted.InMemory(data))
		for _, block := range listing.find(blockName{agent: "a"}) {
			if block.offset < frontSize || block.length < 0 {
				t.Errorf("a block lies at %+v", block)
			}
		}
	})
}
