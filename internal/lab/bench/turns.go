package bench

import (
	"context"
	"time"
)

// turn is short, so that whatever else the machine does slows all loops alike.
const turn = 20 * time.Millisecond

// loop is one of the things that are compared.
type loop struct {
	name    string
	step    func() (frames uint64)
	between func() // follows each turn, untimed, if not nil
	frames  uint64
	elapsed time.Duration
}

func takeTurns(ctx context.Context, loops []*loop, each time.Duration) {
	for again := true; again; again = loops[0].elapsed < each && ctx.Err() == nil {
		for _, l := range loops {
			started := time.Now()
			for time.Since(started) < turn {
				l.frames += l.step()
			}
			if l.elapsed += time.Since(started); l.between != nil {
				l.between()
			}
		}
	}
}
