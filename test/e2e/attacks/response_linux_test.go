package attacks_test

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// netFlowRecord is a datagram of version 5, with one UDP flow to a host of 192.0.2.0/24 that ends now.
func netFlowRecord(sequence uint32, host byte, packets uint32, lasted time.Duration) (datagram []byte) {
	const uptime = 86_400_000
	now := time.Now()
	for _, word := range []uint32{
		5<<16 | 1, uptime, uint32(now.Unix()), uint32(now.Nanosecond()), sequence, 1,
		0xCB007109, 0xC0000200 | uint32(host), 0, 3<<16 | 4, packets, 100 * packets, uptime - uint32(lasted.Milliseconds()), uptime, 4000<<16 | 5000, 17 << 8, 0, 0,
	} {
		datagram = binary.BigEndian.AppendUint32(datagram, word)
	}
	return datagram
}

func TestAnOldNetFlowRecordEndsNoEvent(t *testing.T) {
	waitsLong(t)
	calls := newRecorder(t)
	c := rig.StartCollector(t, t.TempDir(), append(protecting(1000), "--netflow-listen", "127.0.0.1:0", "--on-event", string(calls))...)
	exporter := func(host byte) net.Conn {
		dialer := net.Dialer{LocalAddr: &net.UDPAddr{IP: net.IPv4(127, 0, 0, host)}}
		conn := testbed.Must(dialer.DialContext(t.Context(), "udp", c.NetFlowAddress()))
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	attacked, other := exporter(1), exporter(2)
	for second := range uint32(40) {
		testbed.Must(attacked.Write(netFlowRecord(second, 80, 5000, time.Second)))
		if second == 25 {
			calls.expect(t, "start")
			testbed.Must(other.Write(netFlowRecord(0, 9, 400, 339*time.Second)))
		}
		time.Sleep(time.Second)
	}
	calls.expect(t, "start")
}

func TestASecondWaveInSFlowIsAnEventOfItsOwn(t *testing.T) {
	waitsLong(t)
	lab, calls := rig.NewLab(t, 1), newRecorder(t)
	c := lab.Collector(t.TempDir(), append(protecting(500), "--sflow-listen", "127.0.0.1:0", "--on-event", string(calls))...)
	lab.Agent("--input", "packet:tap", "--rate", "100", "--sflow", c.SFlowAddress())
	frames := framesOf(50_000, attacker(false).Attacks()[1].Frame)
	play(lab, frames, 5000, oneWire, never)
	play(lab, framesOf(40*200, toVictims(1)), 200, oneWire, never)
	play(lab, frames, 5000, oneWire, never)
	calls.await(t, 3)
	told := calls.expect(t, "start", "end", "start")
	if told[2].ID == told[0].ID || told[2].Start.Sub(told[1].End) < 35*time.Second {
		t.Errorf("the calls are %+v", told)
	}
}

func TestASlowAgentThatJoinsLateCountsInASplitFlood(t *testing.T) {
	waitsLong(t)
	for _, slowness := range []time.Duration{500 * time.Millisecond, 2500 * time.Millisecond} {
		t.Run(slowness.String(), func(t *testing.T) {
			t.Parallel()
			lab, calls := rig.NewLab(t, 1), newRecorder(t)
			c := lab.Collector(t.TempDir(), append(protecting(1000), "--event-hold", "3s", "--on-event", string(calls))...)
			lab.Agent("--name", "quick", "--input", "packet:tap", "--epoch", "4s", "--collector", c.Bus)
			time.Sleep(9 * time.Second)
			for _, command := range []string{"ip link add wire1 type veth peer name tap1", "ip link set wire1 up", "ip link set tap1 up"} {
				lab.Run(command)
			}
			link := newBusLink(lab, c.Bus)
			lab.Agent("--name", "slow", "--input", "packet:tap1", "--epoch", "4s", "--collector", link.address)
			link.delay.Store(int64(slowness))
			play(lab, framesOf(30*1400, attacker(false).Attacks()[0].Frame), 1400, [][]string{{"wire"}, {"wire1"}}, never)
			start := calls.expect(t, "start")[0]
			calls.await(t, 2)
			end := calls.expect(t, "start", "end")[1]
			if start.Replay || len(start.Taps) != 2 || end.Interrupted || start.PacketsPerSecond.Low > 1400 {
				t.Errorf("the calls are %+v and %+v", start, end)
			}
		})
	}
}

const manyVictims = 250

func TestACollectorThatStopsOrDiesMakesTheCallsThatItOwes(t *testing.T) {
	waitsLong(t)
	data, calls := t.TempDir(), newRecorder(t)
	start := func() rig.Collector { return rig.StartCollector(t, data, "--on-event", string(calls)) }
	c := start()
	findings := findingsOf(manyVictims)
	store(t, c, findings)
	c.Stop().Result()
	if len(calls.all(t)) == manyVictims {
		t.Fatal("no start was left for the next run")
	}
	c = start()
	calls.await(t, manyVictims)
	store(t, c, ended(findings))
	c.Kill()
	c = start()
	rig.Eventually(t, "every end", func() bool {
		time.Sleep(200 * time.Millisecond)
		return c.Metric(`event_actions_in_force{action="program"}`) == 0
	})
	repeats := 0
	byVictim := calls.byVictim(t)
	for victim, states := range byVictim {
		if states == "start end end" {
			repeats++
		} else if states != "start end" {
			t.Errorf("%s has had %q", victim, states)
		}
	}
	if len(byVictim) != manyVictims || repeats > 4 { // so many run at once
		t.Errorf("%d victims have had calls, and %d a repeat", len(byVictim), repeats)
	}
}

func TestAnAgentWithNoStateRunsEveryEndWhenItStops(t *testing.T) {
	waitsLong(t)
	lab, calls := rig.NewLab(t, 1), newRecorder(t)
	agent := lab.Agent(append(protecting(10), "--input", "packet:tap", "--on-event", string(calls))...)
	defer flood(lab, toVictims(manyVictims), 40*manyVictims)()
	calls.await(t, manyVictims)
	agent.Stop().Result()
	calls.expectEach(t, manyVictims, "start end")
}

func TestAnAgentGoesOnWithItsEventsAfterARestart(t *testing.T) {
	t.Parallel()
	victims := manyVictims
	if testing.Short() {
		victims = 3
	}
	lab, calls := rig.NewLab(t, 1), newRecorder(t)
	flags := append(protecting(10), "--input", "packet:tap", "--on-event", string(calls), "--event-hold", "1s", "--state", t.TempDir())
	agent := lab.Agent(flags...)
	stopFlood := flood(lab, toVictims(victims), 40*victims)
	defer stopFlood()
	calls.await(t, victims)
	testbed.Check(agent.Signal(syscall.SIGTERM))
	agent.Result()
	agent = lab.Agent(flags...)
	time.Sleep(2 * time.Second)
	agent.Kill()
	calls.expectEach(t, victims, "start")

	stopFlood()
	lab.Agent(flags...)
	for _, call := range calls.await(t, 2*victims) {
		if call.Interrupted {
			t.Fatalf("it has not seen the traffic fall: %+v", call)
		}
	}
	calls.expectEach(t, victims, "start end")
}

func TestAnAgentThatIsRetiredEndsItsEvents(t *testing.T) {
	t.Parallel()
	lab, calls := rig.NewLab(t, 1), newRecorder(t)
	agent := lab.Agent(append(protecting(10), "--input", "packet:tap", "--on-event", string(calls), "--state", t.TempDir())...)
	defer flood(lab, toVictims(1), 200)()
	calls.await(t, 1)
	testbed.Check(agent.Signal(syscall.SIGUSR1))
	agent.Result()
	if !calls.expect(t, "start", "end")[1].Interrupted {
		t.Error("the end is not marked as interrupted")
	}
}

func TestSilenceMakesAnEventUnknownAndDoesNotEndIt(t *testing.T) {
	waitsLong(t)
	for _, silence := range []string{"cut off", "agent stalls", "collector stalls", "link down"} {
		t.Run(silence, func(t *testing.T) {
			t.Parallel()
			lab, atAgent, atCollector := rig.NewLab(t, 1), newRecorder(t), newRecorder(t)
			rules := append(protecting(200), "--event-hold", "3s")
			c := lab.Collector(t.TempDir(), slices.Concat(rules, []string{"--on-event", string(atCollector)})...)
			link := newBusLink(lab, c.Bus)
			agent := lab.Agent(slices.Concat(rules, []string{"--input", "packet:tap", "--epoch", "2s", "--collector", link.address, "--on-event", string(atAgent)})...)
			stopFlood := flood(lab, toVictims(1), 600)
			defer func() { stopFlood() }()
			rig.Eventually(t, "both to find it", func() bool {
				time.Sleep(200 * time.Millisecond)
				events := eventsOf(lab, c)
				return len(events) == 1 && len(events[0].FoundBy) == 2
			})
			set := func(silent bool) {
				signal := map[bool]syscall.Signal{true: syscall.SIGSTOP, false: syscall.SIGCONT}[silent]
				switch silence {
				case "cut off":
					link.cut.Store(silent)
				case "agent stalls":
					testbed.Check(agent.Signal(signal))
				case "collector stalls":
					testbed.Check(c.Signal(signal))
				case "link down":
					if silent { // nothing can be sent meanwhile
						stopFlood()
						lab.Run("ip link set wire down")
					} else {
						lab.Run("ip link set wire up")
						stopFlood = flood(lab, toVictims(1), 600)
					}
				}
			}
			set(true)
			time.Sleep(45 * time.Second)
			if silence != "collector stalls" {
				table := lab.Run(rig.Program + " query events --url " + c.URL)
				events := eventsOf(lab, c)
				if events[0].State != detect.Unknown || !events[0].End.IsZero() || !strings.Contains(table, "unknown") || lab.Metric(c, "events_unknown") != 1 {
					t.Errorf("the silence gives %+v, and\n%s", events, table)
				}
				t.Log("\n" + table)
			}
			set(false)
			time.Sleep(20 * time.Second)
			atAgent.expect(t, "start")
			atCollector.expect(t, "start")
			stopFlood()
			for _, calls := range []recorder{atAgent, atCollector} {
				calls.await(t, 2)
				if calls.expect(t, "start", "end")[1].Interrupted {
					t.Error("the end is marked as interrupted")
				}
			}
		})
	}
}

func TestAWebhookThatWasDownOrBusyGetsItsEnds(t *testing.T) {
	waitsLong(t)
	const retryAfter = 5 * time.Second
	var lock sync.Mutex
	var got []string
	var busyUntil time.Time
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		lock.Lock()
		defer lock.Unlock()
		var call detect.Event
		testbed.Check(json.NewDecoder(r.Body).Decode(&call))
		switch {
		case call.State == detect.Ended && busyUntil.IsZero():
			busyUntil = time.Now().Add(retryAfter)
			w.Header().Set("Retry-After", fmt.Sprint(retryAfter.Seconds()))
			w.WriteHeader(http.StatusTooManyRequests)
		case time.Now().Before(busyUntil):
			got = append(got, "too soon")
		default:
			got = append(got, call.State)
		}
	})
	expect := func(states ...string) {
		t.Helper()
		rig.Eventually(t, fmt.Sprint(states), func() bool {
			lock.Lock()
			defer lock.Unlock()
			return slices.Equal(got, states)
		})
	}
	lab := rig.NewHost(t) // so that the port stays free while it is down
	serve := func() *httptest.Server {
		hook := httptest.NewUnstartedServer(handler)
		testbed.Check(hook.Listener.Close())
		lab.Inside(func() {
			hook.Listener = testbed.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:8080"))
		})
		hook.Start()
		return hook
	}
	hook := serve()
	c := lab.Collector(t.TempDir(), "--webhook", hook.URL)
	findings := findingsOf(1)
	store(t, c, findings, nats.SetCustomDialer(lab))
	expect("start")
	hook.Close()
	store(t, c, ended(findings), nats.SetCustomDialer(lab))
	time.Sleep(10 * time.Second)
	defer serve().Close()
	expect("start", "end")
}
