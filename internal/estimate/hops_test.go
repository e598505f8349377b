package estimate_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// count gives the packets for which something holds.
func (o outcome) count(holds func(*sent) bool) (packets float64) {
	for i := range o.sent {
		if holds(&o.sent[i]) {
			packets += float64(o.sent[i].segments)
		}
	}
	return packets
}

func not(holds func(*sent) bool) func(*sent) bool { return func(p *sent) bool { return !holds(p) } }

func both(a, b func(*sent) bool) func(*sent) bool {
	return func(p *sent) bool { return a(p) && b(p) }
}

func between(from, to time.Duration) func(*sent) bool {
	return func(p *sent) bool { return from <= p.at && p.at < to }
}

func inBursts(p *sent) bool { return p.at%(2*time.Second) > 1800*time.Millisecond }

// live makes recordings into live taps, which do not end with their last frame.
func (o outcome) live() outcome {
	for _, r := range slices.Concat(o.reports...) {
		tap := &r.Taps[0]
		tap.First, tap.Last, tap.Since, tap.Until = 0, 0, r.Start.UnixMicro(), r.End.UnixMicro()
	}
	return o
}

func width(e interval.Estimate) float64 { return e.High - e.Low }

func pathOf(t *testing.T, answer paths.Paths, taps string) paths.Path {
	t.Helper()
	i := slices.IndexFunc(answer.Paths, func(p paths.Path) bool { return strings.Join(p.Taps, " ") == taps })
	if i < 0 {
		t.Fatalf("no path %s in %+v", taps, answer.Paths)
	}
	return answer.Paths[i]
}

func TestAQuietHopIsAsSharpAmongOthersAsAlone(t *testing.T) {
	t.Parallel()
	quiet := func(p *sent) bool { return p.key.DstPort == 5004 }
	arrives := both(quiet, surviving(0.04))
	sights := []sight{
		{hop: 1, passes: quiet}, {hop: 3, passes: arrives},
		{passes: not(quiet)},
		{},
		{hop: 2},
		{hop: 4, passes: func(p *sent) bool { return !quiet(p) || arrives(p) }},
	}
	for i := range uint64(198) {
		sights = append(sights, sight{hop: byte(i % 2), passes: both(byFlow(99, i/2), not(quiet))})
	}
	o := chain(1024, map[string]int{"equal flows": 3000, "swarm": 100_000}, sights...).run(1).live()
	r := allTraffic
	beside := func(others ...int) paths.Paths {
		some := outcome{reports: slices.Clone(o.reports[:2])}
		for _, i := range others {
			some.reports = append(some.reports, o.reports[i])
		}
		return testbed.Must(paths.Trace(*some.traced(0, 2, r), r, paths.Options{}))
	}
	var crowd []int
	for i := range 198 {
		crowd = append(crowd, 6+i)
	}
	alone, lost := beside(), o.count(both(quiet, not(arrives)))
	sharpest := hopOf(t, alone, 1, 2)
	for name, others := range map[string][]int{"an unrelated tap": {2}, "a tap before": {3}, "a tap between": {4}, "a tap after": {5}, "198 taps": crowd} {
		answer := beside(others...)
		hop := hopOf(t, answer, 1, 2)
		t.Logf("beside %s, %v lost are %+v, and alone %+v", name, lost, hop.Lost, sharpest.Lost)
		if !holds(hop.Lost, lost) || hop.Lost.Low == 0 || width(hop.Lost) > 2*width(sharpest.Lost) || width(hop.Loss) > 2*width(sharpest.Loss) {
			t.Errorf("beside %s: %+v", name, hop)
		}
		if (len(hop.Via) > 0) != (name == "a tap between") {
			t.Errorf("beside %s it goes via %q", name, hop.Via)
		}
		if name == "an unrelated tap" || name == "198 taps" {
			own, size := pathOf(t, alone, "tap1 tap2").Packets, pathOf(t, answer, "tap1 tap2").Packets
			if !holds(size, o.count(arrives)) || width(size) > 2*width(own) {
				t.Errorf("beside %s its path has %+v, and alone %+v", name, size, own)
			}
		}
	}
	// The busy tap cannot tell of most of the quiet taps' samples, and those must not count as failing the filter.
	r.Filter.Expression = &traffic.Expression{Test: traffic.PassesTap, Text: "tap4"}
	if packets := hopOf(t, beside(3), 1, 2).Packets; !holds(packets, 3000) {
		t.Errorf("the 3000 packets that passed the busy tap are %+v", packets)
	}
}

