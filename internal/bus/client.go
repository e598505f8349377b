package bus

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	helloTimeout = 3 * time.Second
	sendTimeout  = 5 * time.Second // and a second for each part
)

// Client is an agent's end of the bus. It connects when it is first used.
type Client struct {
	endpoint Endpoint
	hello    Hello

	shared  atomic.Pointer[nats.Conn]
	conn    *nats.Conn
	js      jetstream.JetStream
	greeted uint64 // one more than the connection's count of reconnects, when last welcomed
}

// NewClient starts nothing.
func NewClient(endpoint Endpoint, hello Hello) *Client {
	return &Client{endpoint: endpoint, hello: hello}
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
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	if err := c.hello.say(ctx, c.conn); err != nil {
		return err
	}
	c.greeted = session
	return nil
}

// Conn returns the connection, or nil if there has been none. Any goroutine may call it.
func (c *Client) Conn() *nats.Conn { return c.shared.Load() }

// Send makes one attempt to have a Report stored.
func (c *Client) Send(ctx context.Context, parcel Parcel) error {
	if err := c.Ready(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout+time.Duration(len(parcel.Data)/partSize)*time.Second)
	defer cancel()
	return parcel.Send(ctx, c.js, ReportSubject(parcel.Label.Agent))
}

// Close drops the connection.
func (c *Client) Close() {
	if c.conn != nil {
		c.conn.Close()
	}
}
