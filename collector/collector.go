// Package collector stores agents' Reports and answers queries about them over HTTP.
package collector

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/bus"
	"github.com/sketchtap/sketchtap/internal/httpserve"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/report"
)

// Config configures a Collector. Port 0 in an address picks a free one.
type Config struct {
	Data   string // the store's directory
	Listen string // where agents connect
	HTTP   string
}

// DefaultConfig returns the configuration of a collector with no flags.
func DefaultConfig() Config {
	return Config{Data: "sketchtap-data", Listen: "127.0.0.1:4747", HTTP: "127.0.0.1:4780"}
}

// Collector is a running collector.
type Collector struct {
	log     *slog.Logger
	store   *store.Store
	busAddr string
	web     *httpserve.Server
	stops   []func() // in the order of starting
}

// Start returns once agents and queries are being served.
func Start(ctx context.Context, config Config, log *slog.Logger) (*Collector, error) {
	c := &Collector{log: log}
	if err := c.start(ctx, config); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Collector) start(ctx context.Context, config Config) (err error) {
	if c.web, err = httpserve.Listen(ctx, config.HTTP); err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	c.onClose(c.web.Close)

	server, err := startServer(config, c.log)
	if err != nil {
		return err
	}
	c.onClose(server.stop)
	c.busAddr = server.Addr().String()
	conn, err := bus.Endpoint{}.Connect("sketchtap collector", nats.InProcessServer(server))
	if err != nil {
		return err
	}
	c.onClose(conn.Close)

	if c.store, err = store.Open(ctx, conn); err != nil {
		return err
	}
	c.onClose(c.store.Close)
	if _, err := bus.Greet(conn, c.admit); err != nil {
		return err
	}
	c.web.Serve(c.routes(), c.log)
	c.onClose(c.web.Close)
	return conn.Flush()
}

func (c *Collector) onClose(stop func()) { c.stops = append(c.stops, stop) }

func (c *Collector) admit(hello bus.Hello) (refusal string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	err = c.store.Adopt(ctx, hello.Profile)
	if errors.Is(err, report.ErrProfile) {
		c.log.Warn("refused an agent", "agent", hello.Agent, "cause", err)
		return err.Error() + " as in the Reports stored so far; change the agent's flag, or give the collector a new --data directory", nil
	}
	return "", err
}

// BusAddress is where agents connect.
func (c *Collector) BusAddress() string { return c.busAddr }

// URL is where queries go.
func (c *Collector) URL() string { return c.web.URL() }

// Close stops the collector and waits for it.
func (c *Collector) Close() {
	for _, stop := range slices.Backward(c.stops) {
		stop()
	}
	c.stops = nil
}