func TestADeficitThatNoSampleShowsIsNotSureLoss(t *testing.T) {
	t.Parallel()
	o := chain(2048, map[string]int{"equal flows": 6000}, sight{}, sight{hop: 1}).run(1).live()
	r := o.reports[0][1]
	for hash, flow := range r.Flows.All() {
		seen := r.FlowSightings(hash, nil)[0]
		seen.Packets++
		flow.Packets++
		flow.Sightings++
		r.SetFlowSightings(hash, seen)
	}
	if lost := hopOf(t, o.paths(0, 2, paths.Options{}), 1, 2).Lost; lost.Low > 0 || lost.High < 25 {
		t.Errorf("with each of 50 flows counted one short: %+v", lost)
	}
}

func TestOutagesHoldTheirTruth(t *testing.T) {
	t.Parallel()
	const second = time.Second
	for _, c := range []struct {
		name      string
		drops     func(*sent) bool
		recording bool // the far tap's ends with its last frame
		sure      bool // it cannot be a way with no tap
	}{
		{"a black hole that ends", between(8*second, 11*second), false, true},
		{"bursts", inBursts, false, true},
		{"most of the time", between(2*second, 17*second), false, true},
		{"one flow's black hole that ends", both(between(8*second, 16*second), byFlow(5, 0)), false, true},
		{"a black hole that lasts", between(16*second, time.Hour), false, false},
		{"a black hole that ends a recording", between(16*second, time.Hour), true, false},
		{"one flow's black hole that lasts", both(between(12*second, time.Hour), byFlow(5, 0)), false, false},
		{"a black hole from the start", between(0, 4*second), false, false},
	} {
		var held, intervals float64
		for _, slots := range []int{1024, 16384} {
			w := chain(slots, map[string]int{"equal flows": 3000}, sight{}, sight{hop: 1, passes: not(c.drops)})
			for seed := range uint64(4) {
				o := w.run(seed)
				if !c.recording {
					o.live()
				}
				answer := o.paths(0, 2, paths.Options{})
				hop, flow := hopOf(t, answer, 1, 2), answer.Flows[0]
				ofFlow := func(p *sent) bool { return p.key.SrcPort == flow.SrcPort }
				r := allTraffic
				r.Filter = filterFor(o.sent[slices.IndexFunc(o.sent, func(p sent) bool { return ofFlow(&p) })].key).Filter
				filtered := hopOf(t, testbed.Must(paths.Trace(*o.traced(0, 2, r), r, paths.Options{})), 1, 2)
				all, own := o.count(c.drops), o.count(both(c.drops, ofFlow))
				for i, lost := range []interval.Estimate{hop.Lost, flow.Lost, filtered.Lost} {
					truth := []float64{all, own, own}[i]
					intervals++
					if holds(lost, truth) {
						held++
					}
					if flow.Lost.Value > filtered.Lost.Value || c.sure && (lost.Low == 0 || !near(lost.Value, truth, 0.25)) || lost.High > 2*truth {
						t.Errorf("%s, %d slots, seed %d: %v lost are %+v", c.name, slots, seed, truth, lost)
					}
				}
			}
		}
		if held < 0.85*intervals {
			t.Errorf("%s: %v of %v intervals hold", c.name, held, intervals)
		}
	}
}

