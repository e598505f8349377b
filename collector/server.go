package collector

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/access"
)

// embeddedServer is the NATS server that a collector runs when it has no cluster.
type embeddedServer struct {
	directory, address string
	options            *server.Options
	log                *slog.Logger
	lock               *os.File
	keys               *access.Keyring
	ownToken           string

	running     atomic.Pointer[server.Server]
	writeFailed atomic.Bool
	started     time.Time
}

func startServer(config Config, keys *access.Keyring, listen bool, log *slog.Logger) (*embeddedServer, error) {
	host, port, _ := splitAddress(config.Listen) // checked already
	options := &server.Options{
		Host: host, Port: cmp.Or(port, server.RANDOM_PORT), JetStream: true, StoreDir: config.Data, SyncAlways: true, NoSigs: true,
		JetStreamMaxStore: 1 << 60, // retention and the disk's guard are the limits
		DontListen:        !listen,
	}
	s := &embeddedServer{directory: config.Data, options: options, log: log, keys: keys, ownToken: rand.Text()}
	options.TLSConfig = keys.ServerTLS()
	var err error
	if s.lock, err = lockDirectory(config.Data); err != nil {
		return nil, fmt.Errorf("--data: %w", err)
	}
	if err := s.start(); err != nil {
		s.stop()
		return nil, err
	}
	if listen {
		s.address = s.running.Load().Addr().String()
		_, options.Port, _ = splitAddress(s.address) // for a restart
	}
	return s, nil
}

func (s *embeddedServer) start() error {
	options, admission := s.options.Clone(), &admission{keys: s.keys, ownToken: s.ownToken, opened: make(chan struct{})}
	if s.keys.Keys().Token != "" {
		options.CustomClientAuthentication = admission
	}
	inner, err := server.NewServer(options)
	if err != nil {
		return err
	}
	logger := serverLog{log: s.log, fatal: make(chan error, 1), writeFailed: &s.writeFailed}
	inner.SetLogger(logger, false, false)
	s.running.Store(inner)
	s.started = time.Now()
	inner.Start() // returns once it listens, or has failed
	select {
	case err = <-logger.fatal:
		close(admission.opened)
		return err
	default:
		return admission.open(inner)
	}
}

func (s *embeddedServer) needsRestart() bool {
	const rest = 2 * time.Second
	return s.writeFailed.Load() && time.Since(s.started) > rest
}

// restart reads the store from disk again. Connections, the collector's own too, mend themselves.
func (s *embeddedServer) restart() error {
	s.shutDown()
	s.writeFailed.Store(false)
	err := s.start()
	if err != nil {
		s.writeFailed.Store(true)
	}
	return err
}

// dropAgents makes every client but the collector show its credentials again. An agent connects
// anew by itself, and repeats any Report that was not acknowledged.
func (s *embeddedServer) dropAgents() {
	inner := s.running.Load()
	clients, err := inner.Connz(&server.ConnzOptions{Username: true, Limit: server.DEFAULT_MAX_CONNECTIONS})
	if err != nil {
		s.log.Error("agents that are connected keep their old credentials", "cause", err)
		return
	}
	for _, client := range clients.Conns {
		if client.IP != "" || client.Account == agentsAccount {
			_ = inner.DisconnectClientByID(client.Cid) // it has left already
		}
	}
}

// InProcessConn implements nats.InProcessConnProvider.
func (s *embeddedServer) InProcessConn() (net.Conn, error) { return s.running.Load().InProcessConn() }

// connect gives the collector its own way in, which never leaves the process.
func (s *embeddedServer) connect() (*nats.Conn, error) {
	return bus.Endpoint{}.Connect("sketchtap collector", nats.InProcessServer(s), nats.Token(s.ownToken))
}

// lockDirectory keeps a second collector from corrupting the store.
func lockDirectory(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o750); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(path, "lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("another collector is using %s", path), lock.Close())
	}
	return lock, nil
}

func (s *embeddedServer) shutDown() {
	if inner := s.running.Load(); inner != nil {
		inner.Shutdown()
		inner.WaitForShutdown()
	}
}

func (s *embeddedServer) stop() {
	s.shutDown()
	_ = s.lock.Close() // nothing was written to it
}
