// Package intake turns what switches and routers export over UDP into Reports. The protocols plug into it.
package intake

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

// Profile is that of the Reports made from exports. They have tallies only.
var Profile = report.Profile{Hash: "nh", Slots: 1, Epoch: 10 * time.Second}

// Limits over all devices.
const (
	MaxStreams = 4096    // each with a sequence of its own
	MaxWaiting = 1 << 19 // samples or records between two flushes
	// ForgetIn is how long a stream's state outlasts its last datagram.
	ForgetIn = 30 * time.Minute
)

// Stats count from the start.
type Stats struct {
	Datagrams, BadDatagrams atomic.Uint64
	Repeats                 atomic.Uint64 // datagrams that came again
	Gaps                    atomic.Uint64 // what devices' sequence numbers have skipped
	Samples, BadSamples     atomic.Uint64 // or flow records
	DroppedSamples          atomic.Uint64 // over a limit, or not stored
}

// Protocol reads datagrams. A Receiver calls it from one goroutine at a time.
type Protocol interface {
	// Take returns how many samples wait to be cut.
	Take(datagram []byte, from netip.AddrPort, now time.Time) (waiting int)
	// Settled is when a datagram that is missing can no longer be merely late.
	Settled() time.Time
	// Cut takes away what has gathered. It leaves the long work to enter, which may run beside Take.
	Cut(now time.Time) (enter func(*Ledger))
}

// Options configure a Receiver.
type Options struct {
	Name     string // of the protocol; the input of its taps
	Protocol Protocol
	Stats    *Stats
	Log      *slog.Logger
	Store    func(context.Context, *report.Report) error
	// Watch, unless nil, sees what a flush has of a device's epoch in one piece, however many Reports that takes.
	Watch func(device string, traffic *report.Digest)
	// Watching comes with Watch, and says whether it has a use for that now.
	Watching func() bool
}

// Receiver takes datagrams, and makes Reports for each device and epoch.
type Receiver struct {
	Options
	conn Socket

	lock    sync.Mutex    // of the Protocol
	filling chan struct{} // asks for an early flush

	// flushing is a lock. A flush may sleep, and the clock of testing/synctest stops while anyone waits for a mutex.
	flushing chan struct{}
}

// Socket is what a Receiver needs of a *net.UDPConn.
type Socket interface {
	ReadFromUDPAddrPort(buffer []byte) (int, netip.AddrPort, error)
	LocalAddr() net.Addr
	Close() error
}

// Listen binds a UDP socket.
func Listen(ctx context.Context, address string) (Socket, error) {
	socket, err := new(net.ListenConfig).ListenPacket(ctx, "udp", address)
	if err != nil {
		return nil, err
	}
	conn, ok := socket.(*net.UDPConn)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	_ = conn.SetReadBuffer(16 << 20) // the kernel may grant less, and its drops are counted
	return conn, nil
}

// NewReceiver starts nothing. Run closes the socket.
func NewReceiver(socket Socket, options Options) *Receiver {
	return &Receiver{Options: options, conn: socket, filling: make(chan struct{}, 1), flushing: make(chan struct{}, 1)}
}

// LocalAddress is where it listens.
func (r *Receiver) LocalAddress() string { return r.conn.LocalAddr().String() }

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
		r.Flush(ctx)
	}
	_ = r.conn.Close()
	reading.Wait()
}

func (r *Receiver) read() {
	for buffer := make([]byte, 1<<16); ; {
		length, from, err := r.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		r.lock.Lock()
		waiting := r.Protocol.Take(buffer[:length], netip.AddrPortFrom(from.Addr().Unmap().WithZone(""), from.Port()), time.Now())
		r.lock.Unlock()
		if r.Stats.Datagrams.Add(1); waiting > MaxWaiting/2 {
			select {
			case r.filling <- struct{}{}:
			default:
			}
		}
	}
}

// Flush stores what has arrived, so that a query sees it. It goes on when ctx is cancelled, because
// what it has taken would be lost.
func (r *Receiver) Flush(ctx context.Context) {
	r.flushing <- struct{}{}
	defer func() { <-r.flushing }()
	r.lock.Lock()
	if wait := time.Until(r.Protocol.Settled()); wait > 0 && len(r.filling) == 0 {
		r.lock.Unlock()
		time.Sleep(wait)
		r.lock.Lock()
	}
	enter := r.Protocol.Cut(time.Now())
	r.lock.Unlock()

	var ledger Ledger
	enter(&ledger)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), Profile.Epoch)
	defer cancel()
	var failure error
	for _, page := range ledger.Pages() {
		if r.Watch != nil && r.Watching() {
			r.Watch(page.device.String(), page.Digest())
		}
		for i, part := range page.Reports(r.Name) {
			err := r.Store(ctx, part)
			if err != nil {
				r.Stats.DroppedSamples.Add(page.sheets[i].samples)
				failure = err
			}
		}
	}
	if failure != nil {
		r.Log.Warn("exports could not be stored", "protocol", r.Name, "cause", failure)
	}
}
