package reconcile

import (
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// digest turns the packet sample into weighted records, with each packet once.
func (s *Survey) digest() *report.Digest {
	d := &report.Digest{Start: s.From, End: s.To, Key: s.Key, Records: make([]report.Record, 0, len(s.Samples))}
	chance, router := s.PacketScale.Chance, report.Router{Digest: d}
	d.Unit = (1 - chance) / chance
	var sampled, apart [2]float64 // packets and bytes
	var flows []report.Record
	for i := range s.Files {
		e, file := &s.Evidence[i], &s.Files[i]
		// The packet sample has all of a repeated packet or none, so the tallies or the counters size its flow.
		if e.Repeats && s.untallied == 0 && (e.Count.Held || e.Seen.Samples > 0) && !e.Vanished {
			flows = append(flows, s.flowRecords(i, &router)...)
			continue
		}
		for _, at := range file.Samples {
			if record, ok := s.recordOf(&s.Samples[at], e, &router); ok {
				d.Records = append(d.Records, record)
				sampled = [2]float64{sampled[0] + float64(record.Packets), sampled[1] + float64(record.Bytes)}
			}
		}
	}
	for _, record := range flows {
		apart = [2]float64{apart[0] + float64(record.Packets), apart[1] + float64(record.Bytes)}
	}
	// The totals are known far better than the sample tells them.
	const farthest = 1.25
	fit := func(total interval.Estimate, i int) float32 {
		if factor := (total.Value - apart[i]) / sampled[i]; factor < farthest && factor > 1/farthest && apart[i] < sampled[i] {
			return float32(factor)
		}
		return 1
	}
	packets, bytes := fit(s.Packets(), 0), fit(s.Bytes(), 1)
	for i := range d.Records {
		d.Records[i].Packets, d.Records[i].Bytes = d.Records[i].Packets*packets, d.Records[i].Bytes*bytes
	}
	d.Records = append(d.Records, flows...)
	return d
}

// recordOf is a sample at its own weight. It reports false where others stand for it.
func (s *Survey) recordOf(taken *sample, e *evidence, router *report.Router) (report.Record, bool) {
	hit, chance := s.HitOf(taken), s.PacketScale.Chance
	if hit.Count == 0 {
		return report.Record{}, false
	}
	size := Size{Packets: interval.Figure{Value: hit.Count / chance}, Bytes: interval.Figure{Value: hit.bytes / chance}}
	size.allow(hit.doubtShare())
	size.allow(e.doubt)
	s.unmerge(&size, merging{packets: hit.segments / chance, bytes: hit.headers / chance})
	if s.TwiceShare > 0 || s.Shifted {
		size.allow(sameFor(twice))
	}
	size.Packets.Variance = size.Packets.Value*size.Packets.Value*(1-chance) + hit.countVariance/(chance*chance)
	record := s.Describe(taken, router)
	record.Key, record.Length = e.Key, uint32(hit.lengths.shortest)
	size.into(&record, 1)
	return record, true
}

func (s Size) into(record *report.Record, share float64) {
	p, b := s.Packets, s.Bytes
	if p.Value <= 0 || b.Value <= 0 {
		return
	}
	variance := max(p.Variance/(p.Value*p.Value), b.Variance/(b.Value*b.Value))
	record.Packets, record.Bytes, record.Variance = float32(p.Value*share), float32(b.Value*share), float32(min(1, variance/share))
	record.Below, record.Above = float32(max(p.Below/p.Value, b.Below/b.Value)), float32(max(p.Above/p.Value, b.Above/b.Value))
}

func (s *Survey) Describe(taken *sample, router *report.Router) (record report.Record) {
	hops := make([]report.Hop, 0, len(taken.Seen))
	record.Last = s.secondOf(math.MaxInt64)
	for i, seen := range taken.Seen {
		hops = append(hops, report.Hop{Tap: router.Tap(estimate.TapName(s.Taps, seen.tap)), VLAN: seen.VLAN, DSCP: seen.DSCP, Described: seen.Described})
		if i == 0 {
			record.First, record.Last = s.secondOf(seen.First), s.secondOf(seen.Last)
		}
		if seen.Described && !record.HasFlags {
			record.Flags, record.HasFlags, record.Fragment = seen.TCPFlags, true, seen.Traits&packet.Fragment != 0
		}
	}
	slices.SortFunc(hops, func(a, b report.Hop) int { return int(a.Tap) - int(b.Tap) })
	record.Route = router.Route(hops...)
	return record
}

func (v *View) secondOf(micros int64) uint32 {
	return uint32(max(0, min((micros-v.From.UnixMicro())/1e6, int64((v.To.Sub(v.From)-1)/time.Second))))
}

// flowRecords describes as much of a flow as its samples show. Of the rest only its size and its taps are known.
func (s *Survey) flowRecords(flow int, router *report.Router) (records []report.Record) {
	const nearlyAll = 0.95
	e, file := &s.Evidence[flow], &s.Files[flow]
	whole := s.bestSize(e)
	if !e.Count.Held {
		whole = s.finish(e, Size{Packets: s.sampledPackets(e, false)}, e.Seen)
	}
	shown, bytes := e.Hits.Count >= nearlyAll*whole.Packets.Value, whole.Bytes.Value
	for _, at := range file.Samples {
		if hit := s.HitOf(&s.Samples[at]); hit.Count > 0 {
			record := s.Describe(&s.Samples[at], router)
			record.Key, record.Length = e.Key, uint32(hit.lengths.shortest)
			if whole.into(&record, hit.Count/e.Hits.Count); !shown {
				whole.into(&record, hit.Count/whole.Packets.Value)
				record.Bytes, bytes = float32(hit.bytes), bytes-hit.bytes
			} else if hit.bytes > 0 {
				record.Bytes = float32(whole.Bytes.Value * hit.bytes / e.Hits.bytes)
			}
			records = append(records, record)
		}
	}
	if shown {
		return records
	}
	var hops []report.Hop
	for _, w := range file.Witnesses[:min(len(file.Witnesses), MaxPaired)] {
		hops = append(hops, report.Hop{Tap: router.Tap(estimate.TapName(s.Taps, slices.Index(s.PointOf, w.Point)))})
	}
	record := report.Record{Key: e.Key, Route: router.Route(hops...), Last: s.secondOf(math.MaxInt64)}
	if lengths := e.Seen.lengths; lengths.shortest == lengths.longest {
		record.Length = uint32(lengths.shortest)
	}
	whole.into(&record, 1-e.Hits.Count/whole.Packets.Value)
	record.Bytes = max(float32(bytes), record.Packets)
	return append(records, record)
}

// Digest is the view's traffic as weighted records. It may not be changed.
func (v *View) Digest() *report.Digest {
	d := *v.records()
	packets, bytes := v.Packets(), v.Bytes()
	d.Packets, d.Bytes = [3]float64{packets.Value, packets.Low, packets.High}, [3]float64{bytes.Value, bytes.Low, bytes.High}
	d.Since, d.Until = v.Measured()
	d.Notes = v.notes
	if v.PointCount > 1 && slices.ContainsFunc(v.Evidence, func(e evidence) bool {
		return e.Repeats && e.Seen.Samples >= estimate.Thin && v.bestSize(&e).Packets.Above > packets.Value/100
	}) {
		d.Notes = slices.Concat(d.Notes, []string{repeatNote})
	}
	return &d
}

// Measured is from the first tap's beginning to the last one's end, in Unix microseconds.
func (v *View) Measured() (since, until int64) {
	since = math.MaxInt64
	for i := range v.Taps {
		tap := &v.Taps[i]
		first, last := max(tap.Since, tap.First), max(tap.Until, tap.Last)
		if first == 0 || last == 0 {
			first, last = v.From.UnixMicro(), v.To.UnixMicro()
		}
		since, until = min(since, first), max(until, last)
	}
	if until <= since {
		return v.From.UnixMicro(), v.To.UnixMicro()
	}
	return since, until
}

// Seconds is the time that the view's rates are over: from when measuring began to when it ended, less
// any time without a Report.
func (v *View) Seconds() float64 {
	since, until := v.Measured()
	return max(float64(until-since)/1e6-v.uncovered.Seconds(), float64(until-since)/1e12)
}

// Uncover says for how long no tap reported. It may be called only before the view is shared.
func (v *View) Uncover(gaps time.Duration) { v.uncovered = gaps }
