package sketchflow_test

import (
	"fmt"
	"hash/maphash"
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
)

func TestInterval(t *testing.T) {
	if got := (sketchflow.Layer{Bits: 8, Threshold: 6}).Interval(); math.Abs(got-9.742857) > 1e-6 {
		t.Errorf("6 of 8 bits take %v items", got)
	}
}

func TestEveryRateHasAPlan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rate, product := rapid.IntRange(3, sampler.MaxRate).Draw(t, "rate"), 1.0
		for _, layer := range sketchflow.Plan(rate) {
			product *= layer.Interval()
		}
		if entryNoise := 1/product - 1/float64(rate); entryNoise < 0 || entryNoise > 0.1 {
			t.Fatalf("the layers multiply to %v", product)
		}
	})
}

func TestImpossibleOptionsAreRefused(t *testing.T) {
	for _, options := range []sketchflow.Options{
		{Rate: 10, Words: 1000},
		{Rate: 9, Layers: []sketchflow.Layer{{Bits: 8, Threshold: 6}}},
		{Rate: 99, Layers: []sketchflow.Layer{{Bits: 8, Threshold: 9}}},
		{Rate: 99, Layers: []sketchflow.Layer{{Bits: 17, Threshold: 9}}},
	} {
		if _, err := sketchflow.New(options); err == nil {
			t.Errorf("%+v was taken", options)
		}
	}
}

func Example() {
	sketch, err := sketchflow.New(sketchflow.Options{Rate: 100})
	if err != nil {
		panic(err)
	}
	hash, estimate := maphash.String(maphash.MakeSeed(), "any key"), 0
	for range 1_000_000 {
		estimate += sketch.Rate() * len(sketch.Pick([]uint64{hash}, nil))
	}
	fmt.Printf("%.1f million\n", float64(estimate)/1e6)
	// Output: 1.0 million
}
