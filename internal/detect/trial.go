package detect

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"hash/fnv"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Stored spans last from a second to hours. A trial shows each to its detector as one slice, at the span's
// own rates, and then puts the real times back.
const (
	trialSlice = 10 * time.Second
	// trialOrigin is the time of the first slice, in Unix nanoseconds.
	trialOrigin = int64(24 * time.Hour)
	// maxTried bounds the findings of a trial.
	maxTried = 20_000
)

var ofSpans = Timing{slice: trialSlice, grain: trialSlice, windows: []int64{1, 2, 4}, check: trialSlice}

// Trial is what rules find in stored records.
type Trial struct {
	Events     []Event // the latest first
	Overflowed bool
}

// Within says where the traffic is that the rules count.
func (rules *Rules) Within() (prefixes []netip.Prefix, ends record.End) {
	for _, r := range rules.list {
		if r.outbound {
			ends |= record.Src
		} else {
			ends |= record.Dst
		}
	}
	return rules.Prefixes(), ends
}

// CheckKey refuses rules that ask for what the agents' --key has left out of their flows.
func (rules *Rules) CheckKey(key packet.KeyKind) error {
	for _, r := range rules.list {
		filter := r.filter
		if r.outbound {
			filter.Src = r.prefixes
		} else {
			filter.Dst = r.prefixes
		}
		err := filter.CheckKey(key)
		if err != nil {
			return err
		}
	}
	return nil
}

// Try applies the rules to stored records. The name is Network, or else a protocol of devices, which are judged apart.
func (rules *Rules) Try(ctx context.Context, set *record.Set, name string) (Trial, error) {
	t := trial{rules: rules, ofDevices: name != Network, findings: map[string]Event{}}
	// Events are joined afterwards, in real time.
	t.detector = NewDetector(&Rules{list: rules.list, hold: time.Second}, Options{Timing: ofSpans, Name: name, Replay: true, Found: t.found})
	wanted := func(_ *record.Routes, r *record.Record) bool { return r.Packets.Value > 0 && rules.mayCount(&r.Key) }
	err := set.EachSpan(wanted, func(span *record.Span, routes *record.Routes, records []record.Record) {
		if ctx.Err() == nil {
			t.add(span, routes, records)
		}
	})
	t.detector.Finish()
	return Trial{Events: t.events(), Overflowed: t.full || t.detector.Overflows.Load() > 0}, cmp.Or(err, ctx.Err())
}

type trial struct {
	rules     *Rules
	detector  *Detector
	ofDevices bool
	slices    []traffic.Period // the real time of each
	findings  map[string]Event
	full      bool
}

func (t *trial) found(f Finding) {
	_, known := t.findings[f.ID]
	if known || len(t.findings) < maxTried {
		t.findings[f.ID] = f.Event
	} else {
		t.full = true
	}
}

// nextSlice returns its start on the detector's clock.
func (t *trial) nextSlice(period traffic.Period) int64 {
	t.slices = append(t.slices, period)
	return trialOrigin + int64(len(t.slices)-1)*int64(trialSlice)
}

func (t *trial) add(span *record.Span, routes *record.Routes, records []record.Record) {
	// A time without spans becomes empty slices, so that no event reaches across it.
	const emptySlices = 3
	if len(t.slices) > 0 && t.slices[len(t.slices)-1].Until < span.Start {
		gap := traffic.Period{From: t.slices[len(t.slices)-1].Until, Until: span.Start}
		for range emptySlices {
			t.detector.Advance(t.nextSlice(gap) + int64(trialSlice) - 1)
		}
	}
	at := t.nextSlice(traffic.PeriodOf(span))
	t.detector.Advance(at)
	digest := &report.Digest{Taps: routes.Taps, Routes: routes.Hops}
	taps := make([][]string, len(routes.Hops))
	for i, hops := range routes.Hops {
		for _, hop := range hops {
			taps[i] = append(taps[i], routes.Taps[hop.Tap])
		}
	}
	scale := trialSlice.Seconds() / max(span.Seconds(), 1)
	for i := range records {
		s := sample{Record: scaledRecord(&records[i], scale), at: at, taps: taps[records[i].Route]}
		if t.ofDevices && len(s.taps) > 0 {
			device, _, _ := strings.Cut(s.taps[0], " ")
			s.lane = crc32.ChecksumIEEE([]byte(device))
		}
		t.detector.addAsOf(&s, digest, span.Start)
	}
	t.detector.Advance(at + int64(trialSlice) - 1)
}

func scaledRecord(r *record.Record, scale float64) report.Record {
	packets := float32(r.Packets.Value)
	return report.Record{
		Key: r.Key, Flags: r.Flags, HasFlags: r.HasFlags, Fragment: r.Fragment, Length: r.Length, Route: r.Route,
		Packets: float32(r.Packets.Value * scale), Bytes: float32(r.Bytes.Value * scale),
		Variance: min(1, (r.Packets.Variance+r.Packets.Thinning)/(packets*packets)), Below: r.Packets.Below / packets, Above: r.Packets.Above / packets,
	}
}

// periodOf is the real time of a moment on the detector's clock.
func (t *trial) periodOf(at time.Time) traffic.Period {
	slice := int((at.UnixNano() - trialOrigin) / int64(trialSlice))
	return t.slices[max(0, min(slice, len(t.slices)-1))]
}

// events joins the findings about one victim that are no further apart than the hold.
func (t *trial) events() (events []Event) {
	found := slices.SortedFunc(maps.Values(t.findings), func(a, b Event) int { return cmp.Or(a.Start.Compare(b.Start), cmp.Compare(a.ID, b.ID)) })
	latest := map[[2]string]int{}
	for _, e := range found {
		e.Start = moment(t.periodOf(e.Start).From)
		e.Peak = moment(t.periodOf(e.Peak).From)
		e.Last = moment(t.periodOf(e.Last.Add(-time.Second)).Until)
		e.End = e.Last
		e.State = Ended
		e.Interrupted = false
		e.Arriving = nil
		id := fnv.New64a()
		fmt.Fprint(id, e.Victim, e.Direction, e.Start)
		e.ID = fmt.Sprintf("%016x", id.Sum64())

		about := [2]string{e.Victim, e.Direction}
		i, known := latest[about]
		if known && e.Start.Sub(events[i].Last) <= t.rules.hold {
			events[i] = joinTried(events[i], e)
			continue
		}
		latest[about] = len(events)
		events = append(events, e)
	}
	slices.Reverse(events)
	return events
}

// joinTried has the description of the larger.
func joinTried(earlier, later Event) Event {
	joined := earlier
	if later.PacketsPerSecond.Low > earlier.PacketsPerSecond.Low {
		joined = later
	}
	joined.ID = earlier.ID
	joined.Start = earlier.Start
	joined.Last = slices.MaxFunc([]time.Time{earlier.Last, later.Last}, time.Time.Compare)
	joined.End = joined.Last
	return joined
}
