package paths

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
)

// Hop is the way from one tap to the next.
type Hop struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Packets set out on it, and Lost did not arrive. Loss is their ratio.
	Packets interval.Estimate `json:"packets"`
	Lost    interval.Estimate `json:"lost"`
	Loss    interval.Estimate `json:"loss"`
	interval.Rates

	Delay *Delay `json:"delay_seconds"`
	// Clocks says how ClockOffset is known, which is by how much To's clock is ahead.
	Clocks      string  `json:"clocks,omitempty"`
	ClockOffset float64 `json:"clock_offset_seconds"`

	// Ordered is false where a tap tells no TTL or time. The hop then stands for both directions.
	Ordered bool `json:"ordered"`
	// Vanished are packets of flows that used to cross it, and now go no further than From.
	// Stopped is since when that holds for all of them.
	Vanished interval.Estimate `json:"vanished"`
	Stopped  time.Time         `json:"stopped,omitzero"`

	Steps []HopStep `json:"steps,omitempty"`
}

// HopStep is a hop over part of the range.
type HopStep struct {
	estimate.Step
	Loss  interval.Estimate `json:"loss"`
	Delay *Delay            `json:"delay_seconds"`
}

// hopSum gathers a hop's evidence.
type hopSum struct {
	passed     size
	last       int64 // when anything did
	uncompared float64
	crossings  []*crossing
	timings    []timing
	byFlow     map[int][]timing
	fit        clockFit
	guessed    bool
	taken      bool // by a route that is not clipped

	// Samples that go no further, of flows that crossed it in the range before.
	ended   []int64
	to      string // the far tap's name, which may have seen nothing and so have no point
	verdict verdict
	listed  *Hop
}

func (t *tracer) hop(hop reconcile.Pair) *hopSum {
	if t.hops[hop] == nil {
		t.hops[hop] = &hopSum{byFlow: map[int][]timing{}}
		if hop.B >= 0 {
			t.hops[hop].to = t.Points[hop.B].Label
		}
	}
	return t.hops[hop]
}

// unclean is for a point that may itself have missed packets.
func (t *tracer) unclean(point int) bool {
	p := &t.Points[point]
	return p.Counters.Dropped > 0 || p.Findings.Unsure > 0 || t.Absent[p.Label] > 0
}

func (t *tracer) follow(flow int) {
	d := &t.Files[flow]
	if !slices.ContainsFunc(d.Samples, func(i int) bool { return t.picks[i] }) || len(d.Witnesses) < 2 && t.before == nil {
		return
	}
	samples := t.inTime(flow)
	list := t.crossings(flow, samples, func(i int) bool { return t.picks[i] }, t.unclean)
	if !t.r.Filter.Expression.NeedsPackets() {
		t.addCounters(flow, list)
	}
	for _, c := range list {
		t.hop(c.hop).crossings = append(t.hop(c.hop).crossings, c)
	}
	for _, i := range samples {
		for k, way := 0, t.ways[i]; k+1 < len(way) && t.picks[i]; k++ {
			hop := reconcile.Pair{A: way[k].Point, B: way[k+1].Point}
			h := t.hop(hop)
			t.addSample(&h.passed, i)
			h.taken = h.taken || !t.clipped[t.route[i]]
			if h.last, h.guessed = max(h.last, way[k].First), h.guessed || t.guessed[t.route[i]]; !slices.ContainsFunc(list, func(c *crossing) bool { return c.hop == hop }) {
				h.uncompared++
			}
			timed, fit, ok := t.timeHop(way[k], way[k+1])
			if fit.how != "" {
				h.fit = fit
			}
			if ok && !d.Repeating {
				h.timings, h.byFlow[flow] = append(h.timings, timed), append(h.byFlow[flow], timed)
			}
		}
	}
	t.compareRoutes(flow, samples)
}

func (t *tracer) named(hop reconcile.Pair) string {
	return fmt.Sprintf("%s to %q", t.Points[hop.A].Name, t.hops[hop].to)
}

// mergeUnordered makes one hop of the two directions, where it is a guess which packets took which.
func (t *tracer) mergeUnordered() {
	for _, hop := range slices.SortedFunc(maps.Keys(t.hops), comparePairs) {
		reverse := reconcile.Pair{A: hop.B, B: hop.A}
		h, back := t.hops[hop], t.hops[reverse]
		if h != nil && back != nil && h.guessed && back.guessed {
			h.passed.Add(back.passed)
			h.crossings, h.uncompared, h.last = append(h.crossings, back.crossings...), h.uncompared+back.uncompared, max(h.last, back.last)
			delete(t.hops, reverse)
		}
	}
	for _, h := range t.hops {
		for _, c := range h.crossings {
			if h.guessed && c.appeared > c.missing { // it went the other way
				c.missing, c.appeared = c.appeared, c.missing
			}
			if h.guessed {
				c.deficit = math.Abs(c.deficit)
			}
		}
	}
}

func comparePairs(a, b reconcile.Pair) int { return cmp.Or(a.A-b.A, a.B-b.B) }

