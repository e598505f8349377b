package store

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAnyRangeHasEachReportOnceWhateverTheOrder(t *testing.T) {
	type sent struct {
		r  *report.Report
		at time.Duration
	}
	b, random := newBench(t, 64), rand.New(rand.NewPCG(1, 1))
	other, pool := b.open(), slices.Concat(b.reports(1, 3, 300), b.reports(2, 3, 500))
	var all []sent
	for round := range 12 {
		for range 25 { // late, and now and then repeated
			s := sent{pool[random.IntN(len(pool))].Clone(), time.Duration(random.IntN(1+round*round*20)) * epoch}
			s.r.ID = random.Uint64()
			all = append(all, s)
			for _, again := range []sent{s, all[random.IntN(len(all))]} {
				b.put(again.r, midnight.Add(again.at))
			}
		}
		if round%3 != 2 { // two collectors share the work, and sometimes both do it
			testbed.Check([]*Store{other, b.Store}[round%2].Reconcile(t.Context(), time.Now().Add(10*time.Minute)))
			testbed.Check([]*Store{b.Store, other}[round%2].Maintain(t.Context(), time.Now().Add(10*time.Minute)))
		}
		for range 10 {
			from := time.Duration(random.IntN(1+round*round*10)) * epoch
			to, agent := from+time.Duration(1+random.IntN(3000))*epoch, []string{"", "tap2"}[random.IntN(2)]
			var want uint64
			flows := report.New(b.measure.Profile)
			for _, s := range all {
				if s.at >= from && s.at < to && (agent == "" || s.r.Taps[0].Agent == agent) {
					want += s.r.Totals().Frames
					testbed.Check(flows.Append(s.r))
				}
			}
			scope := between(from+time.Second, to-time.Second)
			scope.Agent = agent
			for _, s := range []*Store{b.Store, other} {
				if got := ask[query.Summary](t, s, "summary", scope); got.Frames != want || want > 0 && got.Flows != distinct.CountFlows(reconcile.NewView(flows)) {
					t.Fatalf("round %d, %v to %v: %d frames and %+v flows, want %d frames", round, from, to, got.Frames, got.Flows, want)
				}
			}
		}
	}
	if stats := testbed.Must(b.Stats(t.Context())); stats.Rollups == 0 || stats.Duplicates != 300 {
		t.Errorf("got %+v", stats)
	}
}

// fill stores two hours of two taps, an epoch every half minute.
func (b *bench) fill() (frames uint64, first *report.Report) {
	reports := b.reports(1, 2, 400)
	for at := time.Duration(0); at < 2*time.Hour; at += 3 * epoch {
		for _, r := range reports {
			b.put(r, midnight.Add(at))
			frames += r.Totals().Frames
		}
	}
	return frames, reports[0]
}

