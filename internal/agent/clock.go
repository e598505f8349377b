package agent

import "time"

// smallestStep is far more than NTP slews a clock between two looks at it.
const smallestStep = 100 * time.Millisecond

// stepWatch notices when the wall clock jumps against the monotonic one.
type stepWatch struct {
	origin int64 // the wall time at which the monotonic clock was zero, as last seen
}

// look returns by how much the wall clock has jumped since the last look, or zero.
func (w *stepWatch) look(wall int64, monotonic time.Duration) (step time.Duration) {
	before := w.origin
	w.origin = wall - int64(monotonic)
	if step = time.Duration(w.origin - before); before == 0 || step.Abs() < smallestStep {
		return 0
	}
	return step
}

// readClocks reads both clocks at one moment: a thread that is put aside between the two would see a step.
func readClocks(since time.Time) (wall int64, monotonic time.Duration) {
	for {
		before, now := time.Since(since), time.Now()
		if time.Since(since)-before < smallestStep/10 {
			return now.UnixNano(), now.Sub(since)
		}
	}
}

func (a *agent) noteClockStep(step time.Duration) {
	a.clockSteps.Add(1)
	a.log.Warn("the clock jumped, so the epochs around now are longer or shorter than they say", "by", step.Round(time.Millisecond))
	if a.publisher != nil {
		a.publisher.client.NoteClockStep()
	}
}
