package store

import (
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime/debug"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const day = 24 * time.Hour

func ofProcess(file, line string) float64 {
	return testbed.Must(strconv.ParseFloat(regexp.MustCompile(line + `:\s+(\d+)`).FindStringSubmatch(string(testbed.Must(os.ReadFile("/proc/self/" + file))))[1], 64))
}

// network merges full-size Reports of so many taps as a rollup does. Each ten see traffic of their own.
func (b *bench) network(seed uint64, taps int) *report.Report {
	all := report.New(b.measure.Profile)
	for group := range taps / 10 {
		for i, r := range b.reports(1000*seed+uint64(group), 10, max(200_000, 20_000_000/taps)) {
			r.Taps[0].Agent, r.Taps[0].Tally = fmt.Sprint("agent", 10*group+i), r.Taps[0].Tally.Trimmed(max(minTallied, networkTallied/taps))
			testbed.Check(all.Overlay(r))
		}
	}
	return all
}

// fillHistory leaves every rollup that 30 days of running do. To roll them all up would take days, so they
// come from a few full-size merges, and those that no query here reads have a label and no content.
func (b *bench) fillHistory(taps int) {
	merges := []*report.Report{b.network(1, taps), b.network(2, taps), b.network(3, taps)}
	send := func(label bus.Label, data []byte) {
		testbed.Check(bus.Parcel{Label: label, Data: data}.Send(b.t.Context(), b.js, b.names.rollupSubject))
	}
	for level, length := range levels {
		for at := 30*day - min(30*day, b.retention.lifetime(level)); at < 30*day; at += length {
			start, end, turn := midnight.Add(at), midnight.Add(at+length), int(at/length)%len(merges)
			label := bus.Label{Start: start.UnixNano(), Length: length, ID: rand.Uint64(), Frames: 1e6, Rollup: bus.Rollup{
				Through: 1, Epochs: uint64(length / epoch), Arrived: uint64(time.Now().UnixNano()), First: uint64(start.UnixNano()), Last: uint64(end.UnixNano()),
			}}
			var senders sync.WaitGroup
			for group := range 10 {
				senders.Go(func() {
					for own, tap := label, group; tap < taps; tap += 10 {
						own.Agent, own.Input = fmt.Sprint("agent", tap), "dpdk:0000:3b:00.0"
						send(own, []byte{0})
					}
				})
			}
			senders.Wait()
			merge, data := merges[turn], []byte{0}
			if merge.Start, merge.End = start, end; level == topLevel && at >= 23*day {
				data = testbed.Must(merge.Marshal())
			}
			label.Rollup.Taps, label.Rollup.Reports = uint64(taps), uint64(taps)*label.Rollup.Epochs
			send(label, data)
		}
	}
}

// BenchmarkHistory times a query of a week's merged samples after a start, with nothing in the store's or the server's caches.
// The memory is the peak of the whole process, the embedded server included.
func BenchmarkHistory(b *testing.B) {
	for _, taps := range []int{10, 1000} {
		b.Run(fmt.Sprint("agents=", taps), func(b *testing.B) {
			s := newBench(b, 16384)
			s.measure.Rate = 100
			s.fillHistory(taps)
			testbed.Must(s.ready(b.Context()))
			for b.Loop() {
				b.StopTimer()
				s.restart(debug.FreeOSMemory)
				testbed.Check(os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)) // the peak starts anew
				b.StartTimer()
				ask[query.Hosts](b, s.Store, "spreaders", between(23*day, 30*day))
			}
			b.ReportMetric(ofProcess("status", "VmHWM")/1000, "peak-MB")
		})
	}
}

// BenchmarkStart counts every byte that the process reads, in a store of full-size Reports and their rollups.
func BenchmarkStart(b *testing.B) {
	s := newBench(b, 16384)
	s.measure.Rate = 100
	reports := s.reports(1, 10, 2_000_000)
	for at := time.Duration(0); at < 30*time.Minute; at += epoch {
		for _, r := range reports {
			s.put(r, midnight.Add(at))
		}
	}
	s.after(time.Minute)
	size, before := float64(testbed.Must(s.Stats(b.Context())).Bytes), 0.0
	for b.Loop() {
		s.restart(func() { before = ofProcess("io", "rchar") })
	}
	b.ReportMetric(100*(ofProcess("io", "rchar")-before)/size, "%-read")
	b.ReportMetric(size/1e6, "store-MB")
}
