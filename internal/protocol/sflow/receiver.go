package sflow

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/report"
)

// Profile is that of the Reports made from plain sFlow. They have tallies only.
var Profile = report.Profile{Hash: "nh", Slots: 1, Epoch: 10 * time.Second}

// ReceiverStats count from the start.
type ReceiverStats struct {
	Datagrams, BadDatagrams atomic.Uint64
	LostDatagrams           atomic.Uint64 // gaps in devices' sequence numbers
	Samples, BadSamples     atomic.Uint64
	DroppedSamples          atomic.Uint64 // over a limit, or not stored
}

// Receiver takes plain sFlow from switches, and makes a Report for each device and epoch.
type Receiver struct {
	ReceiverStats
	conn  *net.UDPConn
	log   *slog.Logger
	store func(context.Context, *report.Report) error

	lock    sync.Mutex
	devices *devices
	filling chan struct{} // asks for an early flush

	flushLock sync.Mutex
}

// Listen binds the socket.
func Listen(ctx context.Context, address string, log *slog.Logger, store func(context.Context, *report.Report) error) (*Receiver, error) {
	socket, err := new(net.ListenConfig).ListenPacket(ctx, "udp", address)
	if err != nil {
		return nil, err
	}
	conn, ok := socket.(*net.UDPConn)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	_ = conn.SetReadBuffer(16 << 20) // the kernel may grant less, and its drops are counted
	return &Receiver{conn: conn, log: log, store: store, devices: newDevices(), filling: make(chan struct{}, 1)}, nil
}

// Address is where it listens.
func (r *Receiver) Address() string { return r.conn.LocalAddr().String() }

// Run receives until ctx is done, and stores what it has at each epoch's end and at its own.
func (r *Receiver) Run(ctx context.Context) {
	var reading sync.WaitGroup
	reading.Go(r.read)
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
			_ = r.conn.Close() // ends the reading
			reading.Wait()
		case <-time.After(time.Until(Profile.EpochStart(time.Now()).Add(Profile.Epoch))):
		case <-r.filling:
		}
		r.Flush(context.WithoutCancel(ctx))
	}
	_ = r.conn.Close()
	reading.Wait()
}

func (r *Receiver) read() {
	buffer, decoder := make([]byte, 1<<16), NewDecoder()
	for {
		length, from, err := r.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			r.take(decoder, buffer[:length], from.Addr())
		}
	}
}

func (r *Receiver) take(decoder *Decoder, data []byte, from netip.Addr) {
	defer r.Datagrams.Add(1)
	datagram, err := decoder.Decode(data)
	if err != nil {
		r.BadDatagrams.Add(1)
		return
	}
	if !datagram.Agent.IsValid() || datagram.Agent.IsUnspecified() { // the source is all that names it
		datagram.Agent = from.Unmap().WithZone("")
	}
	r.lock.Lock()
	lost, refused := r.devices.add(datagram, time.Now())
	filling := r.devices.flows > maxFlows/2
	r.lock.Unlock()

	r.Samples.Add(uint64(len(datagram.Flows)))
	r.BadSamples.Add(uint64(datagram.BadSamples))
	r.LostDatagrams.Add(lost)
	r.DroppedSamples.Add(refused)
	if filling {
		select {
		case r.filling <- struct{}{}:
		default:
		}
	}
}

// Flush stores what has arrived, so that a query sees it.
func (r *Receiver) Flush(ctx context.Context) {
	r.flushLock.Lock()
	defer r.flushLock.Unlock()
	r.lock.Lock()
	gathered := r.devices.drain(time.Now())
	r.lock.Unlock()

	ctx, cancel := context.WithTimeout(ctx, Profile.Epoch)
	defer cancel()
	var failure error
	for _, g := range gathered {
		if err := r.store(ctx, g.report()); err != nil {
			r.DroppedSamples.Add(g.samples)
			failure = err
		}
	}
	if failure != nil {
		r.log.Warn("plain sFlow could not be stored", "cause", failure)
	}
}
