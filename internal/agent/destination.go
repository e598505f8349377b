package agent

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"
)

// destinations are the UDP collectors of one export protocol.
type destinations struct {
	protocol string
	conns    []net.Conn
	log      *slog.Logger

	patient  bool          // so are all the inputs
	gap      time.Duration // between datagrams, when pacing
	nextSend time.Time
	lastWarn time.Time

	sent, failed atomic.Uint64
}

func (a *agent) dial(ctx context.Context, protocol string, addresses []string) (*destinations, error) {
	d := &destinations{protocol: protocol, log: a.log}
	for _, address := range addresses {
		conn, err := new(net.Dialer).DialContext(ctx, "udp", address)
		if err != nil {
			return nil, fmt.Errorf("--%s: %w", protocol, err)
		}
		a.onClose(conn.Close)
		d.conns = append(d.conns, conn)
	}
	// A file can be read far faster than a collector empties its socket, and UDP cannot say so.
	d.patient = !slices.ContainsFunc(a.inputs, func(in *input) bool { return !in.patient })
	if d.patient && a.config.ReplayPace > 0 {
		d.gap = time.Second / time.Duration(a.config.ReplayPace)
	}
	return d, nil
}

// localAddr is the address that the first collector sees datagrams come from.
func (d *destinations) localAddr() netip.Addr {
	local, _ := netip.ParseAddrPort(d.conns[0].LocalAddr().String()) // that of a UDP socket
	return local.Addr().WithZone("")
}

func (d *destinations) send(datagram []byte) {
	d.pace()
	for _, conn := range d.conns {
		_, err := conn.Write(datagram)
		if err != nil { // perhaps about an earlier datagram, and then this one has not gone
			d.failed.Add(1)
			d.warn(conn, err)
			_, err = conn.Write(datagram)
		}
		if err == nil {
			d.sent.Add(1)
		}
	}
}

func (d *destinations) pace() {
	const burst = 8 // datagrams; sleeps are too coarse to space single ones
	if d.gap == 0 {
		return
	}
	time.Sleep(time.Until(d.nextSend))
	if earliest := time.Now().Add(-burst * d.gap); d.nextSend.Before(earliest) {
		d.nextSend = earliest
	}
	d.nextSend = d.nextSend.Add(d.gap)
}

func (d *destinations) warn(conn net.Conn, err error) {
	if time.Since(d.lastWarn) >= time.Minute {
		d.lastWarn = time.Now()
		d.log.Warn("datagrams are not arriving", "protocol", d.protocol, "to", conn.RemoteAddr(), "cause", err, "failed", d.failed.Load())
	}
}
