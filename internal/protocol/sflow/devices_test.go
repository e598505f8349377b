package sflow

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// sink takes datagrams by a clock of its own, and merges the Reports.
type sink struct {
	*Devices
	now time.Time
	all *report.Report
}

func newSink() *sink {
	return &sink{NewDevices(true, new(intake.Stats), slog.New(slog.DiscardHandler)), time.Unix(1_800_000_000, 0), report.New(intake.Profile)}
}

func (s *sink) take(datagrams ...[]byte) *sink {
	for _, d := range datagrams {
		s.now = s.now.Add(time.Millisecond)
		s.Take(d, netip.MustParseAddrPort("192.0.2.9:1"), s.now)
	}
	return s
}

func (s *sink) flush() (tap report.Tap) {
	var ledger intake.Ledger
	s.Cut(s.now)(&ledger)
	for _, page := range ledger.Pages() {
		for _, part := range page.Reports("sflow") {
			testbed.Check(s.all.Append(testbed.Must(report.Unmarshal(testbed.Must(part.Marshal())))))
		}
	}
	return append(s.all.Taps, tap)[0]
}

type numbers struct{ sequence, source, pool, drops, input, output uint32 }

func numbered(sequence, uptime uint32, samples ...[]byte) []byte {
	return slices.Concat(words(5, 1, 0xC0000201, 0, sequence, uptime, uint32(len(samples))), slices.Concat(samples...))
}

func (n numbers) sample() []byte {
	return wrapped(1, words(n.sequence, n.source, 100, n.pool, n.drops, n.input, n.output, 1), header([]byte(plain)))
}

// stream has one sample at 1 in 100 in each datagram.
func streamOf(count int, at func(i uint32) numbers) (datagrams [][]byte) {
	for i := range uint32(count) {
		datagrams = append(datagrams, numbered(i+1, i, at(i+1).sample()))
	}
	return datagrams
}

func honest(i uint32) numbers { return numbers{i, 1, 100 * i, 0, 1, 2} }

func TestLossesAreMadeUpForOnlyWhereTwoCountsAgree(t *testing.T) {
	for name, c := range map[string]struct {
		at                        func(i uint32) numbers
		frames, madeUp, suspected uint64
	}{
		"none":                       {honest, 100_000, 0, 0},
		"drops, and the pool agrees": {func(i uint32) numbers { return numbers{i, 1, 400 * i, 3 * i, 1, 2} }, 400_000, 300_000, 0},
		"drops of another kind":      {func(i uint32) numbers { return numbers{i, 1, 100 * i, i, 1, 2} }, 100_000, 0, 100_000},
		"only the pool":              {func(i uint32) numbers { return numbers{i, 1, 300 * i, 0, 1, 2} }, 100_000, 0, 199_800},
		"no pool and no numbers":     {func(uint32) numbers { return numbers{0, 1, 0, 0, 1, 2} }, 100_000, 0, 0},
		"one count for four ports":   {func(i uint32) numbers { return numbers{i, 1 + i%4, 100 * i, 0, 1 + i%4, 9} }, 100_000, 0, 0},
		"in and out":                 {func(i uint32) numbers { return numbers{(i + 1) / 2, 1 + i%2, 50 * i, 0, 1, 2} }, 50_000, 0, 0},
		"out alone":                  {func(i uint32) numbers { return numbers{i, 2, 100 * i, 0, 1, 2} }, 100_000, 0, 0},
		"in, and out from elsewhere": {func(i uint32) numbers { return numbers{i, 1, 100 * i, 0, 1 + i%2, 2 - i%2} }, 100_000, 0, 0},
	} {
		tap := newSink().take(streamOf(1000, c.at)...).flush()
		if tap.Frames != c.frames || tap.Findings.MadeUp != c.madeUp || tap.Findings.Suspected != c.suspected {
			t.Errorf("%s: %d frames, and %+v", name, tap.Frames, tap.Findings)
		}
	}
}

func TestTheTotalSurvivesLossRepeatsAndReorderingAcrossFlushes(t *testing.T) {
	for seed := range uint64(50) {
		random, s, sent := rand.New(rand.NewPCG(seed, 16)), newSink(), streamOf(2000, honest)
		loss := float64(seed%5) / 10
		for i := 1; i+5 < len(sent)-1; i += 1 + random.IntN(20) {
			j := i + random.IntN(5)
			sent[i], sent[j] = sent[j], sent[i]
		}
		for i, d := range sent {
			if i == 0 || i >= len(sent)-2 || random.Float64() >= loss {
				s.take(slices.Repeat([][]byte{d}, 1+random.IntN(3)/2)...)
			}
			if random.IntN(200) == 0 {
				s.flush()
			}
		}
		if tap := s.flush(); tap.Frames < 197_000 || tap.Frames > 203_000 {
			t.Errorf("seed %d with %v lost: %d frames of 200,000", seed, loss, tap.Frames)
		}
	}
}

func TestARestartIsNoLoss(t *testing.T) {
	s := newSink().take(streamOf(30, honest)...)
	s.now = s.now.Add(time.Minute)
	s.take(streamOf(30, honest)...).take(numbered(900_000, 31, honest(7_000_000).sample()))
	if tap := s.flush(); tap.Frames != 6100 || s.stats.Gaps.Load()+s.stats.Repeats.Load() != 0 {
		t.Errorf("%d frames, %d lost and %d repeated", tap.Frames, s.stats.Gaps.Load(), s.stats.Repeats.Load())
	}
}

func TestCountersGiveDifferencesAcrossAWrapButNotAReset(t *testing.T) {
	const none = ^uint32(0)
	counters := func(sequence, uptime, octets, packets uint32) []byte {
		return numbered(sequence, uptime, wrapped(2, words(sequence, 7, 1), wrapped(1, words(7, 6, 0, 1e9, 1, 3, 0, octets, packets, none, none, none, 0, 0, 0, 2*octets, 5, 0, 0, 0, 0, 0))))
	}
	tap := newSink().take(counters(8, 20_000, 5000, none-10), counters(9, 40_000, 9000, 9), counters(1, 1000, 10, 1), counters(2, 2000, 110, 2)).flush()
	want := report.Interface{Index: 7, Speed: 1e9, Millis: 21_000, In: report.Carried{Bytes: 4100, Packets: 21, Lacks: 4}, Out: report.Carried{Bytes: 8200}}
	if !slices.Equal(tap.Interfaces, []report.Interface{want}) {
		t.Errorf("got %+v", tap.Interfaces)
	}
}

func FuzzDecode(f *testing.F) {
	for _, c := range fieldCases() {
		f.Add(c.datagram, numbered(3, 9, honest(5).sample()))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		if d, err := NewDecoder(true).Decode(first); err == nil && len(d.Flows)*40 > len(first) {
			t.Errorf("%d flows from %d bytes", len(d.Flows), len(first))
		}
		s := newSink().take(first, second)
		s.flush() // each Report must encode and decode
		s.take(second, first).flush()
	})
}
