package reconcile

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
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

func (s Size) flow(g *traffic.Grouper, key traffic.GroupKey, fair interval.Fairness, of interval.Basis) Flow {
	f := Flow{FlowKey: g.Kept.Name(key.Key), Packets: fair.Apply(s.Packets), Bytes: fair.Apply(s.Bytes), Source: s.source, Named: g.Name(key)}
	f.Rates = of.Rates(f.Packets, f.Bytes)
	return f
}

// By picks the figure that the parameter by names.
func (s Size) By(measure string) interval.Figure {
	if measure == "bytes" {
		return s.Bytes
	}
	return s.Packets
}

// Top is the answer of the query top.
type Top struct {
	estimate.Meta
	Group string `json:"group"`
	Top   []Flow `json:"top"`
}

const repeatNote = "a flow repeats one packet, so nothing tells whether its taps saw the same copies; its interval reaches their sum"

// Top lists the largest flows or groups.
func (v *View) Top(r traffic.Selection) (Top, error) {
	if err := v.CheckFields(r, ""); err != nil {
		return Top{}, err
	}
	g, err := traffic.NewGrouper(&r, v.Key)
	if err != nil {
		return Top{}, err
	}
	sizes, notes, err := v.groupSizes(&r, g)
	of, basisErr := v.BasisOf(r)
	if err := cmp.Or(err, basisErr); err != nil {
		return Top{}, err
	}
	scores, rivals := make(map[traffic.GroupKey]float64, len(sizes)), v.newContest()
	for key, s := range sizes {
		if value := s.By(r.By).Value; value >= 0.5 {
			scores[key] = value
			rivals.Enter(s.By(r.By), s.Samples)
		}
	}
	keys, fair := HighestFairly(scores, r.Top, func(key traffic.GroupKey) interval.Fairness { return v.judgeSize(rivals, sizes[key], r.By) })
	answer, thinRows := Top{Group: r.Group, Top: []Flow{}}, 0
	if r.Group == "flow" && v.Key != packet.FiveTuple {
		answer.Group = v.Key.String()
	}
	source := estimate.FromBoth
	if r.NeedsPackets() {
		source = estimate.FromAROMA
	}
	for _, key := range keys {
		if s := sizes[key]; s.repeats && s.Packets.Above > s.Packets.Value/4 && v.PointCount > 1 && !slices.Contains(notes, repeatNote) {
			notes = append(notes, repeatNote)
		}
		answer.Top = append(answer.Top, sizes[key].flow(g, key, fair[key], of))
		if v.SketchNamed(sizes[key].source) != nil {
			source = sizes[key].source
		}
		if sizes[key].Samples < estimate.Thin {
			thinRows++
		}
	}
	answer.Meta = v.Describe(source, append(notes, estimate.ThinNote(thinRows, len(answer.Top))...)...)
	return answer, nil
}

// ordered is the key of a row.
type ordered[K any] interface {
	comparable
	Compare(K) int
}

// HighestFairly is highest, once the scores have been lowered by what luck explains of them.
func HighestFairly[K ordered[K]](scores map[K]float64, limit int, judge func(K) interval.Fairness) ([]K, map[K]interval.Fairness) {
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

func (v *View) BasisOf(r traffic.Selection) (b interval.Basis, err error) {
	b.Seconds, b.By = v.Seconds(), r.By
	b.Packets, b.Bytes, err = v.Matching(r)
	return b, err
}

// newContest learns from the flow sample how much of the traffic small flows can be.
func (v *View) newContest() *interval.Contest {
	type step struct{ size, packets float64 }
	var steps []step
	for i := range v.Evidence {
		if c := &v.Evidence[i].Count; c.Held {
			steps = append(steps, step{c.most, c.sum})
		}
	}
	slices.SortFunc(steps, func(a, b step) int { return cmp.Compare(a.size, b.size) })
	for i := 1; i < len(steps); i++ {
		steps[i].packets += steps[i-1].packets
	}
	all, chance := float64(v.Summed.Packets()), v.FlowScale.Chance
	sampled := v.typical.Value / v.Noise.Rate
	switch v.Chosen {
	case estimate.FromAROMA:
		sampled = v.PacketScale.Chance
	case "":
		sampled += v.PacketScale.Chance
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
func (v *View) judgeSize(c *interval.Contest, s Size, by string) interval.Fairness {
	f := s.By(by)
	fair := c.Judge(f, s.Samples, max(1, s.least), f.Value/max(s.Packets.Value, 1e-9))
	if v.Chosen != "" { // a named source gives its own figure
		fair.Value = 1
	}
	return fair
}
