package tofino

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/test/testbed"
	"github.com/sketchtap/sketchtap/test/testbed/tofinotest"
)

func testOptions(rate int) Options {
	return Options{Profile: testProfile(), Rate: rate, SamplerSeed: 1, SamplePort: 64, HeaderBytes: 128, Session: 200}
}

func pipelineOf(s *Setup) *tofinotest.Pipeline {
	tables := map[string][]tofinotest.Entry{}
	for _, table := range s.Tables {
		for _, e := range table.Entries {
			tables[table.Name] = append(tables[table.Name], tofinotest.Entry{Exact: e.Exact, Range: e.Range, Action: e.Action, Data: e.Data})
		}
	}
	return tofinotest.NewPipeline(tables)
}

func TestTheTablesSampleAtTheRateAndBeatRandomSampling(t *testing.T) {
	const flows, samplesEach = 200, 20
	for _, rate := range []int{10, 100, 1000} {
		setup := testbed.Must(NewSetup(testOptions(rate)))
		w, draws := pipelineOf(setup), rand.New(rand.NewPCG(3, 4))
		places, counts := make([]uint32, flows), make([]float64, flows)
		for i := range places {
			places[i] = draws.Uint32()
		}
		frames := flows * samplesEach * rate
		for i := range frames {
			if _, sampled := w.Sample(setup.Registers[0].Values, places[i%flows]); sampled {
				counts[i%flows]++
			}
		}
		var mean, squares float64
		for _, count := range counts {
			mean += count / samplesEach / flows
			miss := count/samplesEach - 1
			squares += miss * miss / flows
		}
		deviation, random := math.Sqrt(squares), math.Sqrt((1-1/float64(rate))/samplesEach)
		t.Logf("rate %d: %.3f of the samples due, error %.3f against %.3f, %.4f recirculations a frame",
			rate, mean, deviation, random, float64(w.Recirculations)/float64(frames))
		if math.Abs(mean-1) > 0.05 || deviation > 0.6*random {
			t.Errorf("rate %d is off target", rate)
		}
	}
}

func TestTheTablesGiveTheAgentsHash(t *testing.T) {
	p, hasher := pipelineOf(testbed.Must(NewSetup(testOptions(1000)))), testbed.Must(packet.NewHasher(testProfile().HasherOptions()))
	for _, name := range []string{"flow", "pair", "identity"} {
		for port := range uint16(2000) {
			key := packet.Key{Src: packet.Addr{1, 2}, Dst: packet.Addr{15: 3}, SrcPort: port}
			record := slices.Concat(key.Src[:], key.Dst[:], binary.BigEndian.AppendUint16(nil, port), make([]byte, 30))
			if got, _ := p.Hash(name, record); got != hasher.FlowHash(key) {
				t.Fatalf("the %s tables hash %v to %x, want %x", name, key, got, hasher.FlowHash(key))
			}
		}
	}
}

func TestTheExtremeRatesFit(t *testing.T) {
	for _, rate := range []int{3, sampler.MaxRate} {
		if _, err := NewSetup(testOptions(rate)); err != nil {
			t.Error(err)
		}
	}
}

func TestWrongOptionsAreNamed(t *testing.T) {
	for cause, spoil := range map[string]func(*Options){
		"takes 0 layers":       func(o *Options) { o.Rate = 2 },
		"rate":                 func(o *Options) { o.Rate = -1 },
		"power of two":         func(o *Options) { o.Profile.Slots = 1000 },
		"sample port 512":      func(o *Options) { o.SamplePort = 512 },
		"a recirculation port": func(o *Options) { o.SamplePort = 196 },
		"mirror session 1021":  func(o *Options) { o.Session = 1021 },
		"0 header bytes":       func(o *Options) { o.HeaderBytes = 0 },
	} {
		options := testOptions(1000)
		spoil(&options)
		_, err := NewSetup(options)
		expectCause(t, err, cause)
	}
}
