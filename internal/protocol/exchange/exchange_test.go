package exchange

import (
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestRounds(t *testing.T) {
	s := testbed.Must(server.NewServer(&server.Options{DontListen: true, NoSigs: true, NoLog: true}))
	s.Start()
	defer s.Shutdown()
	conn := testbed.Must(nats.Connect("", nats.InProcessServer(s)))
	defer conn.Close()

	// round has taps announce together, and returns the first one's sizes.
	even := sizes{100, 1024}
	round := func(start int64, volumes map[string]uint64) (first sizes) {
		var all sync.WaitGroup
		for agent, volume := range volumes {
			all.Go(func() {
				own := announcement{Agent: agent, Start: start, Epoch: time.Minute, Packets: volume, Flows: float64(volume), Width: even.Width, K: even.Hashes}
				if dealt := own.ask(t.Context(), conn); agent == "a" {
					first = dealt
				}
			})
		}
		all.Wait()
		return first
	}
	both := map[string]uint64{"a": 900, "b": 100}
	if got := round(0, both); got != even {
		t.Errorf("with no collector: %+v", got)
	}
	testbed.Check(Listen(conn))
	for _, c := range []struct {
		what    string
		start   int64
		volumes map[string]uint64
		want    sizes
	}{
		{"the first round", 1, both, sizes{120, 6388}},
		{"the next", 2, both, sizes{120, 6388}},
		{"late for it", 2, map[string]uint64{"a": 5}, even},
		{"without a dead tap", 3, map[string]uint64{"a": 5}, sizes{100, 7098}},
	} {
		if got := round(c.start, c.volumes); got != c.want {
			t.Errorf("%s: got %+v, want %+v", c.what, got, c.want)
		}
	}
}
