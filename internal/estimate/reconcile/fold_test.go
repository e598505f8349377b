package reconcile_test

import (
	"bytes"
	"testing"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func measuredWith(slots, taps int) *report.Report {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Taps, traffic.Packets, options.Profile.Slots = taps, 20_000, slots
	return testbed.Network(traffic, options)
}

func TestAFoldedReportIsTheOneThatFewerSlotsGive(t *testing.T) {
	for _, taps := range []int{1, 3} {
		folded, want := reconcile.Fold(measuredWith(2048, taps), 256), measuredWith(256, taps)
		if !bytes.Equal(testbed.Must(folded.Marshal()), testbed.Must(want.Marshal())) {
			t.Errorf("the Reports of %d taps differ: %s", taps, testbed.Difference(folded, want))
		}
	}
}

func TestAViewsFootprintGrowsWithItsSlots(t *testing.T) {
	small, large := reconcile.NewView(measuredWith(256, 3)).Footprint(), reconcile.NewView(measuredWith(4096, 3)).Footprint()
	if perSlot := (large - small) / (4096 - 256); perSlot < 800 || perSlot > 5000 {
		t.Errorf("views take %d and %d bytes, which is %d for a slot", small, large, perSlot)
	}
}