func TestOldDataGetsCoarserAndThenGoes(t *testing.T) {
	b := newBench(t, 64)
	frames, first := b.fill()
	whole := ask[query.Summary](t, b.Store, "summary", query.Everything)
	lastSize := uint64(1e12)
	for _, c := range []struct {
		age, resolution time.Duration
		epochs          uint64 // that a merge for the first epoch takes in
	}{
		{time.Minute, epoch, 1}, {2 * time.Hour, time.Minute, 2}, {7 * time.Hour, 5 * time.Minute, 10},
		{25 * time.Hour, 15 * time.Minute, 30}, {4 * 24 * time.Hour, time.Hour, 120}, {15 * 24 * time.Hour, 6 * time.Hour, 240},
	} {
		b.after(c.age)
		size := testbed.Must(b.Stats(t.Context())).Bytes
		for _, s := range []*Store{b.Store, b.open()} {
			got, start := ask[query.Summary](t, s, "summary", query.Everything), ask[query.Summary](t, s, "summary", between(0, epoch))
			merged := testbed.Must(s.View(t.Context(), between(0, epoch)))
			widened, noted := slices.Contains(merged.Notes(), widenedNote), strings.Contains(strings.Join(start.Notes, ""), "flows and spreaders are of")
			if merged.To.Sub(merged.From) != time.Duration(3*c.epochs-2)*epoch || widened != (c.epochs > 1) || noted != widened {
				t.Fatalf("after %v the first epoch's merge is up to %v, with notes %q", c.age, merged.To, start.Notes)
			}
			if got.Frames != frames || got.Flows != whole.Flows || start.Frames != frames/240 || size >= lastSize {
				t.Fatalf("after %v: %d of %d frames, %d in the first %v, %d bytes; notes %q", c.age, got.Frames, frames, start.Frames, c.resolution, size, start.Notes)
			}
			var summed uint64
			for _, step := range ask[query.Timeline](t, s, "timeline?points=2000", query.Everything).Steps {
				summed += step.Summed
			}
			if taps := testbed.Must(s.Taps(t.Context(), query.Everything)); summed != frames || taps[0].Epochs != 240 || taps[0].Frames+taps[1].Frames != frames {
				t.Fatalf("after %v: the timeline has %d frames, and the taps are %+v", c.age, summed, taps)
			}
		}
		lastSize = size
	}

	// Only the coarsest rollup is left, and it still knows a repeat from a latecomer.
	b.put(first, midnight)
	b.put(first, midnight.Add(epoch))
	for _, age := range []time.Duration{0, time.Hour, 16 * 24 * time.Hour} {
		if b.after(age); ask[query.Summary](t, b.Store, "summary", query.Everything).Frames != frames+first.Totals().Frames {
			t.Errorf("after %v the two are not counted as one more Report", age)
		}
	}
	b.after(91 * 24 * time.Hour)
	if stats := testbed.Must(b.Stats(t.Context())); stats.Bytes != 0 || ask[query.Summary](t, b.Store, "summary", query.Everything).Frames != 0 {
		t.Errorf("after the retention: %+v", stats)
	}
}

func TestAFullStoreGivesUpDetailBeforeHistory(t *testing.T) {
	b := newBench(t, 64)
	frames, _ := b.fill()
	b.retention.Bytes = testbed.Must(b.Stats(t.Context())).Bytes / 10
	b.after(time.Minute)
	size, got := testbed.Must(b.Stats(t.Context())).Bytes, ask[query.Summary](t, b.Store, "summary", query.Everything)
	if size > b.retention.Bytes || size < b.retention.Bytes/2 || got.Frames != frames {
		t.Errorf("%d bytes of %d allowed hold %d of %d frames", size, b.retention.Bytes, got.Frames, frames)
	}
}

func TestADamagedReportSpoilsNothingElse(t *testing.T) {
	b := newBench(t, 64)
	reports := b.reports(1, 3, 400)
	b.put(reports[0], midnight)
	garbled := parcel(reports[1], midnight)
	garbled.Data[40] ^= 1
	reports[2].Profile.Seed++
	testbed.Check(b.Put(t.Context(), garbled))
	b.put(reports[2], midnight)
	testbed.Must(b.js.Publish(t.Context(), "sketchtap.report.00", []byte("no label")))

	for _, age := range []time.Duration{0, 2 * time.Hour} {
		b.after(age)
		got := ask[query.Summary](t, b.Store, "summary", query.Everything)
		if got.Frames != reports[0].Totals().Frames || !slices.Contains(got.Notes, "2 damaged Reports are left out") {
			t.Errorf("after %v: %d frames, and notes %q", age, got.Frames, got.Notes)
		}
	}
	if stats := testbed.Must(b.Stats(t.Context())); stats.Damaged != 2 || stats.Discarded != 1 {
		t.Errorf("got %+v", stats)
	}
}

func TestMissingEpochsAndDropsAreReported(t *testing.T) {
	b := newBench(t, 64)
	reports := b.reports(1, 3, 400)
	reports[2].Taps[0].Dropped = 7
	for i := range 12 {
		for tap, r := range reports {
			if absent := tap == 1 && (i == 3 || i == 4) || tap == 2 && i >= 9; !absent {
				b.put(r, midnight.Add(time.Duration(i)*epoch))
			}
		}
	}
	for _, age := range []time.Duration{0, time.Minute} {
		b.after(age)
		var got [][3]int
		for _, tap := range ask[query.Agents](t, b.Store, "agents", between(0, 12*epoch)).Agents {
			got = append(got, [3]int{tap.Epochs, tap.Missing, int(tap.Dropped)})
		}
		notes := ask[query.Top](t, b.Store, "top", between(10*epoch, 12*epoch)).Notes
		if !reflect.DeepEqual(got, [][3]int{{12, 0, 0}, {10, 2, 0}, {9, 3, 63}}) || !slices.Contains(notes, `Reports are missing from "tap3" (2 of 2 epochs)`) {
			t.Errorf("after %v: got %v and %q", age, got, notes)
		}
	}
}

