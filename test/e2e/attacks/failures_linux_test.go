package attacks_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func waitsLong(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits long; the simulation in internal/detect has the same failure")
	}
	t.Parallel()
}

func protecting(perSecond int) []string {
	return []string{"--protect", "192.0.2.0/24", "--max-pps", fmt.Sprint(perSecond)}
}

// toVictims makes UDP frames to each of the first hosts of 192.0.2.0/24 in turn.
func toVictims(count int) func() []byte {
	serial := 0
	return func() []byte {
		serial++
		frame := []byte{
			2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0,
			0x45, 0, 0, 46, 0, 0, 0, 0, 64, 17, 0, 0, 203, 0, 113, 9, 192, 0, 2, byte(1 + serial%count),
			0x0F, 0xA0, 0x13, 0x88, 0, 26, 0, 0,
		}
		binary.BigEndian.PutUint16(frame[18:], uint16(serial))
		return append(frame, make([]byte, 18)...)
	}
}

// flood goes on for two minutes, or until it is stopped.
func flood(lab *rig.Lab, frame func() []byte, perSecond int) (stop func()) {
	var over atomic.Bool
	var playing sync.WaitGroup
	frames := slices.Repeat(framesOf(4*perSecond, frame), 30)
	playing.Go(func() { play(lab, frames, perSecond, oneWire, over.Load) })
	return func() {
		over.Store(true)
		playing.Wait()
	}
}

func (r recorder) all(t testing.TB) []detect.Event {
	_, err := os.Stat(string(r) + ".events")
	if err != nil {
		return nil
	}
	return r.await(t, 0)
}

// expect checks the states of all calls so far.
func (r recorder) expect(t testing.TB, states ...string) []detect.Event {
	t.Helper()
	calls := r.all(t)
	if !slices.EqualFunc(calls, states, func(call detect.Event, state string) bool { return call.State == state }) {
		t.Fatalf("want the calls %q, got %+v", states, calls)
	}
	return calls
}

// byVictim gives each one's states, separated by spaces.
func (r recorder) byVictim(t testing.TB) map[string]string {
	states := map[string]string{}
	for _, call := range r.all(t) {
		states[call.Victim] = strings.TrimSpace(states[call.Victim] + " " + call.State)
	}
	return states
}

func (r recorder) expectEach(t testing.TB, victims int, want string) {
	t.Helper()
	byVictim := r.byVictim(t)
	for victim, states := range byVictim {
		if states != want {
			t.Fatalf("%s has had %q, want %q", victim, states, want)
		}
	}
	if len(byVictim) != victims {
		t.Fatalf("%d victims have had calls, want %d", len(byVictim), victims)
	}
}

// findingsOf are as a released agent sends them.
func findingsOf(victims int) (findings []detect.Finding) {
	now := time.Now().UTC()
	for i := range victims {
		findings = append(findings, detect.Finding{Revision: 1, Noticed: now, Event: detect.Event{
			ID: fmt.Sprintf("%016x", i), State: detect.Ongoing, Victim: fmt.Sprint("192.0.2.", i+1), Direction: detect.Inbound,
			Kind: "UDP flood", Start: now, Peak: now, Last: now, FoundBy: []string{"edge"},
		}})
	}
	return findings
}

func ended(findings []detect.Finding) (ends []detect.Finding) {
	for _, f := range findings {
		f.Revision++
		f.State = detect.Ended
		f.Last = time.Now().UTC()
		f.End = f.Last
		ends = append(ends, f)
	}
	return ends
}

func store(t testing.TB, c rig.Collector, findings []detect.Finding, options ...nats.Option) {
	conn := testbed.Must(nats.Connect(c.Bus, options...))
	defer conn.Close()
	for _, f := range findings {
		_, err := conn.Request("sketchtap.event."+f.ID, f.Marshal(), rig.Patience)
		if err != nil {
			t.Fatal(err)
		}
	}
}

// busLink stands between an agent and its collector.
type busLink struct {
	address string       // in the lab
	delay   atomic.Int64 // of what the agent sends
	cut     atomic.Bool  // nothing passes, and nothing says so
}

func newBusLink(lab *rig.Lab, bus string) *busLink {
	var listener net.Listener
	lab.Inside(func() { listener = testbed.Must(new(net.ListenConfig).Listen(lab.T.Context(), "tcp", "127.0.0.1:0")) })
	link := &busLink{address: listener.Addr().String()}
	lab.T.Cleanup(func() {
		link.cut.Store(false)
		_ = listener.Close()
	})
	go func() {
		for {
			agent, err := listener.Accept()
			if err != nil {
				return
			}
			collector, err := lab.Dial("tcp", bus)
			if err != nil {
				_ = agent.Close()
				continue
			}
			go link.carry(collector, agent, &link.delay)
			go link.carry(agent, collector, new(atomic.Int64))
		}
	}()
	return link
}

func (l *busLink) carry(to io.WriteCloser, from io.Reader, delay *atomic.Int64) {
	type piece struct {
		data []byte
		due  time.Time
	}
	pieces := make(chan piece, 1000)
	go func() {
		defer close(pieces)
		buffer := make([]byte, 1<<16)
		for {
			length, err := from.Read(buffer)
			if err != nil {
				return
			}
			pieces <- piece{slices.Clone(buffer[:length]), time.Now().Add(time.Duration(delay.Load()))}
		}
	}()
	for p := range pieces {
		time.Sleep(time.Until(p.due))
		for l.cut.Load() {
			time.Sleep(50 * time.Millisecond)
		}
		_, _ = to.Write(p.data) // the other direction notices a closed connection
	}
	_ = to.Close()
}
