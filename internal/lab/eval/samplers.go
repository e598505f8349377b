package eval

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/lab/eval/baseline"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
)

// sampled is each flow's size as a collector would work it out.
func (t *trace) sampled(s sampler.Sampler) []float64 {
	estimates, rate := make([]float64, len(t.sizes)), float64(s.Rate())
	var picked []int
	for flows, hashes := range t.bursts() {
		picked = s.Pick(hashes, picked[:0])
		for _, i := range picked {
			estimates[flows[i]] += rate
		}
	}
	return estimates
}

type contestant struct {
	name      string
	estimates func(*trace) []float64
}

func samplersAt(layers int, seed uint64) (rate int, all []contestant, err error) {
	paper := sketchflow.Layer{Bits: 8, Threshold: 6}
	rate = int(math.Ceil(math.Pow(paper.Interval(), float64(layers))))
	enter := func(name string) func(sampler.Sampler, error) {
		return func(s sampler.Sampler, newErr error) {
			all, err = append(all, contestant{name, func(t *trace) []float64 { return t.sampled(s) }}), errors.Join(err, newErr)
		}
	}
	published := slices.Repeat([]sketchflow.Layer{paper}, layers)
	enter("SketchFlow, as published")(sketchflow.New(sketchflow.Options{Rate: rate, Seed: seed, Layers: published, Overlap: true, Cold: true}))
	enter("SketchFlow, warm")(sketchflow.New(sketchflow.Options{Rate: rate, Seed: seed, Layers: published, Overlap: true}))
	enter("SketchFlow, the agent's")(sketchflow.New(sketchflow.Options{Rate: rate, Seed: seed}))
	enter("stride")(sampler.NewStride(rate, seed))
	enter("random (sFlow)")(sampler.NewRandom(rate, seed))
	enter("systematic")(&baseline.Systematic{Every: rate}, nil)
	return rate, append(all, contestant{"sketch-guided", func(t *trace) []float64 {
		guided, estimates := baseline.NewGuided(layers*4*sketchflow.DefaultWords, rate, t.hashes, t.sizes, seed), make([]float64, len(t.sizes))
		for flows, hashes := range t.bursts() {
			for i, hash := range hashes {
				estimates[flows[i]] += guided.Weight(hash)
			}
		}
		return estimates
	}}), err
}

func compareSamplers(l *lab) {
	const mostLayers, fewestSamples, fewestFlows = 4, 200, 5
	t, rates := l.trace, axis{"Sampling interval N (packets), at 1 to 4 layers", true}
	l.note("A layer has 128 KB. The published and the warm SketchFlow fire at 6 of 8 bits, and N is their interval, rounded up. " +
		"Sketch-guided sampling has the same memory, and is tuned in hindsight to the same number of samples.")
	large := l.figure("large", "Error of flows with 10 N packets or more", rates, axis{"RMS relative error (%)", true})
	bias := l.figure("bias", "Error of the total traffic", rates, axis{"Estimated total against the true one (%)", false})
	precision := l.figure("precision", "Sampled flows that have N packets or more", rates, axis{"Precision (0 to 1)", false})
	recall := l.figure("recall", "Flows of N packets or more that were sampled", rates, axis{"Recall (0 to 1)", false})

	for layers := 1; layers <= mostLayers; layers++ {
		rate, contestants, err := samplersAt(layers, l.seeded(layers))
		if len(t.packets) < fewestSamples*rate {
			l.note("Skipped %d layers: that needs %d packets.", layers, fewestSamples*rate)
			continue
		}
		n := float64(rate)
		bySize := l.figure(fmt.Sprint("size-", layers), fmt.Sprintf("Error by flow size, sampling 1 packet in %d", rate),
			axis{"Flow size, from this to four times it (packets)", true}, axis{"RMS relative error (%)", true})
		for _, c := range contestants {
			if l.failed(err) {
				return
			}
			estimates := c.estimates(t)
			rms, _ := relativeRMS(estimates, t.sizes, 10*n, math.Inf(1))
			flows := detect(estimates, 1, t.sizes, n)
			large.add(c.name, n, 100*rms)
			bias.add(c.name, n, 100*(sum(estimates)/t.total()-1))
			precision.add(c.name, n, flows.precision())
			recall.add(c.name, n, flows.recall())
			for low := n / 4; low < t.total(); low *= 4 {
				if rms, count := relativeRMS(estimates, t.sizes, low, 4*low); count >= fewestFlows {
					bySize.add(c.name, low, 100*rms)
				}
			}
		}
		l.progress(float64(layers) / mostLayers)
	}
}
