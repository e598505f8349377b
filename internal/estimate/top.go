package estimate

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Flow is a flow or a group with its size.
type Flow struct {
	traffic.FlowKey
	Packets interval.Estimate `json:"packets"`
	Bytes   interval.Estimate `json:"bytes"`
	Source  string            `json:"source"`
	traffic.Named
	interval.Rates
}

func (s size) flow(g *traffic.Grouper, key traffic.GroupKey, fair interval.Fairness, of interval.Basis) Flow {
	f := Flow{FlowKey: g.Kept.Name(key.Key), Packets: fair.Apply(s.packets), Bytes: fair.Apply(s.bytes), Source: s.source, Named: g.Name(key)}
	f.Rates = of.Rates(f.Packets, f.Bytes)
	return f
}

// by picks the figure that the parameter by names.
func (s size) by(measure string) interval.Figure {
	if measure == "bytes" {
		return s.bytes
	}
	return s.packets
}

// Top is the answer of the query top.
type Top struct {
	Meta
	Group string `json:"group"`
	Top   []Flow `json:"top"`
}

const repeatNote = "a flow repeats one packet, so nothing tells whether its taps saw the same copies; its interval reaches their sum"

// Top lists the largest flows or groups.
func (v *View) Top(r traffic.Selection) (Top, error) {
	if err := v.checkFields(r, ""); err != nil {
		return Top{}, err
	}
	g, err := traffic.NewGrouper(&r, v.key)
	if err != nil {
		return Top{}, err
	}
	sizes, notes, err := v.groupSizes(&r, g)
	of, basisErr := v.basisOf(r)
	if err := cmp.Or(err, basisErr); err != nil {
		return Top{}, err
	}
	scores, rivals := make(map[traffic.GroupKey]float64, len(sizes)), v.newContest()
	for key, s := range sizes {
		if value := s.by(r.By).Value; value >= 0.5 {
			scores[key] = value
			rivals.Enter(s.by(r.By), s.samples)
		}
	}
	keys, fair := highestFairly(scores, r.Top, func(key traffic.GroupKey) interval.Fairness { return v.judgeSize(rivals, sizes[key], r.By) })
	answer, thinRows := Top{Group: r.Group, Top: []Flow{}}, 0
	if r.Group == "flow" && v.key != packet.FiveTuple {
		answer.Group = v.key.String()
	}
	source := fromBoth
	if r.NeedsPackets() {
		source = FromAROMA
	}
	for _, key := range keys {
		if s := sizes[key]; s.repeats && s.packets.Above > s.packets.Value/4 && v.taps > 1 && !slices.Contains(notes, repeatNote) {
			notes = append(notes, repeatNote)
		}
		answer.Top = append(answer.Top, sizes[key].flow(g, key, fair[key], of))
		if v.sketch(sizes[key].source) != nil {
			source = sizes[key].source
		}
		if sizes[key].samples < thin {
			thinRows++
		}
	}
	answer.Meta = v.meta(source, append(notes, thinNote(thinRows, len(answer.Top))...)...)
	return answer, nil
}

// ordered is the key of a row.
type ordered[K any] interface {
	comparable
	Compare(K) int
}

// highestFairly is highest, once the scores have been lowered by what luck explains of them.
func highestFairly[K ordered[K]](scores map[K]float64, limit int, judge func(K) interval.Fairness) ([]K, map[K]interval.Fairness) {
	fair := map[K]interval.Fairness{}
	for candidates := limit; ; candidates *= 4 {
		for _, key := range highest(scores, candidates) {
			if _, judged := fair[key]; !judged {
				fair[key] = judge(key)
				scores[key] *= fair[key].Value
			}
		}
		if keys := highest(scores, limit); !slices.ContainsFunc(keys, func(key K) bool { _, judged := fair[key]; return !judged }) {
			return keys, fair
		}
	}
}

// highest returns the keys of the best scores, best first, and ties in the order of their keys.
func highest[K ordered[K]](scores map[K]float64, limit int) []K {
	values := make([]float64, 0, len(scores))
	for _, score := range scores {
		values = append(values, score)
	}
	if limit = min(limit, len(values)); limit == 0 {
		return nil
	}
	slices.Sort(values)
	var keys []K
	for key, score := range scores {
		if score >= values[len(values)-limit] {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, func(a, b K) int { return cmp.Or(cmp.Compare(scores[b], scores[a]), a.Compare(b)) })
	return keys[:limit]
}

func (v *View) basisOf(r traffic.Selection) (b interval.Basis, err error) {
	b.Seconds, b.By = v.Seconds(), r.By
	b.Packets, b.Bytes, err = v.Matching(r)
	return b, err
}

// newContest learns from the flow sample how much of the traffic small flows can be.
func (v *View) newContest() *interval.Contest {
	type step struct{ size, packets float64 }
	var steps []step
	for i := range v.flows {
		if c := &v.flows[i].count; c.held {
			steps = append(steps, step{c.most, c.sum})
		}
	}
	slices.SortFunc(steps, func(a, b step) int { return cmp.Compare(a.size, b.size) })
	for i := 1; i < len(steps); i++ {
		steps[i].packets += steps[i-1].packets
	}
	all, chance := float64(v.totals.Packets()), v.flowScale.Chance
	sampled := v.typical.Value / v.noise.rate
	switch v.source {
	case FromAROMA:
		sampled = v.packetScale.Chance
	case "":
		sampled += v.packetScale.Chance
	}
	return &interval.Contest{PerSample: 1 / sampled, UpTo: func(packets float64) float64 {
		if len(steps) == 0 {
			return all
		}
		held := 0.0
		if i, _ := slices.BinarySearchFunc(steps, packets, func(s step, size float64) int {
			if s.size <= size {
				return -1
			}
			return 1
		}); i > 0 {
			held = steps[i-1].packets
		}
		// Those that it holds are sized exactly, and so are no rivals. A few more may have escaped it.
		const escaped = 3
		return min(all, (held+escaped*packets)*(1-chance)/chance+packets)
	}}
}

// judgeSize applies to a size the luck of the measure that it was ranked by.
func (v *View) judgeSize(c *interval.Contest, s size, by string) interval.Fairness {
	f := s.by(by)
	fair := c.Judge(f, s.samples, max(1, s.least), f.Value/max(s.packets.Value, 1e-9))
	if v.source != "" { // a named source gives its own figure
		fair.Value = 1
	}
	return fair
}