func TestAnOutageLosesFlowsThatNeverPass(t *testing.T) {
	t.Parallel()
	local, drops := byFlow(3, 0), between(8*time.Second, 12*time.Second)
	o := chain(4096, map[string]int{"equal flows": 3000, "short flows": 20_000}, sight{}, sight{hop: 1, passes: both(not(local), not(drops))}).run(1).live()
	lost, truth := hopOf(t, o.paths(0, 2, paths.Options{}), 1, 2).Lost, o.count(both(drops, not(local)))
	if !holds(lost, truth) || !near(lost.Value, truth, 0.15) {
		t.Errorf("%v lost are %+v", truth, lost)
	}
}

func TestLossIsToldFromBalancingOnOneHop(t *testing.T) {
	t.Parallel()
	untapped, drops := both(byFlow(10, 0), byPacket(0)), not(surviving(0.02))
	w := chain(2048, map[string]int{"equal flows": 40_000}, sight{}, sight{hop: 1, passes: both(not(untapped), not(drops))})
	for seed := range uint64(3) {
		o := w.run(seed)
		answer, truth := o.paths(0, 2, paths.Options{}), o.count(both(not(untapped), drops))
		if lost := hopOf(t, answer, 1, 2).Lost; lost.Low == 0 || !holds(lost, truth) || !near(lost.Value, truth, 0.4) {
			t.Errorf("%v lost are %+v", truth, lost)
		}
		for _, p := range o.sent {
			if p.key.SrcPort == answer.Flows[0].SrcPort && untapped(&p) {
				t.Fatalf("a balanced flow loses %+v", answer.Flows[0].Lost)
			}
		}
	}
}

func TestLossIntervalsAreAsWideAsChanceRequires(t *testing.T) {
	t.Parallel()
	const seeds = 30
	s := score{}
	for name, c := range map[string]struct {
		kinds map[string]int
		drops func(*sent) bool
	}{
		"2% of mixed flows":  {mixed(12_000), not(surviving(0.02))},
		"10% of mixed flows": {mixed(12_000), not(surviving(0.1))},
		"10% of equal flows": {map[string]int{"equal flows": 24_000}, not(surviving(0.1))},
		"bursts":             {map[string]int{"calls": 12_000}, both(inBursts, between(0, 19*time.Second))},
	} {
		w := chain(1024, c.kinds, sight{}, sight{hop: 1, passes: not(c.drops)})
		for seed := range uint64(seeds) {
			o := w.run(seed).live()
			hop, lost := hopOf(t, o.paths(0, 2, paths.Options{}), 1, 2), o.count(c.drops)
			s.check("packets lost in "+name, hop.Lost, lost)
			s.check("loss in "+name, hop.Loss, lost/float64(len(o.sent)))
		}
	}
	s.judge(t, byChanceAlone(seeds))
}

func checkSum(t *testing.T, name string, answer paths.Paths, total interval.Basis) {
	t.Helper()
	var packets, bytes float64
	for _, p := range answer.Paths {
		packets += p.Packets.Value
		bytes += p.Bytes.Value
	}
	if rounding := float64(len(answer.Paths)); math.Abs(packets-total.Packets.Value) > rounding || math.Abs(bytes-total.Bytes.Value) > rounding {
		t.Errorf("%s: the paths have %v packets and %v bytes of %+v", name, packets, bytes, total)
	}
}

func TestPathsAddUpToTheTotal(t *testing.T) {
	t.Parallel()
	kinds := map[string]int{"heavy tails": 5000, "bulk": 10_000, "equal flows": 3000, "hellos": 1500, "flood": 10_000}
	for _, layout := range sortedKeys(layouts) {
		o := newWorld(layout, 100, 512, kinds).run(1)
		for name, filter := range map[string]traffic.Filter{
			"all":            {},
			"a flood":        {DstPort: traffic.Numbers{{53, 53}}},
			"one small flow": filterFor(o.sent[len(o.sent)/2].key).Filter,
			"short packets":  {Expression: &traffic.Expression{Test: traffic.HasLength, High: 100}},
		} {
			r := allTraffic
			r.Filter = filter
			now := o.traced(0, 2, r)
			checkSum(t, fmt.Sprint(layout, ", ", name), testbed.Must(paths.Trace(*now, r, paths.Options{})), now.Total)
		}
	}
}

