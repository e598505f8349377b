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
	if len(v.Parts()) > 1 {
		return entropyOfParts(v, r)
	}
	sketch, notes := structure(v)
	if sketch != nil && r.Filter.IsEmpty() {
		return sketchedEntropy(sketch, v.Describe(sketch.Name, notes...)), nil
	}
	err := checkWholeFlows(v, &r.Filter)
	if err != nil {
		return Entropy{}, err
	}
	meta := v.Describe(estimate.FromBoth, NameNotes(v, &r.Filter)...)
	if isThin(v) {
		meta.Notes = append(meta.Notes, "the sample is too thin for a reliable entropy; raise --slots")
	}
	answer := sampledEntropy(v, &r.Filter, meta)
	if undecidedFlows(v, &r.Filter) > 0 { // one of them may dwarf all others, or all may be alike
		mostFlows := CountMatching(v, &r.Filter, interval.Estimate{}).High
		answer.Bits.Low = 0
		answer.Bits.High = max(answer.Bits.High, math.Ceil(1e4*math.Log2(mostFlows))/1e4)
		answer.Normalized.Low = 0
		answer.Normalized.High = 1
	}
	return answer, nil
}

func sampledEntropy(v *reconcile.View, filter *traffic.Filter, meta estimate.Meta) Entropy {
	all := sumFlows(v, filter)
	if all.packets == 0 {
		return Entropy{Meta: meta}
	}
	bits := all.entropy(v.Overall().Packets)
	if v.TwiceShare > 0 || v.Shifted { // every flow may have counted as two
		bits.Below++
	}
	return entropyOf(meta, bits, CountMatching(v, filter, interval.Estimate{}).Value)
}

// entropy first moves the sums towards the total, as far as their errors go together (the regression estimator).
func (s *sums) entropy(total interval.Figure) interval.Figure {
	variance := total.Variance + 1.0/12 // of rounding to whole packets
	var together mass
	for _, e := range s.errors {
		variance += e.all() * e.all()
		together = together.plus(e, e.all())
	}
	perPacket := together.times(1 / variance)
	fitted := s.plus(perPacket, total.Value-s.all())
	if fitted.packets < 1 {
		fitted = s.mass
	}
	meanLog := fitted.logs / fitted.packets
	effect := func(e mass) float64 { return (e.packets*(math.Log2E+meanLog) - e.logs) / fitted.packets }

	bits := interval.Figure{Value: math.Log2(fitted.packets) - meanLog}
	bits.Variance = total.Variance * math.Pow(effect(perPacket), 2)
	for _, e := range s.errors {
		bits.Variance += math.Pow(effect(e.plus(perPacket, -e.all())), 2)
	}
	// What flows can lose or gain beyond the total's own leeway, other flows would have to gain or lose.
	gained, lost := max(0, s.leeway.Below-total.Below), max(0, s.leeway.Above-total.Above)
	for _, doubt := range append(s.doubts, perPacket.times(gained), perPacket.times(-lost)) {
		bits.Above += max(0, effect(doubt))
		bits.Below += max(0, -effect(doubt))
	}
	return bits
}

func sketchedEntropy(s *reconcile.Sketch, meta estimate.Meta) Entropy {
	var flows, packets, logs, shortfall float64
	eachSketched(s, func(size interval.Figure) {
		flows++
		packets += size.Value
		logs += size.Value * math.Log2(size.Value)
		shortfall += size.Variance / (2 * size.Value * math.Ln2)
	})
	packets = max(packets, 1)
	// Averaging within buckets makes sizes look more even than they are, by about this much.
	bias := shortfall / packets
	return entropyOf(meta, interval.Figure{Value: math.Log2(packets) - logs/packets - bias, Variance: bias * bias}, flows)
}

func entropyOf(meta estimate.Meta, bits interval.Figure, flows float64) Entropy {
	half := interval.Z95 * math.Sqrt(bits.Variance)
	scaled := func(divisor float64) interval.Estimate {
		round := func(x float64) float64 { return math.Round(1e4*max(0, x)/divisor) / 1e4 }
		return interval.Estimate{Value: round(bits.Value), Low: round(bits.Value - half - bits.Below), High: round(bits.Value + half + bits.Above)}
	}
	return Entropy{Meta: meta, Bits: scaled(1), Normalized: scaled(math.Log2(max(2, flows))).Within(0, 1)}
}
