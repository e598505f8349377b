package collector

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
)

// memoryPorts are the ports of one run of a collector.
type memoryPorts struct {
	handler http.Handler
	udp     map[string]*memorySocket // by address
}

func (p *memoryPorts) listenHTTP(context.Context, httpserve.Options) (webServer, error) {
	return p, nil
}

func (p *memoryPorts) listenUDP(_ context.Context, address string) (intake.Socket, error) {
	socket := &memorySocket{address: netip.MustParseAddrPort(address), queue: make(chan datagram), closed: make(chan struct{})}
	p.udp[address] = socket
	return socket, nil
}

func (p *memoryPorts) Serve(handler http.Handler, _ *slog.Logger) { p.handler = handler }
func (p *memoryPorts) URL() string                                { return "" }
func (p *memoryPorts) Close()                                     { p.handler = nil }

type datagram struct {
	from netip.AddrPort
	data []byte
}

// memorySocket is an intake.Socket that loses nothing.
type memorySocket struct {
	address netip.AddrPort
	queue   chan datagram
	closed  chan struct{}
	closing sync.Once
}

func (s *memorySocket) ReadFromUDPAddrPort(buffer []byte) (int, netip.AddrPort, error) {
	select {
	case d := <-s.queue:
		return copy(buffer, d.data), d.from, nil
	case <-s.closed:
		return 0, netip.AddrPort{}, net.ErrClosed
	}
}

func (s *memorySocket) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(s.address) }

func (s *memorySocket) Close() error {
	s.closing.Do(func() { close(s.closed) })
	return nil
}
