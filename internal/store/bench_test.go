package store

import (
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// The day starts at an awkward moment, so both its ends need records of every level.
const awkward = 2*time.Hour + 37*time.Minute + 2*epoch

// A whole day of full-size Reports is 50 GB. So one run has every epoch, with small Reports, and
// one has full-size Reports, with the epochs thinned out inside the rollups that the query reads.
// Both read the same number of records. Caches are emptied before each query.
func BenchmarkTopOverADay(b *testing.B) {
	b.Run("epochs=all/slots=256", func(b *testing.B) {
		benchmarkDay(b, 256, 2000, 100, func(time.Duration) bool { return true })
	})
	b.Run("epochs=thinned/slots=16384", func(b *testing.B) {
		benchmarkDay(b, 16384, 2_000_000, 100, func(at time.Duration) bool {
			for _, edge := range []time.Duration{awkward, awkward + 24*time.Hour} {
				if near := (at - edge).Abs(); near <= time.Minute || near < 5*time.Minute && at%time.Minute == 0 || near < time.Hour && at%(5*time.Minute) == 0 {
					return true
				}
			}
			return at%time.Hour == 0
		})
	})
}

func benchmarkDay(b *testing.B, slots, packets, rate int, stored func(time.Duration) bool) {
	s := newBench(b, slots)
	s.measure.Rate = rate
	var pool [][]*report.Report
	for seed := range uint64(7) {
		pool = append(pool, s.reports(seed, 10, packets))
	}
	for at, n := awkward-time.Minute-2*epoch, 0; at < awkward+24*time.Hour+time.Minute; at += epoch {
		if stored(at) {
			for _, r := range pool[n%len(pool)] {
				s.put(r, midnight.Add(at))
			}
			n++
		}
	}
	s.after(time.Minute)

	timed := func(scope query.Scope) (seconds, reads float64) {
		s.views = newCache[*reconcile.View](1)
		started, before := time.Now(), s.reads.Load()
		ask[query.Top](b, s.Store, "top", scope)
		return time.Since(started).Seconds(), float64(s.reads.Load() - before)
	}
	var oneEpoch, day, reads float64
	for b.Loop() {
		short, _ := timed(between(awkward, awkward+epoch))
		long, records := timed(between(awkward, awkward+24*time.Hour))
		oneEpoch, day, reads = oneEpoch+short, day+long, records
	}
	b.ReportMetric(1000*oneEpoch/float64(b.N), "epoch-ms")
	b.ReportMetric(1000*day/float64(b.N), "day-ms")
	b.ReportMetric(day/oneEpoch, "ratio")
	b.ReportMetric(reads, "records")
	b.ReportMetric(float64(len(testbed.Must(pool[0][0].Marshal())))/1000, "report-kB")
	top := sortedPeriods(s.index.periods[topLevel])[1].rollup
	b.ReportMetric(float64(top.taps[0].size+top.all.size/len(top.taps))/1000, "rollup-kB/agent")
}
