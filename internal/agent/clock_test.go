package agent

import (
	"testing"
	"time"
)

func TestAStepIsSeenOnceAndSlewingNever(t *testing.T) {
	var watch stepWatch
	wall, monotonic := readClocks(time.Now())
	for i, jump := range []time.Duration{0, time.Millisecond, time.Hour, 0, -time.Second, -time.Millisecond} {
		wall, monotonic = wall+int64(statusInterval+jump), monotonic+statusInterval
		if got, want := watch.look(wall, monotonic), jump.Truncate(time.Second); got != want {
			t.Errorf("look %d sees a step of %v, want %v", i, got, want)
		}
	}
}