func (t *tracer) judgeHops() []Hop {
	t.mergeUnordered()
	remarks := map[string][]string{}
	order := slices.DeleteFunc(slices.Collect(maps.Keys(t.hops)), func(hop reconcile.Pair) bool {
		return !t.hops[hop].taken && len(t.hops[hop].ended) == 0 || t.HopFrom != "" && t.Points[hop.A].Label != t.HopFrom || t.HopTo != "" && t.hops[hop].to != t.HopTo
	})
	slices.SortFunc(order, func(a, b reconcile.Pair) int {
		return cmp.Or(cmp.Compare(t.hops[b].passed.Packets.Value, t.hops[a].passed.Packets.Value), comparePairs(a, b))
	})
	hops := []Hop{}
	for _, hop := range order {
		if listed := t.judge(hop, func(what string) { remarks[what] = append(remarks[what], t.named(hop)) }); listed.Packets.Value > 0 || !listed.Stopped.IsZero() {
			hops, t.hops[hop].listed = append(hops, listed), &listed
		}
	}
	for _, what := range slices.Sorted(maps.Keys(remarks)) {
		t.note(what, remarks[what]...)
	}
	// Those in trouble come first, so that no limit cuts them off.
	slices.SortStableFunc(hops, func(a, b Hop) int { return cmp.Compare(b.trouble(), a.trouble()) })
	return hops[:min(len(hops), MaxPaths)]
}

func (h *Hop) trouble() float64 {
	if !h.Stopped.IsZero() {
		return 2
	}
	return h.Loss.Low
}

func (t *tracer) judge(hop reconcile.Pair, remark func(string)) Hop {
	h, chance := t.hops[hop], t.PacketScale.Chance
	listed := Hop{From: t.Points[hop.A].Label, To: h.to, Ordered: !h.guessed, Delay: delayOf(h.timings), Clocks: h.fit.how, ClockOffset: math.Round(h.fit.offset) / 1e6}
	unexplained := t.findStop(hop, &listed, remark)
	if hop.B >= 0 {
		unexplained += t.judgeCrossings(hop, remark)
	}
	share, through := h.verdict.share, h.passed.AllowUnseen(1/chance-1)
	factor := 1 / max(1-share.Value, 0.01)
	listed.Packets = through.Packets.Estimate().Times(factor).Rounded()
	entered := listed.Packets.Value
	listed.Lost = interval.Whole(share.Value*entered, share.Low*entered, min(share.High, 1)*entered+unexplained)
	if listed.Loss = (interval.Estimate{Value: share.Value, Low: share.Low, High: listed.Lost.High / max(entered+unexplained, 1)}).Within(0, 1).Times(1); listed.Lost.Low == 0 {
		listed.Loss.Low = 0
	}
	listed.Loss.High = max(listed.Loss.High, listed.Loss.Value)
	listed.Rates = t.of.Rates(listed.Packets, through.Bytes.Estimate().Times(factor))
	switch {
	case h.guessed:
		remark("a switch or an older agent tells no TTL or time, so the order is a guess and both directions are one hop: %s")
	case h.fit.how == ClocksWrong:
		remark("packets seem to arrive before they leave, and none go back to show the clocks' offset, so there is no delay from %s")
	case h.fit.how == ClocksAssumed:
		remark("no packets go back to show the clocks' offset, so it is assumed to be zero for the delay from %s")
	}
	if t.HopFrom != "" && t.HopTo != "" && hop.B >= 0 {
		listed.Steps = t.steps(hop, entered)
	}
	return listed
}

// untimedEdge is how long packets are taken to be on their way, by two clocks, where no time shows it.
const untimedEdge = 100 * time.Millisecond

// judgeCrossings settles the hop's verdict, and returns how many more packets may have been lost.
func (t *tracer) judgeCrossings(hop reconcile.Pair, remark func(string)) (excused float64) {
	h, far, chance := t.hops[hop], &t.Points[hop.B], t.PacketScale.Chance
	if len(h.crossings) > 0 {
		excused = t.excuse(h.crossings) / chance
	}
	if excused > 0 {
		remark("the far tap saw nothing for a while, which may be an outage or its own absence, and is only in the upper bound of the loss from %s")
	}
	for _, c := range h.crossings {
		c.counted = c.counted && excused == 0 && t.Absent[far.Label]+t.Absent[t.Points[hop.A].Label] == 0
	}
	dropped, absent := t.ownMisses(hop, excused > 0)
	if h.verdict = judgeLoss(h.crossings, h.passed.Packets.Value, chance, dropped, absent); h.guessed {
		h.verdict.share.Low = max(0, h.verdict.share.Low-untimedEdge.Seconds()/t.of.Seconds)
	}
	if near := &t.Points[hop.A].Counters; near.Dropped > 0 { // what it missed hides as much loss
		h.verdict.share.High += float64(near.Dropped) / float64(near.Frames+near.Dropped)
	}
	if t.unclean(hop.B) && slices.ContainsFunc(h.crossings, func(c *crossing) bool { return c.exposed }) {
		remark("the far tap has missed packets itself, or may have, which is allowed for in the loss from %s")
	}
	if h.verdict.uneven {
		remark("some flows lack a third of their packets or more, as if balanced over a way with no tap, and are not in the lower bound of the loss from %s")
	}
	if h.uncompared > h.passed.Samples/4 {
		remark("offloads, fragments, short captures or repeats keep much of the traffic from being compared, so the loss is that of the rest from %s")
	}
	return excused
}

