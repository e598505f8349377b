package paths

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Hop is the way from one tap to the next.
type Hop struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Via are much busier taps that its packets may pass between the two. They have hops of their own, on fewer samples.
	Via []string `json:"via,omitempty"`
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

// Sufferer is a flow on a hop.
type Sufferer struct {
	traffic.FlowKey
	traffic.Named
	From    string            `json:"from"`
	To      string            `json:"to"`
	Packets interval.Estimate `json:"packets"`
	Lost    interval.Estimate `json:"lost"`
	Delay   *Delay            `json:"delay_seconds"`

	key      traffic.GroupKey
	doubtful float64 // packets that are only in the upper bound of Lost
}

// listHops gives those in trouble first, so that no limit cuts them off. It also gives the flows that suffer most.
func (t *tracer) listHops() ([]Hop, []Sufferer) {
	hops := t.findHops()
	if t.past != nil {
		t.addPastLegs(hops, t.past)
	}
	mergeUnordered(hops)
	listed, sufferers := []Hop{}, []Sufferer{}
	isPicked := func(l leg) bool { return slices.ContainsFunc(l.flow.samples, func(s *sample) bool { return s.picked }) }
	for _, h := range sortedHops(hops) {
		from, to := t.points[h.from].Label, t.points[h.to].Label
		floods := t.floodsOn(h)
		if from != cmp.Or(t.HopFrom, from) || to != cmp.Or(t.HopTo, to) || floods[inPackets].sum == 0 && !slices.ContainsFunc(h.legs, isPicked) {
			continue
		}
		v := t.judge(h, !t.Filter.Expression.NeedsPackets() && !t.renamed)
		row := t.describe(v, floods)
		if row.Packets.Value == 0 {
			continue
		}
		listed = append(listed, row)
		sufferers = append(sufferers, v.sufferers()...)
		slices.SortFunc(sufferers, compareSufferers)
		sufferers = sufferers[:min(len(sufferers), t.Top)]
	}
	slices.SortStableFunc(listed, func(a, b Hop) int {
		return cmp.Or(cmp.Compare(b.trouble(), a.trouble()), cmp.Compare(b.Packets.Value, a.Packets.Value))
	})
	byFlow := traffic.Selection{Group: "flow", Filter: traffic.Filter{Directory: t.Filter.Directory}, Names: t.Names}
	grouper, _ := traffic.NewGrouper(&byFlow, t.survey.Key) // every key has flows
	for i, s := range sufferers {
		sufferers[i].FlowKey, sufferers[i].Named = grouper.Kept.Name(s.key.Key), grouper.Name(s.key, t.survey.Period())
	}
	return listed[:min(len(listed), MaxPaths)], sufferers
}

func (h *Hop) trouble() float64 {
	if !h.Stopped.IsZero() {
		return 2
	}
	return h.Loss.Low
}

func (t *tracer) floodsOn(h *hop) (sum weights) {
	for _, f := range t.floods {
		route := t.routes[f.route]
		near, far := slices.Index(route, h.from), slices.Index(route, h.to)
		isStop := func(p int) bool { return !slices.Contains(h.skipped, p) }
		if f.picked && near >= 0 && far > near && !slices.ContainsFunc(route[near+1:far], isStop) {
			sum.add(f.Packets.Value, f.Bytes.Value)
		}
	}
	return sum
}

// census counts a hop's picked samples.
type census struct {
	all                  weights
	uncompared           float64 // that passed, of flows that repeat or change on the way
	vanished, unmeasured float64
}

func (v *verdict) census() (n census) {
	for _, c := range v.crossings {
		for _, t := range c.trials {
			if !t.picked || c.flow.tallied || t.fate == appeared {
				continue
			}
			n.all.addSample(t.sample)
			switch {
			case t.fate == passed && t.blind && t.grade == imputed:
				n.uncompared++
			case t.fate == missing && t.blind && t.grade == possible:
				n.unmeasured++
			case t.fate == missing && t.trailing && (t.grade == likely || t.grade == possible):
				n.vanished++
			}
		}
	}
	return n
}

