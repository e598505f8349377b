package paths

import "testing"

func TestADeficitThatNoSampleShowsIsNotSureLoss(t *testing.T) {
	const packets, chance = 40_000, 0.28
	l := losses{tried: packets, counted: packets, lost: 27, deficit: 27, lossy: 27, inner: packets * chance}
	if got := l.share(packets, chance); got.Low != 0 || got.High < 27.0/packets {
		t.Errorf("with no sample missing: %+v", got)
	}
	l.witnessed = 8
	if got := l.share(packets, chance); got.Low == 0 {
		t.Errorf("with eight missing: %+v", got)
	}
}
