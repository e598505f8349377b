package store

import (
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func packetsIn(s query.Series) (sum float64) {
	for i, step := range s.Steps {
		sum += step.Seconds * s.Total.PacketsPerSecond[i].Value
	}
	return math.Round(sum)
}

// live stores 400 packets in each epoch of a range, as two live taps would.
func (b *bench) live(from, to time.Duration) {
	for at := from; at < to; at += epoch {
		for _, r := range b.reports(uint64(at), 2, 400) {
			r.Taps[0].First, r.Taps[0].Last, r.Taps[0].Since, r.Taps[0].Until = 0, 0, 0, 0
			b.put(r, midnight.Add(at))
		}
	}
}

func TestASeriesHasEachEpochOnceAtEveryAge(t *testing.T) {
	b := newBench(t, 1024)
	b.live(0, 10*time.Minute)
	b.live(20*time.Minute, 30*time.Minute)
	for _, c := range []struct {
		age   time.Duration
		steps int
	}{{0, 120}, {time.Minute, 120}, {4 * 24 * time.Hour, 120}} {
		if c.age > 0 {
			b.after(c.age)
		}
		for _, question := range []string{"series?points=120", "series?points=120&filter=ip+or+ip6&group=flags", "series?points=2"} {
			s := ask[query.Series](t, b.Store, question, query.Everything)
			if rate := s.Total.Average.PacketsPerSecond; math.Abs(packetsIn(s)/48000-1) > 0.03 || s.Seconds != 1200 || rate.Low > 40 || rate.High < 40 ||
				len(s.Steps) > 3 == strings.HasSuffix(question, "=2") || strings.HasSuffix(question, "120") && len(s.Steps) != c.steps {
				t.Errorf("after %v, %s has %v packets in %d steps of %v s, at %+v", c.age, question, packetsIn(s), len(s.Steps), s.Seconds, rate)
			}
		}
		if top := ask[query.Top](t, b.Store, "top", query.Everything); top.Seconds != 1200 {
			t.Errorf("after %v the rates of top are over %v s", c.age, top.Seconds)
		}
	}
}

func TestAStartReadsOnlyWhatCameAfterTheSavedIndex(t *testing.T) {
	b := newBench(t, 4096)
	b.live(0, 20*time.Minute)
	b.after(time.Minute)
	b.after(time.Minute)
	b.live(20*time.Minute, 20*time.Minute+epoch)
	answers := func(s *Store) [3]query.Answer {
		return [...]query.Answer{ask[query.Summary](t, s, "summary", between(epoch, time.Hour)), ask[query.Series](t, s, "series", query.Everything), ask[query.Agents](t, s, "agents", between(0, time.Hour))}
	}
	want, size := answers(b.Store), testbed.Must(b.Stats(t.Context())).Bytes
	check := func(when string, s *Store, least, most uint64) {
		got := answers(s)
		if read := s.reports.indexed.Load() + s.rollups.indexed.Load() + s.editions.indexed.Load(); !reflect.DeepEqual(got, want) || read < least || read > most {
			t.Errorf("%s it reads %d of %d bytes, and answers\n%+v\nfor\n%+v", when, read, size, got[2], want[2])
		}
	}
	check("after a crash", b.open(), 1, size/20)
	b.restart(func() {})
	check("after a stop", b.Store, 0, size/20)
	testbed.Must(b.snapshots.PutBytes(t.Context(), b.snapshotName(), []byte("damage")))
	check("with the index damaged", b.open(), size/2, size)
}

func TestASilentTapIsRememberedForAWeek(t *testing.T) {
	b := newBench(t, 64)
	b.live(0, time.Minute)
	b.after(2 * time.Hour) // only rollups are left
	b.restart(func() {})
	for _, c := range []struct {
		after time.Duration
		taps  int
	}{{time.Minute, 0}, {2 * time.Hour, 2}, {6 * 24 * time.Hour, 2}, {8 * 24 * time.Hour, 0}} {
		if got := b.Vanished(time.Now().Add(c.after)); len(got) != c.taps {
			t.Errorf("after %v: %+v", c.after, got)
		}
	}
}
