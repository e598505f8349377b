package sketchflow_test

import (
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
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
		{"sketchflow", testbed.Must(sketchflow.New(sketchflow.Options{Rate: rate, Seed: 2})), 0.3, 0.01},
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
	paper := sketchflow.Options{Rate: 95, Layers: []sketchflow.Layer{{Bits: 8, Threshold: 6}, {Bits: 8, Threshold: 6}}, Overlap: true}
	warm, _ := accuracy(testbed.Must(sketchflow.New(paper)), hashes, sizes)
	paper.Cold = true
	cold, _ := accuracy(testbed.Must(sketchflow.New(paper)), hashes, sizes)
	if cold > -0.15 || math.Abs(warm) > 0.05 {
		t.Errorf("total traffic is off by %.3f from cold and %.3f from warm", cold, warm)
	}
}

var rates = []int{10, 20, 32, 50, 100, 256, 1000}

func TestOnePacketFlowsKeepTheRate(t *testing.T) {
	t.Parallel()
	mice, source := make([]uint64, 1<<20), rng.Source(1)
	for _, rate := range rates {
		const wanted = 100_000 // samples, so that chance is 0.3%
		sketch, items, samples := testbed.Must(sketchflow.New(sketchflow.Options{Rate: rate, Seed: 1})), 0, 0
		for ; items < wanted*rate; items += len(mice) {
			for i := range mice {
				mice[i] = source.Uint64()
			}
			samples += len(sketch.Pick(mice, nil))
		}
		if share := float64(samples*rate) / float64(items); math.Abs(share-1) > 0.01 {
			t.Errorf("1 in %d, by %v, takes %.3f of its samples", rate, sketchflow.Plan(rate), share)
		}
	}
}

func flowHashes(path string) (hashes []uint64) {
	file, batch := testbed.Must(pcapfile.Open(path)), new(packet.Batch)
	defer file.Close()
	parser, hasher := testbed.Must(packet.NewParser(packet.ParserOptions{})), testbed.Must(packet.NewHasher(packet.HasherOptions{}))
	for burst, err := file.Receive(); err == nil; burst, err = file.Receive() {
		parser.Parse(burst, batch)
		hasher.Hash(batch)
		hashes = append(hashes, batch.Flow[:batch.Count]...)
	}
	return hashes
}

// A capture of 2,000 packets gives two samples at 1 in 1,000, so 30 seeds cannot show a bias of 1.5%.
// Each seed therefore takes the capture as often as is needed, with its flows in other vectors each time.
func TestRealCapturesKeepTheRate(t *testing.T) {
	t.Parallel()
	const seeds, wanted = 30, 40_000
	var captures [][]uint64
	for _, capture := range testbed.Captures(t, "traffic/") {
		captures = append(captures, flowHashes(capture.Path))
	}
	for _, rate := range []int{10, 30, 100, 1000} {
		items, samples, plan := make([]int, len(captures)), make([]int, len(captures)), sketchflow.Plan(rate)
		for seed := range uint64(seeds) {
			sketch, source := testbed.Must(sketchflow.New(sketchflow.Options{Rate: rate, Seed: seed, Layers: plan})), rng.Source(seed)
			for i, hashes := range captures {
				for ; items[i] < int(seed+1)*wanted*rate/seeds; items[i] += len(hashes) {
					salt := source.Uint64() | 1
					for j := range hashes {
						hashes[j] *= salt
					}
					samples[i] += len(sketch.Pick(hashes, nil))
				}
			}
		}
		for i, capture := range testbed.Captures(t, "traffic/") {
			bias := float64(samples[i]*rate)/float64(items[i]) - 1
			if t.Logf("%s at 1 in %d: %+.2f%%", capture.Name, rate, 100*bias); math.Abs(bias) > 0.015 {
				t.Error("that is more than 1.5% off")
			}
		}
	}
}
