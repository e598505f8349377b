package afxdp

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/netdev"
)

// ErrInUse is wrapped by the error for an interface that the host depends on.
var ErrInUse = errors.New("AF_XDP would take the host's own packets away")

// Options configure a Port.
type Options struct {
	Interface   string
	Promiscuous bool
	// Force takes the interface even if it has a routable address.
	Force bool
}

// Port is a dataplane.Port.
type Port struct {
	device      netdev.Device
	program     *program
	sockets     []*socket
	promiscuous int // a socket, or -1
}

// Open attaches to the interface in the fastest way that it supports. Close detaches, and so
// does the end of the process.
func Open(options Options) (*Port, error) {
	device, err := netdev.Find(options.Interface)
	if err != nil {
		return nil, err
	}
	if !device.IsEthernet() {
		return nil, fmt.Errorf("%s is not an Ethernet interface; use packet:%[1]s", device.Name)
	}
	if use, err := device.HostUse(); err != nil {
		return nil, err
	} else if use != "" && !options.Force {
		return nil, fmt.Errorf("%w: %s", ErrInUse, use)
	}
	p := &Port{device: device, promiscuous: -1}
	if err := p.open(options); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Port) open(options Options) (err error) {
	raiseMemlock()
	queues, layout := p.device.ReceiveQueues(), layoutFor(p.device.MTU)
	// Drivers offer zero-copy only once a native program is attached.
	if p.program, err = attach(p.device, queues, layout.chained); err != nil {
		return err
	}
	for queue := range queues {
		s, err := openSocket(p.device, queue, layout, p.program.native)
		if err != nil {
			return fmt.Errorf("queue %d: %w", queue, err)
		}
		p.sockets = append(p.sockets, s)
		if err := p.program.sockets.Put(uint32(queue), uint32(s.fd)); err != nil {
			return fmt.Errorf("queue %d: %w", queue, err)
		}
	}
	if options.Promiscuous {
		p.promiscuous, err = p.device.Promiscuous()
	}
	return err
}

// raiseMemlock goes as high as is allowed. A socket says so if that is too little.
func raiseMemlock() {
	limit := unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}
	if unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil && unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil {
		limit.Cur = limit.Max
		_ = unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit)
	}
}

// Mode says how frames arrive: "native" or "generic", then "zero-copy" or "copy".
func (p *Port) Mode() string {
	hook, transfer := "generic", "copy"
	if p.program.native {
		hook = "native"
	}
	if p.sockets[0].zeroCopy() {
		transfer = "zero-copy"
	}
	return hook + "," + transfer
}

// Warnings lists what will distort the counts, with the remedy.
func (p *Port) Warnings() []string {
	names, command := p.device.Active(netdev.BeforeXDP)
	if names == "" {
		return nil
	}
	return []string{fmt.Sprintf("offloads (%s) change frames before XDP sees them; to see them as sent run: %s", names, command)}
}

// Queues implements dataplane.Port.
func (p *Port) Queues() []dataplane.Source {
	sources := make([]dataplane.Source, len(p.sockets))
	for i, s := range p.sockets {
		sources[i] = s
	}
	return sources
}

// Status implements dataplane.Port.
func (p *Port) Status() (dataplane.Status, error) {
	status, err := p.device.Status()
	if err != nil {
		return status, err
	}
	// Frames on a queue without a socket would go to the host, and nothing would count them.
	if queues := p.device.ReceiveQueues(); queues > len(p.sockets) {
		return status, fmt.Errorf("%s now has %d receive queues, not %d; start again", p.device.Name, queues, len(p.sockets))
	}
	for _, s := range p.sockets {
		dropped, err := s.dropped()
		if err != nil {
			return status, fmt.Errorf("read a socket's drops: %w", err)
		}
		status.KernelDropped += dropped
	}
	return status, nil
}

// Close implements dataplane.Port.
func (p *Port) Close() (err error) {
	if p.program != nil {
		err = p.program.close()
	}
	for _, s := range p.sockets {
		err = errors.Join(err, s.close())
	}
	if p.promiscuous >= 0 {
		err = errors.Join(err, unix.Close(p.promiscuous))
	}
	p.program, p.sockets, p.promiscuous = nil, nil, -1
	return err
}
