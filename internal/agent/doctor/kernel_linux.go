package doctor

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/internal/netdev"
)

func (e *examination) checkXDP() {
	switch err := errors.Join(features.HaveProgramType(ebpf.XDP), features.HaveMapType(ebpf.XSKMap)); {
	case err == nil:
		e.pass("xdp", "the kernel has AF_XDP")
	case errors.Is(err, ebpf.ErrNotSupported):
		e.lack("xdp", "the kernel has no AF_XDP; use packet:, or Linux 5.9 or later with CONFIG_XDP_SOCKETS", "", agent.XDPInput)
	default:
		e.lack("xdp", "not allowed to probe the kernel for AF_XDP", "sudo "+e.program+" doctor")
	}
}

func (e *examination) checkKernel() {
	if e.concerns(agent.XDPInput) {
		e.checkXDP()
	}
	for _, name := range e.wanted[agent.XDPInput] {
		e.checkInterface(agent.XDPInput, name)
	}
	for _, name := range e.wanted[agent.PacketInput] {
		e.checkInterface(agent.PacketInput, name)
	}
	if len(e.wanted) == 0 {
		for _, name := range netdev.ActiveNames() {
			e.checkInterface(agent.PacketInput, name)
		}
	}
}

func (e *examination) checkInterface(kind, name string) {
	device, err := netdev.Find(name)
	if err != nil {
		e.lack(name, err.Error(), "ip -brief link  # lists the interfaces and their state", kind)
		return
	}
	if device.RawFlags&unix.IFF_LOWER_UP == 0 {
		e.lack(name+" link", "it is down", "sudo ip link set "+name+" up")
	}
	offloads := netdev.Merging
	if kind == agent.XDPInput {
		offloads = netdev.BeforeXDP
		if use, _ := device.HostUse(); use != "" {
			e.lack(name+" use", use+", and xdp: would cut the host off", e.program+" agent --input packet:"+name, kind)
		} else if device.Xdp != nil && device.Xdp.Attached {
			e.lack(name+" use", "another XDP program is attached", "sudo ip link set "+name+" xdp off", kind)
		} else {
			e.pass(name+" use", fmt.Sprintf("free for xdp:, with %d queues and an MTU of %d", device.ReceiveQueues(), device.MTU))
		}
	}
	if names, command := device.Active(offloads); names != "" {
		e.lack(name+" offloads", names+" will change what "+kind+": sees", "sudo "+command)
	} else {
		e.pass(name+" offloads", "none changes what "+kind+": sees")
	}
}
