package afpacket

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/netdev"
)

const maxQueues = 256 // the kernel's default for a fanout group

// Options configure a Port.
type Options struct {
	Interface   string
	Queues      int // sockets that the kernel spreads flows over; 1 if 0
	Promiscuous bool
}

// Port is a dataplane.Port.
type Port struct {
	device      netdev.Device
	watch       *netdev.Watch
	rings       []*ring
	promiscuous int // a socket, or -1

	lock    sync.Mutex
	dropped uint64 // the kernel's count starts over each time it is read
}

// Open starts to receive.
func Open(options Options) (*Port, error) {
	if options.Queues < 0 || options.Queues > maxQueues {
		return nil, fmt.Errorf("%d queues is not between 1 and %d", options.Queues, maxQueues)
	}
	device, err := netdev.Find(options.Interface)
	if err != nil {
		return nil, err
	}
	watch, err := device.Watch(false)
	if err != nil {
		return nil, err
	}
	p := &Port{device: device, watch: watch, promiscuous: -1}
	if err := p.open(options); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Port) open(options Options) error {
	var group int
	for range max(options.Queues, 1) {
		r, err := openRing(p.device)
		if err != nil {
			return err
		}
		p.rings = append(p.rings, r)
		if options.Queues > 1 {
			if group, err = joinFanout(r.fd, group); err != nil {
				return fmt.Errorf("join a fanout group: %w", err)
			}
		}
	}
	// Until now the rings refused everything, since a socket outside the group gets all frames.
	for _, r := range p.rings {
		if err := setFilter(r.fd, acceptFilter(p.device)); err != nil {
			return err
		}
	}
	if !options.Promiscuous {
		return nil
	}
	var err error
	p.promiscuous, err = p.device.Promiscuous()
	return err
}

// joinFanout joins a group, or for 0 has the kernel pick an id that no other program uses.
func joinFanout(fd, group int) (int, error) {
	const byFlow = unix.PACKET_FANOUT_HASH << 16
	if group != 0 {
		return group, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, (group-1)|byFlow)
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, byFlow|unix.PACKET_FANOUT_FLAG_UNIQUEID<<16); err != nil {
		return 0, err
	}
	id, err := unix.GetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
	return id&0xFFFF + 1, err // 0 is an id too
}

// Warnings lists what will distort the counts, with the remedy.
func (p *Port) Warnings() []string {
	names, command := p.device.Active(netdev.Merging)
	if names == "" {
		return nil
	}
	return []string{fmt.Sprintf("offloads (%s) merge packets, so there will seem to be fewer and larger ones; to count wire packets run: %s", names, command)}
}

// Queues implements dataplane.Port.
func (p *Port) Queues() []dataplane.Source {
	sources := make([]dataplane.Source, len(p.rings))
	for i, r := range p.rings {
		sources[i] = r
	}
	return sources
}

// Status implements dataplane.Port.
func (p *Port) Status() (dataplane.Status, error) {
	p.lock.Lock()
	defer p.lock.Unlock()
	status, err := p.watch.Status()
	for _, r := range p.rings {
		stats, statsErr := unix.GetsockoptTpacketStatsV3(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if statsErr != nil {
			return status, cmp.Or(err, fmt.Errorf("%w: %w", dataplane.ErrUnreadable, statsErr))
		}
		p.dropped += uint64(stats.Drops)
	}
	status.KernelDropped = p.dropped
	return status, err
}

// Close implements dataplane.Port.
func (p *Port) Close() (err error) {
	for _, r := range p.rings {
		err = errors.Join(err, r.close())
	}
	if p.promiscuous >= 0 {
		err = errors.Join(err, unix.Close(p.promiscuous))
	}
	p.rings, p.promiscuous = nil, -1
	return err
}
