// Package httpserve runs the HTTP servers of the agent and the collector.
package httpserve

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/internal/service/access"
)

// Options say where to listen, and whom to answer.
type Options struct {
	Address   string
	TokenFile string
	Hosts     []string        // names that a request without a token may use
	Keys      *access.Keyring // read from TokenFile and any TLS files
}

// Server is a bound port.
type Server struct {
	listener net.Listener
	scheme   string
	keys     *access.Keyring
	hosts    []string
	server   http.Server
	serving  sync.WaitGroup
}

// Listen binds the port, so that a clash shows before anything else starts.
func Listen(ctx context.Context, options Options) (*Server, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", options.Address)
	if err != nil {
		return nil, err
	}
	s := &Server{listener: listener, scheme: "http://", keys: options.Keys, hosts: options.Hosts}
	secure := s.keys.ServerTLS()
	if secure != nil {
		s.listener, s.scheme = tls.NewListener(s.listener, secure), "https://"
	}
	return s, nil
}

// Serve answers requests in the background.
func (s *Server) Serve(handler http.Handler, log *slog.Logger) {
	s.server = http.Server{
		Handler: gate(s.keys, s.hosts, handler), ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second, WriteTimeout: 5 * time.Minute, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10,
	}
	s.serving.Go(func() {
		if err := s.server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP server stopped", "cause", err)
		}
	})
}

// URL is where the server is reached.
func (s *Server) URL() string { return s.scheme + s.listener.Addr().String() }

// Close gives requests under way a moment to finish. It may be called twice.
func (s *Server) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if s.server.Shutdown(ctx) != nil {
		_ = s.server.Close()
	}
	s.serving.Wait()
	_ = s.listener.Close() // closed already, if it was served
}
