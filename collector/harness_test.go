package collector

import (
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const (
	epoch = 10 * time.Second
	day   = 24 * time.Hour
)

// began is the time at which every test begins.
var began = time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)

func TestMain(m *testing.M) {
	// The codecs of Reports and records make their channels at first use, and all synctest bubbles must be able to share them.
	testbed.Must(report.Unmarshal(testbed.Must(report.New(report.DefaultProfile()).Marshal())))
	testbed.Must(record.Open(record.InMemory(record.Encode(&record.Table{}))))
	m.Run()
}

// harness runs a whole collector, with its bus and its store on disk, on the clock of testing/synctest.
// Only its ports are stand-ins. Time moves in pass and hurry, and with time.Sleep while it is stopped.
type harness struct {
	t *testing.T
	// config is read at each start.
	config Config
	// measuring is what new agents measure with.
	measuring dataplane.Options

	collector *Collector // nil while it is stopped
	ports     *memoryPorts
	agents    []*agent
	files     string       // a folder for all but the store
	hurryEnds atomic.Int64 // in Unix nanoseconds
}

// simulate gives a test a collector that has not started. Such tests cannot be parallel,
// since the NATS server has one clock goroutine for the whole process.
func simulate(t *testing.T, test func(t *testing.T, h *harness)) {
	// The NATS client pools its timers, and a timer may not outlive its synctest bubble. Two collections empty a pool.
	defer runtime.GC()
	defer runtime.GC()
	watchdog := time.AfterFunc(2*time.Minute, func() {
		debug.SetTraceback("all")
		panic(t.Name() + " takes too long. If its clock has stopped, the cause is a goroutine below that is not marked as durable")
	})
	defer watchdog.Stop()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(began))
		h := &harness{t: t, config: DefaultConfig(), measuring: dataplane.DefaultOptions(), files: t.TempDir()}
		h.config.Data, h.config.MinFree = t.TempDir(), 1
		h.measuring.Profile.Slots, h.measuring.Rate = 1024, 10
		defer time.Sleep(time.Minute) // lets the last timeouts of the bus run out
		defer h.stop()
		test(t, h)
	})
}

func (h *harness) tryStart() error {
	h.ports = &memoryPorts{udp: map[string]*memorySocket{}}
	host := host{listenHTTP: h.ports.listenHTTP, listenUDP: h.ports.listenUDP, nextChore: h.nextChore, settleBus: synctest.Wait}
	var err error
	h.collector, err = startOn(h.t.Context(), host, h.config, slog.New(slog.NewTextHandler(h.t.Output(), nil)))
	return err
}

func (h *harness) start() {
	h.t.Helper()
	err := h.tryStart()
	if err != nil {
		h.t.Fatal(err)
	}
	synctest.Wait()
}

func (h *harness) stop() {
	for _, a := range h.agents {
		a.disconnect()
	}
	if h.collector != nil {
		h.collector.Close()
		h.collector = nil
	}
}

// restart keeps the collector stopped for a while. That costs nothing, however long, unless agents are running.
func (h *harness) restart(down time.Duration) {
	h.t.Helper()
	h.stop()
	h.pass(down)
	h.start()
}

// pass moves the clock, and has each running agent report at each epoch's end.
func (h *harness) pass(d time.Duration) {
	h.t.Helper()
	end := time.Now().Add(d)
	for {
		start := h.measuring.Profile.EpochStart(time.Now())
		next := start.Add(h.measuring.Profile.Epoch)
		if next.After(end) || !h.hasRunningAgents() {
			break
		}
		time.Sleep(time.Until(next))
		for _, a := range h.agents {
			a.endEpoch(start)
		}
	}
	time.Sleep(time.Until(end))
	synctest.Wait()
}

// hurry is pass for hours. The collector does its chores only every few minutes, and once more at the end.
func (h *harness) hurry(d time.Duration) {
	h.t.Helper()
	const lastRound = 2 * time.Second
	h.hurryEnds.Store(time.Now().Add(d - lastRound).UnixNano())
	h.pass(d)
}

func (h *harness) nextChore(pause time.Duration) <-chan time.Time {
	const hurriedPause = 5 * time.Minute
	hurrying := time.Until(time.Unix(0, h.hurryEnds.Load()))
	return time.After(max(pause, min(hurrying, hurriedPause)))
}

// get sends a request to the collector's routes.
func (h *harness) get(path string) (status int, body string) {
	recorder := httptest.NewRecorder()
	h.ports.handler.ServeHTTP(recorder, httptest.NewRequestWithContext(h.t.Context(), http.MethodGet, path, nil))
	return recorder.Code, recorder.Body.String()
}

// answer asks the API a question such as "top?group=dst".
func answer[A any](h *harness, question string) (value A) {
	h.t.Helper()
	status, body := h.get("/api/v1/" + question)
	if status != http.StatusOK {
		h.t.Fatalf("%s has status %d: %s", question, status, body)
	}
	testbed.Check(json.Unmarshal([]byte(body), &value))
	return value
}

// between is the parameters of a range, counted from when the test began.
func between(from, to time.Duration) string {
	return "from=" + began.Add(from).Format(time.RFC3339) + "&to=" + began.Add(to).Format(time.RFC3339)
}

// metrics scrapes the collector. A key is a series without "sketchtap_", such as `store_bytes{store="agents"}`.
func (h *harness) metrics() map[string]float64 {
	_, page := h.get("/metrics")
	values := map[string]float64{}
	for line := range strings.Lines(page) {
		line, ours := strings.CutPrefix(strings.TrimSpace(line), "sketchtap_")
		if ours {
			space := strings.LastIndexByte(line, ' ')
			values[line[:space]] = testbed.Must(strconv.ParseFloat(line[space+1:], 64))
		}
	}
	return values
}

func (h *harness) expectMetrics(want map[string]float64) {
	h.t.Helper()
	got := h.metrics()
	for series, value := range want {
		found, present := got[series]
		if !present || found != value {
			h.t.Errorf("after %v, %s is %v (present: %v), want %v", time.Since(began), series, found, present, value)
		}
	}
}

// expectAbout holds an estimate to within a tenth of the truth, whichever estimator made it.
func (h *harness) expectAbout(what string, got interval.Estimate, truth float64) {
	h.t.Helper()
	if got.Value < 0.9*truth || got.Value > 1.1*truth || got.Low > got.Value || got.High < got.Value {
		h.t.Errorf("after %v, %s: got %+v, want about %v", time.Since(began), what, got, truth)
	}
}

// recordActions gives the collector a real program as --on-event. The clock stands still while it runs.
func (h *harness) recordActions() {
	h.config.OnEvent = filepath.Join(h.files, "action")
	testbed.Check(os.WriteFile(h.config.OnEvent, []byte("#!/bin/sh\ncat >>\"$0.calls\"\n"), 0o700))
	testbed.Check(os.WriteFile(h.config.OnEvent+".calls", nil, 0o600))
}

// actions lists the calls of that program, over all runs of the collector.
func (h *harness) actions() (calls []detect.Event) {
	synctest.Wait()
	file := testbed.Must(os.Open(h.config.OnEvent + ".calls"))
	defer file.Close()
	decoder := json.NewDecoder(file)
	for {
		var call detect.Event
		err := decoder.Decode(&call)
		if err == io.EOF {
			return calls
		}
		testbed.Check(err)
		calls = append(calls, call)
	}
}
