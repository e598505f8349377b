package afxdp

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/netdev"
)

// attachment is the program on one interface, and a socket on each of its queues.
type attachment struct {
	device      netdev.Device
	program     *program
	sockets     []*socket
	promiscuous int // a socket, or -1
}

func (a *attachment) open(promiscuous bool) (err error) {
	queues, layout := a.device.ReceiveQueues(), layoutFor(a.device.MTU)
	// Drivers offer zero-copy only once a native program is attached.
	if a.program, err = attach(a.device, queues, layout.chained); err != nil {
		return err
	}
	for queue := range queues {
		s, err := openSocket(a.device, queue, layout, a.program.whyGeneric == nil)
		if err != nil {
			return fmt.Errorf("queue %d: %w", queue, err)
		}
		a.sockets = append(a.sockets, s)
		if err := a.program.sockets.Put(uint32(queue), uint32(s.fd)); err != nil {
			return fmt.Errorf("queue %d: %w", queue, err)
		}
	}
	if promiscuous {
		a.promiscuous, err = a.device.Promiscuous()
	}
	return err
}

// check returns the sockets' drops, and fits their naps to the link's present speed.
func (a *attachment) check() (dropped uint64, err error) {
	if queues := a.device.ReceiveQueues(); queues > len(a.sockets) {
		return 0, fmt.Errorf("%s now has %d receive queues, not %d; start again", a.device.Name, queues, len(a.sockets))
	}
	speed := a.device.Speed()
	for _, s := range a.sockets {
		count, err := s.dropped()
		if err != nil {
			return 0, fmt.Errorf("%w: %w", dataplane.ErrUnreadable, err)
		}
		dropped += count
		s.fitNap(speed)
	}
	return dropped, nil
}

func (a *attachment) close() (err error) {
	if a.program != nil {
		err = a.program.close()
	}
	for _, s := range a.sockets {
		err = errors.Join(err, s.close())
	}
	if a.promiscuous >= 0 {
		err = errors.Join(err, unix.Close(a.promiscuous))
	}
	return err
}
