package estimate

import (
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// TapName is how answers and filters name a tap: by its agent, and by its input too where an agent has several.
func TapName(taps []report.Tap, i int) string {
	if tap := &taps[i]; i > 0 && taps[i-1].Agent == tap.Agent || i+1 < len(taps) && taps[i+1].Agent == tap.Agent {
		return tap.Agent + " " + tap.Input
	}
	return taps[i].Agent
}

// digest turns the packet sample into weighted records, with each packet once.
func (s *survey) digest() *report.Digest {
	d := &report.Digest{Start: s.start, End: s.end, Key: s.key, Records: make([]report.Record, 0, len(s.samples))}
	chance, router := s.packetScale.Chance, report.Router{Digest: d}
	d.Unit = (1 - chance) / chance
	var sampled, apart [2]float64 // packets and bytes
	var flows []report.Record
	for i := range s.files {
		e, file := &s.flows[i], &s.files[i]
		// The packet sample has all of a repeated packet or none, so the tallies or the counters size its flow.
		if e.repeats && s.untallied == 0 && (e.count.held || e.seen.samples > 0) && !e.vanished {
			flows = append(flows, s.flowRecords(i, &router)...)
			continue
		}
		for _, at := range file.samples {
			if record, ok := s.recordOf(&s.samples[at], e, &router); ok {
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
func (s *survey) recordOf(taken *sample, e *evidence, router *report.Router) (report.Record, bool) {
	hit, chance := s.hitOf(taken), s.packetScale.Chance
	if hit.count == 0 {
		return report.Record{}, false
	}
	size := size{packets: interval.Figure{Value: hit.count / chance}, bytes: interval.Figure{Value: hit.bytes / chance}}
	size.allow(hit.doubtShare())
	size.allow(e.doubt)
	s.unmerge(&size, merging{packets: hit.segments / chance, bytes: hit.headers / chance})
	if s.twiceShare > 0 || s.shifted {
		size.allow(sameFor(twice))
	}
	size.packets.Variance = size.packets.Value*size.packets.Value*(1-chance) + hit.countVariance/(chance*chance)
	record := s.describe(taken, router)
	record.Key, record.Length = e.key, uint32(hit.lengths.shortest)
	size.into(&record, 1)
	return record, true
}

func (s size) into(record *report.Record, share float64) {
	p, b := s.packets, s.bytes
	if p.Value <= 0 || b.Value <= 0 {
		return
	}
	variance := max(p.Variance/(p.Value*p.Value), b.Variance/(b.Value*b.Value))
	record.Packets, record.Bytes, record.Variance = float32(p.Value*share), float32(b.Value*share), float32(min(1, variance/share))
	record.Below, record.Above = float32(max(p.Below/p.Value, b.Below/b.Value)), float32(max(p.Above/p.Value, b.Above/b.Value))
}

func (s *survey) describe(taken *sample, router *report.Router) (record report.Record) {
	hops := make([]report.Hop, 0, len(taken.seen))
	record.Last = s.secondOf(math.MaxInt64)
	for i, seen := range taken.seen {
		hops = append(hops, report.Hop{Tap: router.Tap(TapName(s.tapList, seen.tap)), VLAN: seen.VLAN, DSCP: seen.DSCP, Described: seen.Described})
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
	return uint32(max(0, min((micros-v.start.UnixMicro())/1e6, int64((v.end.Sub(v.start)-1)/time.Second))))
}

// flowRecords describes as much of a flow as its samples show. Of the rest only its size and its taps are known.
func (s *survey) flowRecords(flow int, router *report.Router) (records []report.Record) {
	const nearlyAll = 0.95
	e, file := &s.flows[flow], &s.files[flow]
	whole := s.bestSize(e)
	if !e.count.held {
		whole = s.finish(e, size{packets: s.sampledPackets(e, false)}, e.seen)
	}
	shown, bytes := e.hits.count >= nearlyAll*whole.packets.Value, whole.bytes.Value
	for _, at := range file.samples {
		if hit := s.hitOf(&s.samples[at]); hit.count > 0 {
			record := s.describe(&s.samples[at], router)
			record.Key, record.Length = e.key, uint32(hit.lengths.shortest)
			if whole.into(&record, hit.count/e.hits.count); !shown {
				whole.into(&record, hit.count/whole.packets.Value)
				record.Bytes, bytes = float32(hit.bytes), bytes-hit.bytes
			} else if hit.bytes > 0 {
				record.Bytes = float32(whole.bytes.Value * hit.bytes / e.hits.bytes)
			}
			records = append(records, record)
		}
	}
	if shown {
		return records
	}
	var hops []report.Hop
	for _, w := range file.witnesses[:min(len(file.witnesses), maxPaired)] {
		hops = append(hops, report.Hop{Tap: router.Tap(TapName(s.tapList, slices.Index(s.pointOf, w.point)))})
	}
	record := report.Record{Key: e.key, Route: router.Route(hops...), Last: s.secondOf(math.MaxInt64)}
	if lengths := e.seen.lengths; lengths.shortest == lengths.longest {
		record.Length = uint32(lengths.shortest)
	}
	whole.into(&record, 1-e.hits.count/whole.packets.Value)
	record.Bytes = max(float32(bytes), record.Packets)
	return append(records, record)
}

// Digest is the view's traffic as weighted records. It may not be changed.
func (v *View) Digest() *report.Digest {
	d := *v.records()
	packets, bytes := v.Packets(), v.Bytes()
	d.Packets, d.Bytes = [3]float64{packets.Value, packets.Low, packets.High}, [3]float64{bytes.Value, bytes.Low, bytes.High}
	d.Since, d.Until = v.measured()
	d.Notes = v.notes
	if v.taps > 1 && slices.ContainsFunc(v.flows, func(e evidence) bool {
		return e.repeats && e.seen.samples >= thin && v.bestSize(&e).packets.Above > packets.Value/100
	}) {
		d.Notes = slices.Concat(d.Notes, []string{repeatNote})
	}
	return &d
}

// measured is from the first tap's beginning to the last one's end, in Unix microseconds.
func (v *View) measured() (since, until int64) {
	since = math.MaxInt64
	for i := range v.tapList {
		tap := &v.tapList[i]
		first, last := max(tap.Since, tap.First), max(tap.Until, tap.Last)
		if first == 0 || last == 0 {
			first, last = v.start.UnixMicro(), v.end.UnixMicro()
		}
		since, until = min(since, first), max(until, last)
	}
	if until <= since {
		return v.start.UnixMicro(), v.end.UnixMicro()
	}
	return since, until
}

// Seconds is the time that the view's rates are over: from when measuring began to when it ended, less
// any time without a Report.
func (v *View) Seconds() float64 {
	since, until := v.measured()
	return max(float64(until-since)/1e6-v.uncovered.Seconds(), float64(until-since)/1e12)
}

// Uncover says for how long no tap reported. It may be called only before the view is shared.
func (v *View) Uncover(gaps time.Duration) { v.uncovered = gaps }
