package estimate_test

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var pathSeeds = flag.Uint64("path-seeds", 100, "lossless networks to try")

// luck is the same for a packet at every tap, and uniform from 0 to 1.
func luck(p *sent, salt uint64) float64 {
	return float64(rng.Mix(uint64(p.at)^p.flow+salt)>>11) / (1 << 53)
}

func surviving(loss float64) func(*sent) bool {
	return func(p *sent) bool { return luck(p, 1) >= loss }
}

// traced is the epochs from first up to end, with each tap's own Report.
func (o outcome) traced(first, end int, r traffic.Selection) *paths.Range {
	view := o.view(first, end)
	return &paths.Range{View: view, Total: testbed.Must(ofMerge(view).Total(r)).Basis, EachTap: func(taps []report.TapID, visit func(*report.Report)) error {
		for _, tap := range o.reports {
			own := report.New(o.reports[0][0].Profile)
			for _, r := range tap[first:end] {
				if r != nil && slices.Contains(taps, r.Taps[0].ID()) {
					testbed.Check(own.Append(r))
				}
			}
			if len(own.Taps) > 0 {
				visit(own)
			}
		}
		return nil
	}}
}

var allTraffic = selection("flow", "packets", 5)

func (o outcome) paths(first, end int, options paths.Options) paths.Paths {
	return testbed.Must(paths.Trace(*o.traced(first, end, allTraffic), allTraffic, options))
}

func hopOf(t *testing.T, answer paths.Paths, from, to int) paths.Hop {
	t.Helper()
	i := slices.IndexFunc(answer.Hops, func(h paths.Hop) bool { return h.From == fmt.Sprint("tap", from) && h.To == fmt.Sprint("tap", to) })
	if i < 0 {
		t.Fatalf("no hop from %d to %d in %+v", from, to, answer.Hops)
	}
	return answer.Hops[i]
}

func checkLossless(t *testing.T, name string, answer paths.Paths) {
	t.Helper()
	for _, hop := range answer.Hops {
		if hop.Loss.Low > 0 || hop.Lost.Low > 0 || !hop.Stopped.IsZero() {
			t.Errorf("%s: %+v", name, hop)
		}
	}
	if len(answer.Loops) > 0 {
		t.Errorf("%s: %+v", name, answer.Loops)
	}
}

func mixed(packets int) map[string]int {
	return map[string]int{"heavy tails": packets / 2, "calls": packets / 4, "equal flows": packets / 8, "swarm": packets / 8}
}

func chain(slots int, kinds map[string]int, sights ...sight) *world {
	w := newWorld("a chain", 100, slots, kinds)
	w.sights = sights
	return w
}

func TestLossIsPlacedOnItsHopAndItsIntervalHolds(t *testing.T) {
	t.Parallel()
	for _, loss := range []float64{0.01, 0.1} {
		const seeds = 20
		w := chain(2048, mixed(60_000), sight{}, sight{hop: 1}, sight{hop: 2, passes: surviving(loss)}, sight{hop: 3, passes: surviving(loss)})
		held, sum := 0, 0.0
		for seed := range uint64(seeds) {
			answer := w.run(seed).paths(0, 2, paths.Options{})
			hop := hopOf(t, answer, 2, 3)
			if sum += hop.Loss.Value; holds(hop.Loss, loss) {
				held++
			}
			if hop.Loss.Low == 0 || answer.Flows[0].From != "tap2" || answer.Flows[0].Lost.Low == 0 || len(answer.Changes) > 0 {
				t.Errorf("%v of seed %d: %+v, %+v, %+v", loss, seed, hop.Loss, answer.Flows[0], answer.Changes)
			}
			answer.Hops = []paths.Hop{hopOf(t, answer, 1, 2), hopOf(t, answer, 3, 4)}
			checkLossless(t, "the other hops", answer)
		}
		if t.Logf("%v: %.4f on average, in %d of %d intervals", loss, sum/seeds, held, seeds); held < seeds-3 || !near(sum/seeds, loss, 0.1) {
			t.Fail()
		}
	}
}

func TestOnePacketInAThousandIsMissedWithinTenMinutes(t *testing.T) {
	t.Parallel()
	w := chain(16384, mixed(1_000_000), sight{}, sight{hop: 1, passes: surviving(0.001)})
	w.epochs = 60
	hop := hopOf(t, w.run(1).paths(0, w.epochs, paths.Options{}), 1, 2)
	if t.Logf("%+v", hop.Loss); hop.Loss.Low == 0 || !holds(hop.Loss, 0.001) {
		t.Fail()
	}
}