// ownMisses gives the share of frames that the far point dropped, and the most that it may have missed besides.
func (t *tracer) ownMisses(hop reconcile.Pair, absenceSeen bool) (dropped, absent float64) {
	const unevenTraffic = 3
	far := &t.Points[hop.B]
	if absent = unevenTraffic * t.Absent[far.Label]; absenceSeen { // only the samples at its ends are left
		absent = min(absent, 2*shortRun/t.hops[hop].passed.Samples)
	}
	if far.Findings.Unsure > 0 {
		absent = 1
	}
	// They may all have been on this hop.
	dropped = float64(far.Counters.Dropped) / float64(far.Counters.Frames+far.Counters.Dropped)
	return dropped, absent + float64(far.Counters.Dropped)/max(1, t.hops[hop].passed.Packets.Value)
}

// findStop looks for flows that no longer cross the hop, and returns their packets.
func (t *tracer) findStop(hop reconcile.Pair, listed *Hop, remark func(string)) (vanished float64) {
	const onItsWay = int64(200 * time.Millisecond / time.Microsecond)
	h, chance := t.hops[hop], t.PacketScale.Chance
	until, shift := t.measuredUntil(h.to), int64(0)
	if hop.B >= 0 {
		shift = int64(t.usualGap(hop.A, hop.B))
	}
	measured := func(times []int64) []int64 {
		return slices.DeleteFunc(slices.Clone(times), func(at int64) bool { return at+shift+onItsWay > until })
	}
	inRuns := 0.0
	times := measured(h.ended)
	if len(times) >= shortRun {
		inRuns = float64(len(times))
	}
	for _, c := range h.crossings {
		own := measured(c.trailing)
		if times = append(times, own...); len(own) >= 2*shortRun {
			inRuns += float64(len(own))
		}
	}
	times = slices.DeleteFunc(times, func(at int64) bool { return at <= h.last })
	switch {
	case t.Absent[h.to] > 0 || max(inRuns, float64(len(times))) < 2*shortRun:
		return 0
	case len(times) >= 2*shortRun:
		listed.Stopped, inRuns = moment(slices.Min(times)), max(inRuns, float64(len(times)))
		remark("flows that used to cross it now reach no further tap, in a black hole or on a way with no tap, and nothing passes from %s")
	default:
		remark("some flows that used to cross it now reach no further tap, which is only in the upper bound of the loss from %s")
	}
	listed.Vanished = interval.Figure{Value: inRuns / chance, Variance: inRuns * (1 - chance) / (chance * chance)}.Estimate()
	return listed.Vanished.High
}

// measuredUntil is 0 for a tap that has no Report in the range.
func (t *tracer) measuredUntil(label string) (until int64) {
	for i := range t.Taps {
		if tap := &t.Taps[i]; t.PointOf[i] >= 0 && t.Points[t.PointOf[i]].Label == label {
			return t.windows[t.PointOf[i]][1]
		} else if estimate.TapName(t.Taps, i) == label {
			until = cmp.Or(max(tap.Until, tap.Last), t.To.UnixMicro())
		}
	}
	return until
}

// steps has only the samples to go by, since the counters are of the whole range.
func (t *tracer) steps(hop reconcile.Pair, entered float64) (steps []HopStep) {
	const samplesEach = 200
	h, epochs := t.hops[hop], int(t.To.Sub(t.From)/t.Epoch)
	points := max(1, min(t.Steps, int(h.passed.Samples)/samplesEach))
	length := time.Duration((epochs+points-1)/points) * t.Epoch
	for start := t.From; start.Before(t.To); start = start.Add(length) {
		outside := func(at int64) bool { return at < start.UnixMicro() || at >= start.Add(length).UnixMicro() }
		var tried, lost float64
		for _, c := range h.verdict.used {
			for _, trial := range c.inner {
				if !outside(trial.at) {
					tried, lost = tried+1, lost+map[bool]float64{true: 1}[trial.lost]
				}
			}
		}
		step := HopStep{Step: estimate.Step{Start: start, Seconds: min(length, t.To.Sub(start)).Seconds()}, Loss: interval.Estimate{High: 1}}
		if tried > 0 {
			unsampled := 1 - min(1, float64(len(h.timings))/entered)
			e := interval.Figure{Value: lost * 1000, Variance: lost * 1e6 * unsampled, Above: 3000 * unsampled * max(0, 1-lost)}.Estimate()
			if step.Loss = e.Times(1/(1000*tried)).Within(0, 1); h.verdict.share.Low == 0 { // whatever is missing has been explained
				step.Loss.Low = 0
			}
		}
		step.Delay = delayOf(slices.DeleteFunc(slices.Clone(h.timings), func(timed timing) bool { return outside(timed.at) }))
		steps = append(steps, step)
	}
	return steps
}
