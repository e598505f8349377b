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
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/protocol/exchange"
	"github.com/sketchtap/sketchtap/internal/protocol/netflow"
	"github.com/sketchtap/sketchtap/internal/protocol/subflows"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
	"github.com/sketchtap/sketchtap/internal/service/reload"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/internal/store/backup"
	"github.com/sketchtap/sketchtap/report"
)

// Collector is a running collector.
type Collector struct {
	log            *slog.Logger
	store          *store.Store
	sflow, netflow exports
	routers        *netflow.Devices // nil if it does not listen for them
	server         *embeddedServer  // nil on a cluster
	busAddr        string
	host           host
	web            webServer
	stops          []func() // in the order of starting

	compiled         atomic.Pointer[compiled]
	busKeys, webKeys *access.Keyring // busKeys are a client's on a cluster
	backups          backup.Gate     // every chore that writes to a store or deletes from it goes through this
	reloads          *reload.Status

	events      events
	judge       *event.Judge
	captures    captures
	minutePaths minutePaths
	maxAgents   int
	diskFree    atomic.Uint64
	diskFull    atomic.Bool
}

// Start returns once agents and queries are being served.
func Start(ctx context.Context, config Config, log *slog.Logger) (*Collector, error) {
	return startOn(ctx, realHost, config, log)
}

func startOn(ctx context.Context, host host, config Config, log *slog.Logger) (*Collector, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	c := &Collector{log: log, host: host, reloads: reload.NewStatus(log), maxAgents: config.MaxAgents}
	if err := c.start(ctx, config); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Collector) start(ctx context.Context, config Config) (err error) {
	first, err := config.compile()
	if err != nil {
		return err
	}
	c.judge = c.newJudge(first.rules)
	c.use(first)
	err = c.readKeys(config)
	if err != nil {
		return err
	}
	web := httpserve.Options{Address: config.HTTP, Hosts: config.HTTPHosts, Keys: c.webKeys}
	c.web, err = c.host.listenHTTP(ctx, web)
	if err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	c.onClose(c.web.Close)

	var conn *nats.Conn
	if c.busAddr = config.NATS; config.NATS != "" {
		cluster := config.cluster()
		cluster.Keys = c.busKeys
		// A token that the cluster stops taking may yet be replaced by a reload.
		conn, err = cluster.Connect("sketchtap collector", nats.IgnoreAuthErrorAbort())
		if err != nil {
			return fmt.Errorf("--nats: %w", err)
		}
	} else {
		c.server, err = startServer(config, c.busKeys, c.host.busPort, c.log)
		if err != nil {
			return err
		}
		c.onClose(c.server.stop)
		c.onClose(c.host.settleBus)
		c.busAddr = c.server.address
		if conn, err = c.server.connect(); err != nil {
			return err
		}
	}
	c.onClose(conn.Close)

	if c.store, err = c.openStore(ctx, conn, config, store.Agents); err != nil {
		return err
	}
	if c.sflow.store, err = c.openStore(ctx, conn, config, store.SFlow); err != nil {
		return err
	}
	if c.netflow.store, err = c.openStore(ctx, conn, config, store.NetFlow); err != nil {
		return err
	}
	for _, s := range c.stores() {
		if err := s.AcceptLimits(ctx, config.Force); errors.Is(err, store.ErrDrastic) {
			return fmt.Errorf("%w; if that is meant, start once with --force", err)
		} else if err != nil {
			return err
		}
	}
	for _, s := range c.stores() {
		c.repeat(time.Second, c.backups.Guard(func(ctx context.Context) error { return s.Maintain(ctx, time.Now()) }), slog.LevelWarn, "rollups and retention are held up")
		c.repeat(time.Second, c.backups.Guard(func(ctx context.Context) error { return s.Reconcile(ctx, time.Now()) }), slog.LevelWarn, "reconciling is held up")
	}
	err = c.allowBackups(ctx, conn)
	if err != nil {
		return err
	}
	if c.server != nil {
		guard := &diskGuard{Collector: c, minFree: config.MinFree, settled: true}
		_ = guard.check(ctx) // the next check says what is wrong
		c.repeat(diskInterval, guard.check, slog.LevelError, "the store's disk is in trouble")
	}
	err = c.openCaptures(ctx, conn, config)
	if err != nil {
		return err
	}
	if err := c.openEvents(ctx, conn, config); err != nil {
		return err
	}
	c.repeat(50*time.Millisecond, c.judgeEpochs, slog.LevelWarn, "the rules were not applied to an epoch")
	if err := c.listenForExports(ctx, config); err != nil {
		return err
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

// repeat does a chore until the collector is closed, and complains at most once a minute.
func (c *Collector) repeat(pause time.Duration, chore func(context.Context) error, level slog.Level, complaint string) {
	c.inBackground(func(ctx context.Context) {
		var complained time.Time
		for {
			select {
			case <-ctx.Done():
				return
			case <-c.host.nextChore(pause):
			}
			if err := chore(ctx); err != nil && ctx.Err() == nil && time.Since(complained) > time.Minute {
				complained = time.Now()
				c.log.Log(ctx, level, complaint, "cause", err)
			}
		}
	})
}

func (c *Collector) openStore(ctx context.Context, conn *nats.Conn, config Config, names store.Names) (*store.Store, error) {
	open, options := store.Open, store.Options{
		Names: names, Log: c.log, MaxAgents: config.MaxAgents, Accounts: config.Accounts, Force: config.Force,
		Retention: store.Retention{Age: config.Retain, Epochs: config.RetainEpochs, Bytes: config.RetainBytes, Usage: config.RetainUsage},
	}
	if names == store.Agents {
		options.Arrived = c.noteReport
	}
	if config.NATS != "" {
		open, options.Replicas = openOnCluster, config.Replicas
	}
	s, err := open(ctx, conn, options)
	if err != nil {
		return nil, err
	}
	c.onClose(s.Close)
	return s, nil
}

func (c *Collector) stores() []*store.Store {
	return []*store.Store{c.store, c.sflow.store, c.netflow.store}
}

func (c *Collector) admit(hello bus.Hello) bus.Welcome {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	var refusal string
	switch err := c.store.Adopt(ctx, hello.Profile); {
	case errors.Is(err, report.ErrProfile):
		refusal = err.Error()
	case err != nil:
		return bus.Welcome{Failure: err.Error()}
	case !c.store.HasRoomFor(hello.Agent):
		refusal = fmt.Sprintf("it has its --max-agents of %d already; one that stops keeps its place for an hour", c.maxAgents)
	default:
		if !hello.Earlier {
			c.store.Welcome(hello.Agent, hello.Profile)
		}
		return c.welcome(ctx, hello)
	}
	c.log.Warn("refused an agent", "agent", hello.Agent, "cause", refusal)
	return bus.Welcome{Refusal: refusal}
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
