package sketchflow_test

import (
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func trace(seed uint64, packets int) (hashes []uint64, sizes map[uint64]int) {
	options := synth.Defaults()
	options.Seed, options.Packets = seed, packets
	sizes = map[uint64]int{}
	for p := range options.Traffic() {
		hashes = append(hashes, p.FlowID)
		sizes[p.FlowID]++
	}
	return hashes, sizes
}

// accuracy returns the relative error of the total, and the RMS relative error of flows of
// 1,000 packets and more.
func accuracy(s sampler.Sampler, hashes []uint64, sizes map[uint64]int) (total, rms float64) {
	estimates := map[uint64]int{}
	var picked []int
	for start := 0; start < len(hashes); start += 128 {
		picked = s.Pick(hashes[start:min(start+128, len(hashes))], picked[:0])
		for _, i := range picked {
			estimates[hashes[start+i]] += s.Rate()
			total += float64(s.Rate())
		}
	}
	var flows float64
	for flow, size := range sizes {
		if size >= 1000 {
			relative := float64(estimates[flow]-size) / float64(size)
			rms += relative * relative
			flows++
		}
	}
	return total/float64(len(hashes)) - 1, math.Sqrt(rms / flows)
}

func TestPerFlowSamplersBeatRandomSampling(t *testing.T) {
	const rate = 100
	hashes, sizes := trace(1, 1<<23)
	_, randomRMS := accuracy(testbed.Must(sampler.NewRandom(rate, 1)), hashes, sizes)
	for _, c := range []struct {
		name            string
		sampler         sampler.Sampler
		maxRatio, total float64
	}{
		{"sketchflow", testbed.Must(sketchflow.New(sketchflow.Options{Rate: rate, Seed: 2})), 0.4, 0.03},
		{"stride", testbed.Must(sampler.NewStride(rate, 3)), 0.25, 0.01},
	} {
		total, rms := accuracy(c.sampler, hashes, sizes)
		t.Logf("%s: total %+.2f%%, RMS %.4f, %.3f of random's %.4f", c.name, 100*total, rms, rms/randomRMS, randomRMS)
		if rms > c.maxRatio*randomRMS || math.Abs(total) > c.total {
			t.Errorf("%s: want at most %v of random's error, and the total within %v", c.name, c.maxRatio, c.total)
		}
	}
}

func TestColdStartSwallowsTraffic(t *testing.T) {
	hashes, sizes := trace(1, 1<<20)
	paper := sketchflow.Options{Rate: 95, Layers: []sketchflow.Layer{{Bits: 8, Threshold: 6}, {Bits: 8, Threshold: 6}}}
	warm, _ := accuracy(testbed.Must(sketchflow.New(paper)), hashes, sizes)
	paper.Cold = true
	cold, _ := accuracy(testbed.Must(sketchflow.New(paper)), hashes, sizes)
	if cold > -0.15 || math.Abs(warm) > 0.05 {
		t.Errorf("total traffic is off by %.3f from cold and %.3f from warm", cold, warm)
	}
}

func TestMiceAloneKeepTheRate(t *testing.T) {
	mice, source := make([]uint64, 1<<22), rng.Source(1)
	for i := range mice {
		mice[i] = source.Uint64()
	}
	for _, rate := range []int{20, 32, 50, 100, 256, 1000} {
		sketch := testbed.Must(sketchflow.New(sketchflow.Options{Rate: rate, Seed: 1}))
		if share := float64(len(sketch.Pick(mice, nil))*rate) / float64(len(mice)); math.Abs(share-1) > 0.06 {
			t.Errorf("1 in %d, by %v, takes %.3f of its samples", rate, sketchflow.Plan(rate), share)
		}
	}
}
