package bus

import (
	"context"
	"errors"
	"hash/crc32"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/report"
)

const (
	helloTimeout  = 3 * time.Second
	sendTimeout   = 5 * time.Second  // and a second for each part
	clockInterval = 10 * time.Second // between hellos that only compare clocks
)

// Client is an agent's end of the bus. It connects when it is first used.
type Client struct {
	// Now is the clock that the agent's epochs follow.
	Now func() time.Time

	endpoint Endpoint
	hello    Hello

	shared  atomic.Pointer[nats.Conn]
	conn    *nats.Conn
	js      jetstream.JetStream
	greeted uint64 // one more than the connection's count of reconnects, when last welcomed

	spread   time.Duration
	clock    Clock
	compared time.Time
	steps    atomic.Uint64 // that no collector has been told of
}

// NewClient starts nothing.
func NewClient(endpoint Endpoint, hello Hello) *Client {
	return &Client{Now: time.Now, endpoint: endpoint, hello: hello}
}

// Ready connects and says hello, unless that has been done since the connection last broke.
func (c *Client) Ready(ctx context.Context) error {
	if c.conn == nil || c.conn.IsClosed() {
		conn, err := c.endpoint.Connect("sketchtap agent")
		if err != nil {
			return err
		}
		c.conn, c.greeted = conn, 0
		c.shared.Store(conn)
		if c.js, err = jetstream.New(conn); err != nil {
			return err
		}
	}
	session := c.conn.Stats().Reconnects + 1
	if c.greeted == session {
		return nil
	}
	if err := c.greet(ctx); err != nil {
		return err
	}
	c.greeted = session
	return nil
}

func (c *Client) greet(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	asked := c.Now()
	welcome, err := c.hello.say(ctx, c.conn)
	if c.compared = time.Now(); err == nil {
		c.clock, c.spread = compareClocks(asked, c.Now(), welcome.Time), welcome.Spread
	}
	return err
}

// Introduce asks a collector to take Reports of a profile that the agent had earlier. The client must be ready.
func (c *Client) Introduce(ctx context.Context, profile report.Profile) error {
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	_, err := Hello{Agent: c.hello.Agent, Profile: profile, Earlier: true}.say(ctx, c.conn)
	return err
}

// Conn returns the connection, or nil if there has been none. Any goroutine may call it.
func (c *Client) Conn() *nats.Conn { return c.shared.Load() }

// NoteClockStep has the next Report say that the clock jumped. Any goroutine may call it.
func (c *Client) NoteClockStep() { c.steps.Add(1) }

// UntilTurn is how long a Report should wait, so that a large network does not send all at once. An
// agent has the same turn in every epoch, which lets a rollup read the stream in order.
func (c *Client) UntilTurn(label Label) time.Duration {
	turn := time.Duration(float64(c.spread) * float64(rng.Mix(uint64(crc32.ChecksumIEEE([]byte(label.Agent))))) / (1 << 64))
	late := c.Now().Sub(time.Unix(0, label.Start).Add(label.Length))
	if label.Replay || late < 0 {
		return 0
	}
	return max(0, turn-late)
}

// Send makes one attempt to have a Report stored.
func (c *Client) Send(ctx context.Context, parcel Parcel) error {
	if err := c.Ready(ctx); err != nil {
		return err
	}
	if !parcel.Label.Replay {
		steps := c.steps.Load()
		if steps > 0 || time.Since(c.compared) > clockInterval {
			// A cluster stores Reports even while no collector answers.
			if err := c.greet(ctx); errors.Is(err, ErrRefused) {
				return err
			}
		}
		parcel.Label.Clock = Clock{Ahead: c.clock.Ahead, Behind: c.clock.Behind, Steps: steps}
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout+time.Duration(len(parcel.Data)/partSize)*time.Second)
	defer cancel()
	if err := parcel.Send(ctx, c.js, ReportSubject(parcel.Label.Agent)); err != nil {
		return err
	}
	c.steps.Add(-parcel.Label.Clock.Steps)
	return nil
}

// Close drops the connection.
func (c *Client) Close() {
	if c.conn != nil {
		c.conn.Close()
	}
}
