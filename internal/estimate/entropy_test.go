package estimate_test

import (
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// The flow sample holds few of the calls, and most have too few sampled packets to size themselves.
func TestEntropyFindsMiddlingFlowsInASwarm(t *testing.T) {
	t.Parallel()
	const seeds = 10
	w, squares := newWorld("one tap", 30, 1024, map[string]int{"calls": 10_000, "swarm": 10_000}), 0.0
	for seed := range uint64(seeds) {
		o := w.run(seed)
		flows := o.truth(0, 2)
		miss, total := testbed.Must(distinct.MeasureEntropy(o.view(0, 2), selection("", "", 0))).Bits.Value, flows.total().packets
		for _, a := range flows {
			miss += a.packets / total * math.Log2(a.packets/total)
		}
		squares += miss * miss
	}
	if rms := math.Sqrt(squares / seeds); rms > 0.12 {
		t.Errorf("the entropy errs by %.2f bits", rms)
	}
}

func TestTheEntropyOfASampledSwarmIsNotCalledExact(t *testing.T) {
	t.Parallel()
	o := newWorld("one tap", 1000, 256, map[string]int{"swarm": 5000}).run(1)
	bits := testbed.Must(distinct.MeasureEntropy(o.view(0, 2), selection("", "", 0))).Bits
	if bits.Low == bits.High || !holds(bits, math.Log2(5000)) {
		t.Errorf("5,000 flows of one packet have %+v bits", bits)
	}
}