func TestAFloodOfOnePacketKeepsToItsPath(t *testing.T) {
	t.Parallel()
	flood := func(p *sent) bool { return p.key.DstPort == 53 }
	o := chain(512, map[string]int{"heavy tails": 20_000, "flood": 40_000},
		sight{hop: 1}, sight{passes: func(p *sent) bool { return flood(p) || p.flow%8 == 0 }}).run(1)
	answer := o.paths(0, 2, paths.Options{})
	truth := o.count(func(p *sent) bool { return flood(p) || p.flow%8 == 0 })
	if path, hop := pathOf(t, answer, "tap2 tap1"), hopOf(t, answer, 2, 1); !near(path.Packets.Value, truth, 0.05) || !near(hop.Packets.Value, truth, 0.05) {
		t.Errorf("%v packets are %+v on the path, and %+v on the hop", truth, path.Packets, hop.Packets)
	}
}

func TestTrafficWithNoSampleHasAnUnknownPath(t *testing.T) {
	t.Parallel()
	r := allTraffic
	r.Filter.DstPort = traffic.Numbers{{9, 9}}
	now := chain(512, mixed(4000), sight{}, sight{hop: 1}).run(1).traced(0, 2, r)
	now.Total.Packets, now.Total.Bytes = interval.Estimate{Value: 100, Low: 20, High: 500}, interval.Exactly(6400)
	answer := testbed.Must(paths.Trace(*now, r, paths.Options{}))
	if len(answer.Paths) != 1 || len(answer.Paths[0].Taps) > 0 || answer.Paths[0].Packets != now.Total.Packets {
		t.Errorf("%+v", answer.Paths)
	}
}

func TestPathIntervalsAreAsWideAsChanceRequires(t *testing.T) {
	t.Parallel()
	const seeds = 40
	quiet, left := byFlow(10, 0), byFlow(3, 0)
	w := chain(512, map[string]int{"short flows": 20_000},
		sight{passes: not(quiet)}, sight{hop: 1, passes: both(not(quiet), left)}, sight{passes: quiet}, sight{hop: 1, passes: both(quiet, left)})
	s := score{}
	for seed := range uint64(seeds) {
		o := w.run(seed)
		answer := o.paths(0, 2, paths.Options{})
		for taps, takes := range map[string]func(*sent) bool{"tap1 tap2": both(not(quiet), left), "tap3": both(quiet, not(left))} {
			path, bytes := pathOf(t, answer, taps), 0.0
			for _, p := range o.sent {
				if takes(&p) {
					bytes += float64(headerLength(&p.key) + p.payload)
				}
			}
			s.check("packets of "+taps, path.Packets, o.count(takes))
			s.check("bytes of "+taps, path.Bytes, bytes)
		}
	}
	s.judge(t, byChanceAlone(seeds))
}

func TestTooManyTapsShareOneSampleAndSaySo(t *testing.T) {
	t.Parallel()
	const slots, taps = 1 << 14, 34 // two more than a quick answer reads
	var sights []sight
	for i := range uint64(taps) {
		sights = append(sights, sight{hop: byte(i % 2), passes: byFlow(taps/2, i/2)})
	}
	now := chain(64, map[string]int{"swarm": 2000}, sights...).run(1).traced(0, 2, allTraffic)
	now.View.Surveyed.Slots = slots
	for named, options := range map[int]paths.Options{taps: {}, 0: {Quick: true}, 2: {Quick: true, HopFrom: "tap1", HopTo: "tap2"}} {
		read := 0
		now.EachTap = func(taps []report.TapID, _ func(*report.Report)) error {
			read = len(taps)
			return nil
		}
		answer := testbed.Must(paths.Trace(*now, allTraffic, options))
		if noted := strings.Contains(strings.Join(answer.Notes, ""), "too many taps"); read != named || noted != (named == 0) {
			t.Errorf("%+v reads %d taps, with the notes %q", options, read, answer.Notes)
		}
	}
}