// A core that is balanced by flow and by packet, also over ways with no tap, with traffic that ends
// or begins in the middle, a route that changes, and clocks up to 80 ms apart.
func TestLosslessNetworksShowNoLoss(t *testing.T) {
	t.Parallel()
	var w world
	for seed := range *pathSeeds {
		source := rng.Source(seed)
		skew := func() time.Duration { return time.Duration(source.Below(80_000)) * time.Microsecond }
		change := time.Duration(source.Below(30_000)) * time.Millisecond
		way := func(p *sent) uint64 {
			switch kind := p.flow >> 8 % 10; {
			case kind == 0:
				return uint64(3 * luck(p, 2))
			case kind < 4 && p.at > change:
				return (p.flow + 1) % 3
			}
			return p.flow % 3
		}
		local, ending := byFlow(7, 0), byFlow(11, 0)
		meters := w.meters
		w = *chain(1024, mixed(40_000),
			sight{late: skew(), passes: func(p *sent) bool { return !local(p) }},
			sight{late: skew(), hop: 1, passes: func(p *sent) bool { return way(p) == 0 }},
			sight{late: skew(), hop: 1, passes: func(p *sent) bool { return way(p) == 1 }},
			sight{late: skew(), hop: 2, passes: func(p *sent) bool { return !ending(p) }})
		w.epochs, w.meters = 4, meters
		o := w.run(seed)
		answer := o.paths(1, 3, paths.Options{Before: o.traced(0, 1, allTraffic)})
		if checkLossless(t, fmt.Sprint("seed ", seed), answer); len(answer.Hops) < 5 {
			t.Errorf("seed %d has the hops %+v", seed, answer.Hops)
		}
	}
}

func TestWhatATapDoesIsNotLoss(t *testing.T) {
	t.Parallel()
	kinds := map[string]int{"heavy tails": 20_000, "bulk": 20_000, "equal flows": 10_000, "hellos": 3000, "QUIC": 3000, "flood": 2000}
	for _, layout := range sortedKeys(layouts) {
		w := newWorld(layout, 100, 2048, kinds)
		for seed := range uint64(3) {
			checkLossless(t, layout, w.run(seed).paths(0, 2, paths.Options{}))
		}
	}
	dropping := chain(2048, mixed(60_000), sight{}, sight{hop: 1, passes: surviving(0.03)})
	whole := chain(2048, mixed(60_000), sight{}, sight{hop: 1})
	whole.epochs = 5
	for seed := range uint64(5) {
		o := dropping.run(seed)
		for i, r := range o.reports[1][:2] {
			r.Taps[0].Dropped = o.reports[0][i].Taps[0].Frames - r.Taps[0].Frames
		}
		answer := o.paths(0, 2, paths.Options{})
		if checkLossless(t, "a tap that drops", answer); !strings.Contains(strings.Join(answer.Notes, ""), "missed packets itself") {
			t.Errorf("the notes are %q", answer.Notes)
		}
		o = whole.run(seed)
		o.reports[1][seed] = nil
		answer = o.paths(0, 5, paths.Options{Absent: map[string]float64{"tap2": 0.2}})
		if checkLossless(t, fmt.Sprint("missing Report ", seed), answer); len(answer.Changes) > 0 {
			t.Errorf("a missing Report gives %+v", answer.Changes)
		}
	}
}

func TestDelayWithAndWithoutAWrongClock(t *testing.T) {
	t.Parallel()
	answering := func(p *sent) bool { return p.key.SrcPort == 5060 }
	queue := func(p *sent) time.Duration {
		return 2*time.Millisecond + time.Duration(luck(p, 3)*float64(8*time.Millisecond))
	}
	for _, skew := range []time.Duration{0, 50 * time.Millisecond, -50 * time.Millisecond} {
		for _, routed := range []byte{0, 1} {
			w := chain(4096, map[string]int{"calls": 60_000},
				sight{late: max(0, -skew), hopOf: func(p *sent) byte { return map[bool]byte{true: routed}[answering(p)] },
					wait: func(p *sent) time.Duration { return map[bool]time.Duration{true: 2 * time.Millisecond}[answering(p)] }},
				sight{late: max(0, skew), hopOf: func(p *sent) byte { return map[bool]byte{false: routed}[answering(p)] },
					wait: func(p *sent) time.Duration { return map[bool]time.Duration{false: queue(p)}[answering(p)] }})
			answer := w.run(1).paths(0, 2, paths.Options{HopFrom: "tap1", HopTo: "tap2", Steps: 2})
			hop := hopOf(t, answer, 1, 2)
			if hop.Delay == nil || !near(hop.Delay.Median, 0.006, 0.05) || !near(hop.Delay.P99, 0.0099, 0.05) || !near(1+hop.ClockOffset, 1+skew.Seconds(), 0.0002) ||
				len(hop.Steps) != 2 || !near(hop.Steps[1].Delay.Median, 0.006, 0.1) {
				t.Errorf("with a clock %v off and %d routers: %+v, %+v", skew, routed, hop, hop.Delay)
			}
		}
	}
	// With nothing going back, a clock that is behind must not give a negative delay.
	for late, clocks := range map[time.Duration]string{0: paths.ClocksAssumed, 50 * time.Millisecond: paths.ClocksWrong} {
		hop := hopOf(t, chain(1024, mixed(10_000), sight{late: late}, sight{hop: 1, wait: queue}).run(1).paths(0, 2, paths.Options{}), 1, 2)
		if hop.Clocks != clocks || (hop.Delay == nil) != (late > 0) {
			t.Errorf("one way, with the first clock %v ahead: %+v", late, hop)
		}
	}
}

