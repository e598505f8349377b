package attacks_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func attacker(ipv6 bool) *testbed.Attacker {
	return testbed.NewAttacker(rand.New(rand.NewPCG(19, 5)), ipv6)
}

func framesOf(count int, frame func() []byte) (frames [][]byte) {
	for range count {
		frames = append(frames, frame())
	}
	return frames
}

// play sends frames at a rate, in turn on each list of links, until they end or enough says so.
func play(lab *rig.Lab, frames [][]byte, perSecond int, routes [][]string, enough func() bool) (began time.Time, reached float64) {
	senders := map[string]func([]byte) bool{}
	for _, route := range routes {
		for _, link := range route {
			send, done := lab.Sender(link)
			defer done()
			senders[link] = send
		}
	}
	sent := 0
	for began = time.Now(); sent < len(frames) && !enough(); time.Sleep(time.Millisecond) {
		for due := min(len(frames), sent+1000, int(time.Since(began).Seconds()*float64(perSecond))); sent < due; sent++ {
			for _, link := range routes[sent%len(routes)] {
				senders[link](frames[sent])
			}
		}
	}
	return began, float64(sent) / time.Since(began).Seconds()
}

func never() bool { return false }

var oneWire = [][]string{{"wire"}}

// recorder is a program for --on-event.
type recorder string

func newRecorder(t testing.TB) recorder {
	path := filepath.Join(t.TempDir(), "record")
	testbed.Check(os.WriteFile(path, []byte("#!/bin/sh\n[ -e \"$0.first\" ] || date +%s%N >\"$0.first\"\ncat >>\"$0.events\"\n"), 0o700))
	return recorder(path)
}

// first is when it first ran, or zero.
func (r recorder) first() time.Time {
	var nanos int64
	text, _ := os.ReadFile(string(r) + ".first")
	if _, err := fmt.Sscanln(string(text), &nanos); err != nil {
		return time.Time{}
	}
	return time.Unix(0, nanos)
}

func (r recorder) hasRun() bool { return !r.first().IsZero() }

// await waits for so many calls, and returns all that there have been.
func (r recorder) await(t testing.TB, calls int) (events []detect.Event) {
	t.Helper()
	var text []byte
	rig.Eventually(t, fmt.Sprint(calls, " actions"), func() bool {
		text, _ = os.ReadFile(string(r) + ".events")
		return strings.Count(string(text), "\n") >= calls
	})
	for line := range strings.Lines(string(text)) {
		events = append(events, rig.Decode[detect.Event](t, line))
	}
	return events
}

func eventsOf(lab *rig.Lab, c rig.Collector) []detect.Event {
	_, body := lab.Get(c.URL + "/api/v1/events")
	return rig.Decode[query.Events](lab.T, body).Events
}

// threeTaps has an agent on each of three links, and returns their far ends.
func threeTaps(lab *rig.Lab, c rig.Collector, flags ...string) (wires []string) {
	for i := range 3 {
		wire, tap := fmt.Sprint("wire", i), fmt.Sprint("tap", i)
		for _, command := range []string{"ip link add " + wire + " type veth peer name " + tap, "ip link set " + wire + " up", "ip link set " + tap + " up"} {
			lab.Run(command)
		}
		lab.Agent(append([]string{"--name", tap, "--input", "packet:" + tap, "--collector", c.Bus}, flags...)...)
		wires = append(wires, wire)
	}
	return wires
}
