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
	conn    *nats.Conn
	options Options
	measure dataplane.Options
}

func newBench(t testing.TB, slots int) *bench {
	s := testbed.Must(server.NewServer(&server.Options{DontListen: true, JetStream: true, StoreDir: t.TempDir(), NoSigs: true, NoLog: true}))
	s.Start()
	b := &bench{t: t, conn: testbed.Must(nats.Connect("", nats.InProcessServer(s))), measure: dataplane.DefaultOptions(), options: Options{
		Names: Agents, Log: slog.New(slog.DiscardHandler), Retention: Retention{Age: 90 * 24 * time.Hour, Epochs: time.Hour, Bytes: 1e12},
	}}
	t.Cleanup(func() {
		b.conn.Close()
		s.Shutdown()
		s.WaitForShutdown()
	})
	b.measure.Profile.Slots, b.measure.Rate = slots, 10
	b.Store = b.open()
	testbed.Check(b.Adopt(t.Context(), b.measure.Profile))
	return b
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
func (b *bench) after(d time.Duration) { testbed.Check(b.Maintain(b.t.Context(), time.Now().Add(d))) }

func between(from, to time.Duration) query.Scope {
	return query.Scope{From: midnight.Add(from).UnixNano(), To: midnight.Add(to).UnixNano()}
}

func ask[A query.Answer](t testing.TB, s *Store, name string, scope query.Scope) A {
	kind, _ := query.Lookup(name)
	request := testbed.Must(kind.Parse(url.Values{}, time.Now()))
	request.Scope = scope
	answer, _ := testbed.Must(kind.Run(t.Context(), query.Backends{Agents: s}, request)).(A)
	return answer
}
