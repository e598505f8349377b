// Package collector stores agents' Reports and answers queries about them over HTTP.
package collector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/internal/exchange"
	"github.com/sketchtap/sketchtap/internal/subflows"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/bus"
	"github.com/sketchtap/sketchtap/internal/httpserve"
	"github.com/sketchtap/sketchtap/internal/sflow"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/report"
)

// Collector is a running collector.
type Collector struct {
	log        *slog.Logger
	store      *store.Store
	sflowStore *store.Store
	sflow      *sflow.Receiver // nil if it does not listen
	busAddr    string
	web        *httpserve.Server
	stops      []func() // in the order of starting
}

// Start returns once agents and queries are being served.
func Start(ctx context.Context, config Config, log *slog.Logger) (*Collector, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	c := &Collector{log: log}
	if err := c.start(ctx, config); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Collector) start(ctx context.Context, config Config) (err error) {
	web := httpserve.Options{Address: config.HTTP, TokenFile: config.HTTPTokenFile, Hosts: config.HTTPHosts, TLS: config.tlsFiles()}
	if c.web, err = httpserve.Listen(ctx, web); err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	c.onClose(c.web.Close)

	server, err := startServer(config, c.log)
	if err != nil {
		return err
	}
	c.onClose(server.stop)
	c.busAddr = server.Addr().String()
	conn, err := server.connect()
	if err != nil {
		return err
	}
	c.onClose(conn.Close)

	if c.store, err = c.openStore(ctx, conn, config, store.Agents); err != nil {
		return err
	}
	if c.sflowStore, err = c.openStore(ctx, conn, config, store.SFlow); err != nil {
		return err
	}
	if config.SFlowListen != "" {
		if err := c.listenForSFlow(ctx, config.SFlowListen); err != nil {
			return fmt.Errorf("--sflow-listen: %w", err)
		}
	}
	if _, err := bus.Greet(conn, c.admit); err != nil {
		return err
	}
	sketchSubflows, err := subflows.Subscribe(conn, c.store)
	if err := cmp.Or(err, exchange.Listen(conn)); err != nil {
		return err
	}
	c.inBackground(sketchSubflows)
	c.web.Serve(c.routes(), c.log)
	c.onClose(c.web.Close)
	return conn.Flush()
}

func (c *Collector) onClose(stop func()) { c.stops = append(c.stops, stop) }

// inBackground runs work until the collector is closed.
func (c *Collector) inBackground(work func(context.Context)) {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	c.onClose(func() {
		stop()
		running.Wait()
	})
}

func (c *Collector) openStore(ctx context.Context, conn *nats.Conn, config Config, names store.Names) (*store.Store, error) {
	defaults := DefaultConfig()
	s, err := store.Open(ctx, conn, store.Options{Names: names, Log: c.log, Retention: store.Retention{
		Age: cmp.Or(config.Retain, defaults.Retain), Epochs: cmp.Or(config.RetainEpochs, defaults.RetainEpochs),
		Bytes: cmp.Or(config.RetainBytes, defaults.RetainBytes),
	}})
	if err != nil {
		return nil, err
	}
	c.onClose(s.Close)
	c.inBackground(s.KeepHouse)
	return s, nil
}

func (c *Collector) listenForSFlow(ctx context.Context, address string) (err error) {
	if err := c.sflowStore.Adopt(ctx, sflow.Profile); err != nil {
		return err
	}
	c.sflow, err = sflow.Listen(ctx, address, c.log, func(ctx context.Context, r *report.Report) error {
		parcel, err := bus.Pack(r)
		parcel.Label.Replay = true // a switch with nothing to say is not missing
		return cmp.Or(err, c.sflowStore.Put(ctx, parcel))
	})
	if err == nil {
		c.inBackground(c.sflow.Run)
	}
	return err
}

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

// SFlowAddress is where plain sFlow arrives, or empty.
func (c *Collector) SFlowAddress() string {
	if c.sflow == nil {
		return ""
	}
	return c.sflow.Address()
}

// URL is where queries go.
func (c *Collector) URL() string { return c.web.URL() }

// Close stops the collector and waits for it.
func (c *Collector) Close() {
	for _, stop := range slices.Backward(c.stops) {
		stop()
	}
	c.stops = nil
}
