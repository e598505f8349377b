package store

import (
	"log/slog"
	"net/url"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"go.uber.org/goleak"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const epoch = 10 * time.Second

var midnight = time.Date(2020, time.March, 1, 0, 0, 0, 0, time.UTC)

// bench is a real server with a store on it.
type bench struct {
	*Store
	t       testing.TB
	dir     string
	server  *server.Server
	conn    *nats.Conn
	options Options
	measure dataplane.Options
}

func newBench(t testing.TB, slots int) *bench { return newBenchIn(t, t.TempDir(), slots) }

func newBenchIn(t testing.TB, dir string, slots int) *bench {
	b := &bench{t: t, dir: dir, measure: dataplane.DefaultOptions(), options: Options{
		Names: Agents, Log: slog.New(slog.DiscardHandler), Retention: Retention{Age: 90 * 24 * time.Hour, Epochs: time.Hour, Bytes: 1e12},
	}}
	t.Cleanup(b.stopServer)
	b.measure.Profile.Slots, b.measure.Rate = slots, 10
	b.start()
	testbed.Check(b.Adopt(t.Context(), b.measure.Profile))
	return b
}

func (b *bench) start() {
	b.server = testbed.Must(server.NewServer(&server.Options{DontListen: true, JetStream: true, StoreDir: b.dir, NoSigs: true, NoLog: true}))
	b.server.Start()
	b.conn = testbed.Must(nats.Connect("", nats.InProcessServer(b.server)))
	b.Store = b.open()
}

func (b *bench) stopServer() {
	b.conn.Close()
	b.server.Shutdown()
	b.server.WaitForShutdown()
}

// restart stops the store and its server, calls between, and starts both again.
func (b *bench) restart(between func()) {
	b.Close()
	b.stopServer()
	*b.Store = Store{reports: &shelf{close: func() {}}, rollups: &shelf{close: func() {}}, editions: &shelf{close: func() {}}, js: b.js} // frees its index
	between()
	b.start()
	testbed.Must(b.ready(b.t.Context()))
}

// open starts another collector on the same streams.
func (b *bench) open() *Store {
	s := testbed.Must(Open(b.t.Context(), b.conn, b.options))
	b.t.Cleanup(s.Close)
	return s
}

func (b *bench) reports(seed uint64, taps, packets int) []*report.Report {
	traffic := synth.Defaults()
	traffic.Seed, traffic.Taps, traffic.Packets = seed, taps, packets
	return testbed.Reports(traffic, b.measure)
}

func parcel(r *report.Report, start time.Time) bus.Parcel {
	r.Start, r.End = start, start.Add(epoch)
	return testbed.Must(bus.Pack(r))
}

func (b *bench) put(r *report.Report, start time.Time) {
	testbed.Check(b.Put(b.t.Context(), parcel(r, start)))
}

// after does what a collector would have done by then.
func (b *bench) after(d time.Duration) {
	testbed.Check(b.Reconcile(b.t.Context(), time.Now().Add(d)))
	testbed.Check(b.Maintain(b.t.Context(), time.Now().Add(d)))
}

func between(from, to time.Duration) query.Scope {
	return query.Scope{From: midnight.Add(from).UnixNano(), To: midnight.Add(to).UnixNano()}
}

// ask takes a query's name, and its parameters as in a URL.
func ask[A query.Answer](t testing.TB, s *Store, question string, scope query.Scope) A {
	parsed := testbed.Must(url.Parse(question))
	kind, _ := query.Lookup(parsed.Path)
	request := testbed.Must(kind.Parse(parsed.Query(), time.Now()))
	request.Scope = scope
	answer, _ := testbed.Must(kind.Run(t.Context(), query.Backends{Agents: s}, request)).(A)
	return answer
}
