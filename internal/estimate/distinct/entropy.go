package distinct

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Entropy is the answer of the query entropy.
type Entropy struct {
	estimate.Meta
	// Bits is the entropy of which flow a packet belongs to.
	Bits interval.Estimate `json:"bits"`
	// Normalized divides that by log2 of the flows: 1 if all are of one size, 0 if one has everything.
	Normalized interval.Estimate `json:"normalized"`
}

// MeasureEntropy is log2 of all packets, less the mean over packets of log2 of their flow's size.
func MeasureEntropy(v *reconcile.View, r traffic.Selection) (Entropy, error) {
	if s, notes := structure(v); s != nil && r.Filter.IsEmpty() {
		return sketchedEntropy(s, v, notes), nil
	}
	v, err := wholeFlows(v, r)
	if err != nil {
		return Entropy{}, err
	}
	total, flows := v.Overall().Packets, CountFlows(v).Value
	if !r.Filter.IsEmpty() {
		total, flows = interval.Figure{}, 0
		for i := range v.Evidence {
			total.Add(v.Evidence[i].Packets)
			if v.Evidence[i].Held {
				flows += 1 / v.FlowScale.Chance
			}
		}
	}
	if total.Value == 0 {
		return Entropy{Meta: v.Describe(estimate.FromBoth)}, nil
	}
	var notes []string
	if !v.IsExact && v.FlowScale.Chance < 0.5 && v.FlowScale.Filled < 100*interval.Thin {
		notes = append(notes, "the sample is too thin for a reliable entropy; raise --slots")
	}
	return entropyOf(v.Describe(estimate.FromBoth, notes...), entropyBits(v, total), flows), nil
}

func sketchedEntropy(s *reconcile.Sketch, v *reconcile.View, notes []string) Entropy {
	var all weighted
	var flows, shortfall float64
	eachSketched(s, func(size interval.Figure) {
		all.add(size.Value, math.Log2(size.Value))
		flows, shortfall = flows+1, shortfall+size.Variance/(2*size.Value*math.Ln2)
	})
	// Averaging within buckets makes sizes look more even than they are, by about this much.
	bias := shortfall / max(all.weight, 1)
	return entropyOf(v.Describe(s.Name, notes...), interval.Figure{Value: math.Log2(max(all.weight, 1)) - all.mean() - bias, Variance: bias * bias}, flows)
}

func entropyOf(meta estimate.Meta, bits interval.Figure, flows float64) Entropy {
	half := interval.Z95 * math.Sqrt(bits.Variance)
	scaled := func(divisor float64) interval.Estimate {
		round := func(x float64) float64 { return math.Round(1e4*max(0, x)/divisor) / 1e4 }
		return interval.Estimate{Value: round(bits.Value), Low: round(bits.Value - half - bits.Below), High: round(bits.Value + half + bits.Above)}
	}
	return Entropy{Meta: meta, Bits: scaled(1), Normalized: scaled(math.Log2(max(2, flows))).Within(0, 1)}
}

// weighted accumulates a weighted mean of log2 sizes.
type weighted struct {
	weight, sum, squares float64
	// The same with squared weights, for the variance when each weight is one sampled flow.
	weight2, sum2, squares2 float64
}

func (w *weighted) add(weight, logSize float64) {
	w.weight, w.sum, w.squares = w.weight+weight, w.sum+weight*logSize, w.squares+weight*logSize*logSize
	weight *= weight
	w.weight2, w.sum2, w.squares2 = w.weight2+weight, w.sum2+weight*logSize, w.squares2+weight*logSize*logSize
}

func (w *weighted) mean() float64 { return w.sum / max(w.weight, math.SmallestNonzeroFloat64) }

