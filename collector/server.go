package collector

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/access"
	"github.com/sketchtap/sketchtap/internal/bus"

	"github.com/nats-io/nats-server/v2/server"
	"golang.org/x/sys/unix"
)

// embeddedServer is the NATS server that a collector runs when it has no cluster.
type embeddedServer struct {
	*server.Server
	lock      *os.File
	admission *admission
}

func startServer(config Config, log *slog.Logger) (*embeddedServer, error) {
	host, port, _ := splitAddress(config.Listen) // checked already
	options := &server.Options{Host: host, Port: port, JetStream: true, StoreDir: config.Data, SyncAlways: true, NoSigs: true}
	if port == 0 {
		options.Port = server.RANDOM_PORT
	}
	token, tokenErr := access.Agent.Token(config.AgentTokenFile)
	secure, err := config.tlsFiles().Server()
	if err := errors.Join(tokenErr, err); err != nil {
		return nil, err
	}
	admission := newAdmission(token)
	if token != "" {
		options.CustomClientAuthentication = admission
	}
	options.TLSConfig = secure
	inner, err := server.NewServer(options)
	if err != nil {
		return nil, err
	}
	lock, err := lockDirectory(config.Data)
	if err != nil {
		return nil, fmt.Errorf("--data: %w", err)
	}
	s, logger := &embeddedServer{inner, lock, admission}, serverLog{log: log, fatal: make(chan error, 1)}
	s.SetLogger(logger, false, false)
	s.Start() // returns once it listens, or has failed
	select {
	case err = <-logger.fatal:
	default:
		err = admission.open(inner)
	}
	if err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

// connect gives the collector its own way in, which never leaves the process.
func (s *embeddedServer) connect() (*nats.Conn, error) {
	return bus.Endpoint{}.Connect("sketchtap collector", nats.InProcessServer(s), nats.Token(s.admission.ownToken))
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

func (s *embeddedServer) stop() {
	s.Shutdown()
	s.WaitForShutdown()
	_ = s.lock.Close() // nothing was written to it
}

// serverLog passes on the server's warnings, and keeps it from ending the process.
type serverLog struct {
	log   *slog.Logger
	fatal chan error
}

func (l serverLog) Noticef(string, ...any) {}
func (l serverLog) Debugf(string, ...any)  {}
func (l serverLog) Tracef(string, ...any)  {}

func (l serverLog) Warnf(format string, args ...any) {
	l.log.Warn("bus: " + fmt.Sprintf(format, args...))
}

func (l serverLog) Errorf(format string, args ...any) {
	l.log.Error("bus: " + fmt.Sprintf(format, args...))
}

func (l serverLog) Fatalf(format string, args ...any) {
	select {
	case l.fatal <- fmt.Errorf("the bus did not start: "+format, args...):
	default:
		l.Errorf(format, args...)
	}
}
