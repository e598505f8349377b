package bus

import (
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
)

func TestTurnsCoverTheSpreadEvenly(t *testing.T) {
	const epoch, spread, agents = 10 * time.Second, 8 * time.Second, 4000
	end := time.Unix(1e9, 0)
	c := &Client{Now: func() time.Time { return end }, spread: spread}
	var seconds [spread / time.Second]int
	for agent := range agents {
		label := Label{Agent: fmt.Sprint("edge-", agent), Start: end.Add(-epoch).UnixNano(), Length: epoch}
		seconds[c.UntilTurn(label)/time.Second]++
		old, unfinished, replay := label, label, label
		old.Start, unfinished.Start, replay.Replay = label.Start-int64(epoch), end.UnixNano(), true
		if waits := c.UntilTurn(old) + c.UntilTurn(unfinished) + c.UntilTurn(replay); waits != 0 {
			t.Fatalf("Reports that should go at once wait for %v", waits)
		}
	}
	for _, count := range seconds {
		if share := agents / len(seconds); count < share*8/10 || count > share*12/10 {
			t.Fatalf("agents by second: %v", seconds)
		}
	}
}

func FuzzLabel(f *testing.F) {
	f.Add(Label{Agent: "a b&c", Length: 1, Parts: 2, Clock: Clock{Ahead: 5}, Rollup: Rollup{Through: 9}}.encode(1))
	f.Fuzz(func(t *testing.T, text string) {
		label, part, err := ReadLabel(nats.Header{partHeader: {text}})
		if err != nil {
			return
		}
		again, samePart, err := ReadLabel(nats.Header{partHeader: {label.encode(part)}})
		if err != nil || again != label || samePart != part || part >= label.Parts {
			t.Fatalf("part %d of %+v comes back as part %d of %+v: %v", part, label, samePart, again, err)
		}
	})
}
