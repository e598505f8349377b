package afxdp

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/netdev"
)

// program sends each frame to the socket of its queue. It stays attached while link is open.
type program struct {
	sockets *ebpf.Map
	link    link.Link
	native  bool
}

func attach(device netdev.Device, queues int, chained bool) (*program, error) {
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Name: "sketchtap", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(queues)})
	if errors.Is(err, unix.EPERM) {
		return nil, errors.New("loading an XDP program needs CAP_BPF and CAP_NET_ADMIN; see sketchtap doctor")
	} else if err != nil {
		return nil, fmt.Errorf("this kernel has no AF_XDP: %w", err)
	}
	p := &program{sockets: sockets}
	if err := p.load(device, chained); err != nil {
		return nil, errors.Join(err, sockets.Close())
	}
	return p, nil
}

func (p *program) load(device netdev.Device, chained bool) error {
	const queueIndexAt, pass = 16, 2 // in struct xdp_md; XDP_PASS
	spec := &ebpf.ProgramSpec{
		Name: "sketchtap", Type: ebpf.XDP, AttachType: ebpf.AttachXDP, License: "Apache-2.0",
		Instructions: asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, queueIndexAt, asm.Word),
			asm.LoadMapPtr(asm.R1, p.sockets.FD()),
			asm.Mov.Imm(asm.R3, pass), // while the queue has no socket
			asm.FnRedirectMap.Call(),
			asm.Return(),
		},
	}
	if chained {
		spec.Flags = unix.BPF_F_XDP_HAS_FRAGS
	}
	loaded, err := ebpf.NewProgram(spec)
	if err != nil {
		return explainChained(fmt.Errorf("load the XDP program: %w", err), device, chained)
	}
	defer loaded.Close() // the link keeps it

	for _, mode := range []link.XDPAttachFlags{link.XDPDriverMode, link.XDPGenericMode} {
		p.link, err = link.AttachXDP(link.XDPOptions{Program: loaded, Interface: device.Index, Flags: mode})
		switch {
		case err == nil:
			p.native = mode == link.XDPDriverMode
			return nil
		case errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST):
			return fmt.Errorf("%s already has an XDP program", device.Name)
		}
	}
	return fmt.Errorf("attach the XDP program, which needs Linux 5.9: %w", err)
}

func explainChained(err error, device netdev.Device, chained bool) error {
	if !chained || !errors.Is(err, unix.EINVAL) {
		return err
	}
	return fmt.Errorf("%w: the MTU of %d needs multi-buffer AF_XDP (Linux 6.6); lower it, or use packet:%s", err, device.MTU, device.Name)
}

func (p *program) close() error { return errors.Join(p.link.Close(), p.sockets.Close()) }