func TestARouteChangeAndABlackHole(t *testing.T) {
	t.Parallel()
	for _, at := range []time.Duration{10 * time.Second, 14 * time.Second} {
		early, late := func(p *sent) bool { return p.at < at }, func(p *sent) bool { return p.at >= at }
		ask := func(sights ...sight) paths.Paths {
			o := chain(2048, mixed(60_000), sights...).run(1)
			for _, r := range slices.Concat(o.reports...) { // a live tap, unlike a recording, does not end with its last frame
				tap := &r.Taps[0]
				tap.First, tap.Last, tap.Since, tap.Until = 0, 0, r.Start.UnixMicro(), r.End.UnixMicro()
			}
			return o.paths(1, 2, paths.Options{Before: o.traced(0, 1, allTraffic)})
		}
		soon := func(when time.Time) bool { return when.Sub(origin.Add(at)).Abs() < 200*time.Millisecond }
		moved := ask(sight{}, sight{hop: 1, passes: early}, sight{hop: 1, passes: late}, sight{hop: 2})
		if c := moved.Changes; len(c) != 1 || strings.Join(slices.Concat(c[0].From, c[0].To), "") != "tap1tap2tap4tap1tap3tap4" || !soon(c[0].At) {
			t.Errorf("a change at %v gives %+v", at, c)
		}
		checkLossless(t, "a route change", moved)
		hole := ask(sight{}, sight{hop: 1}, sight{hop: 2, passes: early})
		if hop := hopOf(t, hole, 2, 3); !soon(hop.Stopped) || hop.Vanished.Low == 0 || !hopOf(t, hole, 1, 2).Stopped.IsZero() {
			t.Errorf("a black hole at %v gives %+v", at, hole.Hops)
		}
	}
}

func TestTapsWithoutTimesGivePathsAndLoss(t *testing.T) {
	t.Parallel()
	for _, loss := range []float64{0, 0.05} {
		o := chain(4096, mixed(100_000), sight{}, sight{hop: 1}, sight{hop: 2, passes: surviving(loss)}).run(1)
		for _, tap := range o.reports {
			for i, r := range tap {
				tap[i] = released(r)
			}
		}
		answer := o.paths(0, 2, paths.Options{})
		hop := hopOf(t, answer, 2, 3)
		if len(answer.Paths[0].Taps) != 3 || hop.Ordered || hop.Delay != nil || !holds(hop.Loss, loss) || (hop.Loss.Low > 0) != (loss > 0) || hopOf(t, answer, 1, 2).Loss.Low > 0 {
			t.Errorf("with a loss of %v: %+v", loss, answer)
		}
	}
}

// released keeps of a Report what release 1 and the switches have.
func released(r *report.Report) *report.Report {
	old := report.New(r.Profile)
	old.Start, old.End, old.Packets, old.Flows, old.Pairs = r.Start, r.End, r.Packets, r.Flows, r.Pairs
	old.Taps = []report.Tap{{Agent: r.Taps[0].Agent, Counters: r.Taps[0].Counters, Tally: r.Taps[0].Tally}}
	return old
}

func TestALoopIsNamed(t *testing.T) {
	t.Parallel()
	looping := func(p *sent) bool { return p.key.Dst == victim }
	answer := chain(2048, mixed(20_000), sight{rounds: func(p *sent) byte { return map[bool]byte{true: 30}[looping(p)] }}).run(1).paths(0, 2, paths.Options{})
	if len(answer.Loops) != 1 || answer.Loops[0].Destination != "192.0.2.80" || !near(answer.Loops[0].Packets.Value, 2500, 0.2) {
		t.Errorf("%+v", answer.Loops)
	}
}
