package afxdp

import (
	"errors"
	"fmt"
	"slices"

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
	device netdev.Device
	watch  *netdev.Watch
	// A bond's frames never pass the bond's own queues, so each member is attached to by itself.
	members []*attachment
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
	members, err := device.Members()
	if err != nil {
		return nil, err
	} else if len(members) == 0 {
		return nil, fmt.Errorf("the bond %s has no members", device.Name)
	}
	p := &Port{device: device}
	if p.watch, err = device.Watch(true); err != nil {
		return nil, err
	}
	raiseMemlock()
	for _, member := range members {
		a := &attachment{device: member, promiscuous: -1}
		p.members = append(p.members, a)
		if err := a.open(options.Promiscuous); err != nil {
			return nil, errors.Join(p.naming(a, err), p.Close())
		}
	}
	return p, nil
}

func (p *Port) naming(a *attachment, err error) error {
	if a.device.Index == p.device.Index {
		return err
	}
	return fmt.Errorf("member %s: %w", a.device.Name, err)
}

// raiseMemlock goes as high as is allowed. A socket says so if that is too little.
func raiseMemlock() {
	limit := unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}
	if unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil && unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil {
		limit.Cur = limit.Max
		_ = unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit)
	}
}

// Mode says how frames arrive: "native" or "generic", then "zero-copy" or "copy". Of a bond's
// members it gives the slowest.
func (p *Port) Mode() string {
	hook, transfer := "native", "zero-copy"
	for _, a := range p.members {
		if a.program.whyGeneric != nil {
			hook = "generic"
		}
		if !a.sockets[0].zeroCopy() {
			transfer = "copy"
		}
	}
	return hook + "," + transfer
}

// Warnings lists what will distort the counts or slow the port, with the remedy.
func (p *Port) Warnings() (warnings []string) {
	for _, a := range p.members {
		if why := a.program.whyGeneric; why != nil {
			warnings = append(warnings, fmt.Sprintf("%s has the slower, generic XDP, because %v", a.device.Name, why))
		}
		if names, command := a.device.Active(netdev.BeforeXDP); names != "" {
			warnings = append(warnings, fmt.Sprintf("offloads (%s) change frames before XDP sees them; to see them as sent run: %s", names, command))
		}
	}
	return warnings
}

// Queues implements dataplane.Port.
func (p *Port) Queues() (sources []dataplane.Source) {
	for _, a := range p.members {
		for _, s := range a.sockets {
			sources = append(sources, s)
		}
	}
	return sources
}

// Status implements dataplane.Port.
func (p *Port) Status() (dataplane.Status, error) {
	status, err := p.watch.Status()
	if err != nil {
		return status, err
	}
	members, err := p.device.Members()
	if err != nil {
		return status, fmt.Errorf("%w: %w", dataplane.ErrUnreadable, err)
	}
	// Frames of a member or a queue without a socket would go to the host, and nothing would count them.
	for _, member := range members {
		if !slices.ContainsFunc(p.members, func(a *attachment) bool { return a.device.Index == member.Index }) {
			return status, fmt.Errorf("%s has the new member %s; start again", p.device.Name, member.Name)
		}
	}
	for _, a := range p.members {
		dropped, err := a.check()
		if err != nil {
			return status, err
		}
		status.KernelDropped += dropped
	}
	return status, nil
}

// Close implements dataplane.Port.
func (p *Port) Close() (err error) {
	for _, a := range p.members {
		err = errors.Join(err, a.close())
	}
	p.members = nil
	return err
}