func (t *tracer) describe(v *verdict, floods weights) Hop {
	whole, n := &part{crossings: v.crossings, unsampled: floods[inPackets].sum, orphans: v.orphans()}, v.census()
	o, clock := v.outcome(whole), v.clockAt(math.MaxInt64-1)
	row := Hop{
		From: t.points[v.from].Label, To: t.points[v.to].Label, Packets: o.entered, Lost: o.lost, Loss: o.share,
		Delay: v.delay(whole), Clocks: clock.how, ClockOffset: math.Round(clock.offset) / 1e6, Ordered: !v.guessed,
	}
	sampled, bytes := n.all.figure(inPackets, v.chance), n.all.figure(inBytes, v.chance)
	bytes.Value += floods[inBytes].sum
	row.Rates = t.total.Rates(row.Packets, bytes.Estimate().Times(o.entered.Value/(sampled.Value+whole.unsampled)))
	if len(v.skipped) > 0 {
		row.Via = t.labels(v.skipped)
	}
	if n.vanished >= outageRun {
		row.Vanished = sampledSize(n.vanished, v.chance).Estimate()
	}
	if v.stopped != 0 {
		row.Stopped = time.UnixMicro(v.stopped).UTC()
	}
	if t.HopFrom != "" && t.HopTo != "" {
		row.Steps = v.steps(max(1, min(t.Steps, len(v.timeline)/samplesPerStep)))
	}
	for note, applies := range map[string]bool{
		noteVia:        row.Via != nil,
		noteGuessed:    v.guessed,
		noteWrongClock: !v.guessed && clock.how == ClocksWrong,
		noteOneWay:     !v.guessed && clock.how == ClocksAssumed,
		noteStopped:    v.stopped != 0,
		noteVanished:   v.stopped == 0 && n.vanished >= outageRun,
		noteUnmeasured: n.unmeasured >= outageRun,
		noteOwnMisses:  t.points[v.to].unclean(),
		noteBalanced:   v.balanced,
		noteUncompared: n.uncompared/v.chance+whole.unsampled > rareShare*o.entered.Value,
	} {
		if applies && row.Packets.Value > 0 {
			t.remarks[note] = append(t.remarks[note], t.points[v.from].Name+" to "+t.points[v.to].Name)
		}
	}
	return row
}

// Notes on hops. Each is followed by a list of them.
const (
	noteVia        = "much busier taps lie between the two, and have too few of these packets' samples to place a loss within the hop from "
	noteGuessed    = "a switch or an older agent tells no TTL or time, so the order is a guess and both directions are one hop: "
	noteWrongClock = "packets seem to arrive before they leave, and none go back to show the clocks' offset, so there is no delay from "
	noteOneWay     = "no packets go back to show the clocks' offset, so it is assumed to be zero for the delay from "
	noteStopped    = "flows that used to cross it now reach no further tap, in a black hole or on a way with no tap, and nothing passes from "
	noteVanished   = "some flows that used to cross it now reach no further tap, which is only in the upper bound of the loss from "
	noteUnmeasured = "the far tap has no Report or no capture for a part of the range, which is only in the upper bound of the loss from "
	noteOwnMisses  = "the far tap has missed packets itself, or may have, which is allowed for in the loss from "
	noteBalanced   = "some flows lack a quarter of their packets or more, as if balanced over a way with no tap, which is only in the upper bound of the loss from "
	noteUncompared = "offloads, fragments, short captures or repeats keep much of the traffic from being compared, so the loss is that of the rest from "
)

func sampledSize(samples, chance float64) interval.Figure {
	return interval.Figure{Value: samples / chance, Variance: samples * (1 - chance) / (chance * chance)}
}

func (v *verdict) steps(count int) (steps []HopStep) {
	s := v.survey
	epochs := int(s.To.Sub(s.From) / s.Epoch)
	length := time.Duration((epochs+count-1)/count) * s.Epoch
	for start := s.From; start.Before(s.To); start = start.Add(length) {
		since, until := start.UnixMicro(), start.Add(length).UnixMicro()
		p := &part{crossings: v.crossings, during: func(at int64) bool { return since <= at && at < until }}
		o := v.outcome(p)
		if o.entered.Value == 0 {
			o.share.High = 1
		}
		step := estimate.Step{Start: start, Seconds: min(length, s.To.Sub(start)).Seconds()}
		steps = append(steps, HopStep{step, o.share, v.delay(p)})
	}
	return steps
}

// sufferers lists the flows that have lost packets or may have, and those with enough samples for a delay.
func (v *verdict) sufferers() (list []Sufferer) {
	for _, c := range v.crossings {
		p := &part{crossings: []*crossing{c}}
		sure, all := p.tally(c, likely), p.tally(c, possible)
		lacking := all.random + all.apart
		if all.passed < interval.Thin && lacking == 0 && (!c.counted || c.deficit <= 0 || all.passed == 0) {
			continue
		}
		o := v.outcome(p)
		s := Sufferer{
			From: v.points[v.from].Label, To: v.points[v.to].Label, Packets: o.entered, Lost: o.lost, Delay: v.delay(p),
			key: traffic.GroupKey{Key: c.flow.key}, doubtful: (lacking - sure.random - sure.apart) / v.chance,
		}
		if c.counted {
			s.Packets = interval.Exactly(c.entered)
		} else if lacking < interval.Thin { // a list picks the flows that were sampled most by chance
			s.Lost.Low = min(s.Lost.Low, lacking)
		}
		if lacking > 0 || s.Lost.Value > 0 || s.Delay != nil {
			list = append(list, s)
		}
	}
	return list
}

// compareSufferers puts first those that lose most, and then those that wait longest.
func compareSufferers(a, b Sufferer) int {
	median := func(s *Sufferer) float64 { return cmp.Or(s.Delay, &Delay{}).Median }
	return cmp.Or(
		cmp.Compare(b.Lost.Low, a.Lost.Low), cmp.Compare(b.Lost.Value+b.doubtful, a.Lost.Value+a.doubtful), cmp.Compare(median(&b), median(&a)),
		a.key.Key.Compare(b.key.Key), cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To))
}
