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
	Hosts     []string // names that a request without a token may use
	TLS       access.TLS
}

// Server is a bound port.
type Server struct {
	listener net.Listener
	scheme   string
	token    string
	hosts    []string
	server   http.Server
	serving  sync.WaitGroup
}

// Listen binds the port, so that a clash shows before anything else starts.
func Listen(ctx context.Context, options Options) (*Server, error) {
	token, tokenErr := access.Reader.Token(options.TokenFile)
	secure, err := options.TLS.Server()
	if err := errors.Join(tokenErr, err); err != nil {
		return nil, err
	}
	s := &Server{scheme: "http://", token: token, hosts: options.Hosts}
	if s.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", options.Address); err != nil {
		return nil, err
	}
	if secure != nil {
		s.listener, s.scheme = tls.NewListener(s.listener, secure), "https://"
	}
	return s, nil
}

// Serve answers requests in the background.
func (s *Server) Serve(handler http.Handler, log *slog.Logger) {
	s.server = http.Server{
		Handler: gate(s.token, s.hosts, handler), ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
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
