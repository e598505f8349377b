package estimate

import "math"

// Entropy is the answer of the query entropy.
type Entropy struct {
	Meta
	// Bits is the entropy of which flow a packet belongs to.
	Bits Estimate `json:"bits"`
	// Normalized divides that by log2 of the flows: 1 if all are of one size, 0 if one has everything.
	Normalized Estimate `json:"normalized"`
}

// Entropy is log2 of all packets, less the mean over packets of log2 of their flow's size.
func (v *View) Entropy(Selection) (Entropy, error) {
	if s, notes := v.structure(); s != nil {
		return s.entropy(v, notes), nil
	}
	if err := v.needSamples("the sizes of small flows"); err != nil {
		return Entropy{}, err
	}
	total := v.Packets()
	if total.Value == 0 {
		return Entropy{Meta: v.meta(fromBoth)}, nil
	}
	meanLog, notes := v.meanLogSize(total.Value)
	relative := (total.High - total.Low) / (2 * z95 * total.Value * math.Ln2)
	return entropyOf(v.meta(fromBoth, notes...), figure{value: math.Log2(total.Value) - meanLog.value, variance: meanLog.variance + relative*relative}, v.Flows().Value), nil
}

func (s *sketch) entropy(v *View, notes []string) Entropy {
	var all weighted
	var flows, shortfall float64
	s.each(func(size figure) {
		all.add(size.value, math.Log2(size.value))
		flows, shortfall = flows+1, shortfall+size.variance/(2*size.value*math.Ln2)
	})
	// Averaging within buckets makes sizes look more even than they are, by about this much.
	bias := shortfall / max(all.weight, 1)
	return entropyOf(v.meta(s.name, notes...), figure{value: math.Log2(max(all.weight, 1)) - all.mean() - bias, variance: bias * bias}, flows)
}

func entropyOf(meta Meta, bits figure, flows float64) Entropy {
	half := z95 * math.Sqrt(bits.variance)
	scaled := func(divisor float64) Estimate {
		round := func(x float64) float64 { return math.Round(1e4*max(0, x)/divisor) / 1e4 }
		return Estimate{round(bits.value), round(bits.value - half), round(bits.value + half)}
	}
	return Entropy{Meta: meta, Bits: scaled(1), Normalized: scaled(math.Log2(max(2, flows))).within(0, 1)}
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

// meanLogSize lets the packet sample say how packets divide among flows. A flow that is large
// enough to size stands for itself; for the rest, the flow sample gives the mean.
func (v *View) meanLogSize(total float64) (mean figure, notes []string) {
	var counted, sampled, small weighted
	var smallHits, sizeNoise float64
	for i := range v.flows {
		e := &v.flows[i]
		s := v.flowSize(e)
		logSize := math.Log2(max(s.packets.value, 1))
		switch {
		case v.exact || s.repeats || e.wellSampled():
			counted.add(s.packets.value, logSize)
			sizeNoise += s.packets.variance
		case e.hits.count >= thin || e.seen.samples >= wellSampled/2*float64(max(e.seen.taps, 1)):
			sampled.add(e.hits.count, logSize)
		default:
			smallHits += e.hits.count
			if e.slot != nil {
				small.add(s.packets.value, logSize)
			}
		}
	}
	sampled.add(smallHits, small.mean())
	share := min(1, counted.weight/total)
	mean.value = share*counted.mean() + (1-share)*sampled.mean()
	if v.exact || sampled.weight == 0 {
		return mean, nil
	}

	m := small.mean()
	smallVariance := max(0, small.squares2-2*m*small.sum2+m*m*small.weight2) / max(small.weight*small.weight, 1) * (1 - v.flowScale.Chance)
	spread := max(0, sampled.squares/sampled.weight-sampled.mean()*sampled.mean())
	smallShare, gap := smallHits/sampled.weight, counted.mean()-sampled.mean()+1/math.Ln2
	// Flows that are sized because they were sampled often tend to have been lucky.
	selection := 0.15 * (1 - share) * (1 - smallShare) * (1 - v.packetScale.Chance)
	mean.variance = (1-share)*(1-share)*(spread/sampled.weight*(1-v.packetScale.Chance)+smallShare*smallShare*smallVariance) +
		gap*gap*sizeNoise/(total*total) + selection*selection
	// The terms are not independent. Over 300 seeds of generated traffic, errors were this much larger.
	mean.variance *= 1.25
	if v.flowScale.Chance < 0.5 && v.flowScale.Filled < 100*thin {
		notes = append(notes, "the sample is too thin for a reliable entropy; raise --slots")
	}
	return mean, notes
}