// entropyBits lets the flows that are counted or well sampled stand for themselves. The small flows of
// the flow sample give the mean for the packets that are left.
func entropyBits(v *reconcile.View, total interval.Figure) interval.Figure {
	var known, small weighted
	var sampled []reconcile.Size
	smallFlows, counted := 0.0, 0.0
	for i := range v.Evidence {
		e := &v.Evidence[i]
		large := e.Picks+e.Hits.Singles >= interval.WellSampled || e.Hits.Count >= interval.WellSampled/v.PacketScale.Chance || e.Repeats && e.Picks >= interval.WellSampled/2
		if e.Vanished || !large && !e.Held {
			continue
		}
		s := e.Size
		logSize := math.Log2(max(s.Packets.Value, 1))
		if known.add(s.Packets.Value, logSize); !large {
			small.add(s.Packets.Value, logSize)
			smallFlows++
		}
		if e.Held {
			counted += s.Packets.Value
		}
		if s.Packets != (interval.Figure{Value: s.Packets.Value}) {
			sampled = append(sampled, s)
		}
	}
	all := max(total.Value, known.weight)
	if v.IsExact {
		return interval.Figure{Value: math.Log2(all) - known.mean()}
	}
	// The largest flow that can hide among the rest is given a flow's weight in their mean's scatter.
	left, hidden := all-known.weight, interval.WellSampled/(1/v.Rate+v.PacketScale.Chance)
	if v.Repeating {
		hidden = interval.WellSampled * v.Rate
	}
	hidden = max(1, min(hidden, left))
	rest := small.mean()
	if small.weight == 0 {
		rest = math.Log2(hidden)
	}
	meanLog := (known.sum + left*rest) / all
	bits := interval.Figure{Value: math.Log2(all) - meanLog}

	// Each flow's error moves packets between it and the rest, or where there is none, all others.
	ofLeft := rest
	if left < 0.01*all {
		rest = meanLog
	}
	for _, s := range sampled {
		slope := (rest - math.Log2(max(s.Packets.Value, 1))) / all
		if left >= 0.01*all {
			slope -= 1 / math.Ln2 / all
		}
		bits.AddScaled(s.Packets, slope)
		// Noise makes sizes look less even than they are, and so does choosing flows for their samples.
		noise := s.Packets.Variance / max(s.Packets.Value, 1) / all / math.Ln2
		bits.Above, bits.Below = bits.Above+noise, bits.Below+noise/2
	}
	bits.AddScaled(total, (1/math.Ln2+meanLog-rest)/all)
	if m, weight := small.mean(), small.weight; left > 0 {
		unheld, share := 1-v.FlowScale.Chance, left/all
		scatter := max(0, small.squares2-2*m*small.sum2+m*m*small.weight2) / max(weight*weight, 1)
		// A few flows may carry most of that weight, and their scatter is then itself a rough figure.
		const fewFlows = 8
		scatter *= 1 + fewFlows*small.weight2/max(weight*weight, 1)
		bits.Variance += share * share * (scatter + 1/max(1, left))
		// Flows that are few for the flow sample, yet too small to size, are nowhere in the figure.
		if v.Repeating { // flows that repeat packets are large, and pass for small
			bits.Below += share * (1 - v.FlowScale.Chance) * max(0, math.Log2(hidden)-ofLeft) / math.Sqrt(smallFlows+1)
		}
		bits.Below += min(share, 2*hidden*unheld/v.FlowScale.Chance/all) * max(0, math.Log2(hidden)-ofLeft) / 2
		bits.Below += share * max(0, known.mean()-ofLeft) / (smallFlows + 1)
		bits.Above += min(share, 2*unheld/v.FlowScale.Chance/all*hidden/(weight+1)) * rest
	}
	// Where only a few flows have lost their slots, their errors do not average out.
	const lump = 0.8 // bits
	unheld := lump * (1 - counted/all)
	bits.Variance += unheld * unheld / max(1, float64(v.FlowScale.Filled)*(1/v.FlowScale.Chance-1))
	if v.TwiceShare > 0 || v.Shifted {
		bits.Below++
	}
	return bits
}