func TestALargeNetworkIsAnsweredFromWholeMinutes(t *testing.T) {
	const taps = 2 * crowdTaps
	b := newBench(t, 64)
	r := b.reports(1, 1, 100)[0]
	fill := func(from, to time.Duration) {
		for at := from; at < to; at += epoch {
			for tap := range taps {
				r.Taps[0].Agent = fmt.Sprint(tap)
				b.put(r, midnight.Add(at))
			}
		}
	}
	epochs := func(scope query.Scope) (count float64, reads uint64, notes string) {
		before := b.reads.Load()
		got := testbed.Must(b.View(t.Context(), scope))
		return float64(got.To.Sub(got.From) / epoch), b.reads.Load() - before, strings.Join(got.Notes(), ";")
	}
	fill(0, 2*time.Minute)
	if got, _, notes := epochs(query.Everything); got != 12 || strings.Contains(notes, "minutes") {
		t.Errorf("with no rollup: %v epochs, %q", got, notes)
	}
	b.after(time.Minute)
	fill(2*time.Minute, 4*time.Minute)
	if got, reads, notes := epochs(between(70*time.Second, 230*time.Second)); got != 6 || reads != 1 ||
		!strings.Contains(notes, "up to 2020-03-01T00:02:00Z") || !strings.Contains(notes, "600 Reports are left out") {
		t.Errorf("%v epochs from %d records, %q", got, reads, notes)
	}
	if got, _, _ := epochs(between(100*time.Second, 150*time.Second)); got != 5 {
		t.Errorf("a short range has %v epochs", got)
	}
	if scope, found, err := b.Affordable(t.Context(), between(2*time.Minute, 4*time.Minute)); scope != between(time.Minute, 2*time.Minute) || !found {
		t.Errorf("got %v, %v", scope, err)
	}
}

func TestAnAgentWithManyInputsIsNotTakenForTheNetwork(t *testing.T) {
	const inputs, epochs = 2 * crowdTaps, 18
	b := newBench(t, 64)
	r := b.reports(1, 1, 100)[0]
	for at := time.Duration(0); at < epochs*epoch; at += epoch {
		for input := range inputs + 1 {
			r.Taps[0].Agent, r.Taps[0].Input = map[bool]string{true: "many", false: "other"}[input < inputs], fmt.Sprint(input)
			b.put(r, midnight.Add(at))
		}
	}
	b.after(time.Minute)
	scope := between(epoch, (epochs-1)*epoch)
	scope.Agent = "many"
	if got := ask[query.Summary](t, b.Store, "summary", scope); got.Frames != 100*inputs*(epochs-2) {
		t.Errorf("got %d frames, with notes %q", got.Frames, got.Notes)
	}
}

func TestAgentsThatHaveGoneLeaveTheRoster(t *testing.T) {
	r := roster{heard: map[string]time.Time{}}
	r.hear("gone", midnight, 10)
	if r.hear("new", midnight.Add(2*remembered), 10); len(r.heard) != 1 {
		t.Errorf("the roster has %v", r.heard)
	}
}

func TestRollupsKeepPathsAndLoss(t *testing.T) {
	b := newBench(t, 4096)
	for i := range 12 {
		traffic := synth.Defaults()
		traffic.Seed, traffic.Packets, traffic.Taps, traffic.Loss = uint64(i+1), 20_000, 2, 0.05
		traffic.Start = midnight.Add(time.Duration(i) * epoch)
		for _, r := range testbed.Reports(traffic, b.measure) {
			b.put(r, midnight.Add(time.Duration(i)*epoch))
		}
	}
	before := ask[query.Paths](t, b.Store, "paths", query.Everything)
	b.after(48 * time.Hour)
	after := ask[query.Paths](t, b.open(), "paths", query.Everything)
	if len(before.Hops) != 1 || before.Hops[0].Loss.Low == 0 || !reflect.DeepEqual(before.Hops, after.Hops) || testbed.Must(b.Stats(t.Context())).Deleted == 0 {
		t.Errorf("%+v become %+v", before.Hops, after.Hops)
	}
}
