package afxdp

import (
	"cmp"
	"encoding/binary"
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
	sockets    *ebpf.Map
	link       link.Link
	whyGeneric error // nil if it runs in the driver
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
	spec := &ebpf.ProgramSpec{
		Name: "sketchtap", Type: ebpf.XDP, AttachType: ebpf.AttachXDP, License: "Apache-2.0",
		Instructions: p.instructions(device.InBond()),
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
			return nil
		case errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST):
			return fmt.Errorf("%s already has an XDP program", device.Name)
		case mode == link.XDPDriverMode:
			p.whyGeneric = explainRefusal(err, device)
		}
	}
	return fmt.Errorf("attach the XDP program, which needs Linux 5.9: %w", err)
}

func (p *program) instructions(inBond bool) (code asm.Instructions) {
	const dataAt, endAt, queueIndexAt = 0, 4, 16 // in struct xdp_md
	const pass, etherTypeAt = 2, 12
	if inBond { // the bond falls apart without its LACP frames
		slowProtocols := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_SLOW))
		code = asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, dataAt, asm.Word),
			asm.LoadMem(asm.R3, asm.R1, endAt, asm.Word),
			asm.Mov.Reg(asm.R4, asm.R2),
			asm.Add.Imm(asm.R4, etherTypeAt+2),
			asm.JGT.Reg(asm.R4, asm.R3, "redirect"),
			asm.LoadMem(asm.R2, asm.R2, etherTypeAt, asm.Half),
			asm.JNE.Imm(asm.R2, int32(slowProtocols), "redirect"),
			asm.Mov.Imm(asm.R0, pass),
			asm.Return(),
		}
	}
	return append(code,
		asm.LoadMem(asm.R2, asm.R1, queueIndexAt, asm.Word).WithSymbol("redirect"),
		asm.LoadMapPtr(asm.R1, p.sockets.FD()),
		asm.Mov.Imm(asm.R3, pass), // while the queue has no socket
		asm.FnRedirectMap.Call(),
		asm.Return(),
	)
}

// explainRefusal adds the usual causes, because a link's error has none of the driver's own words.
func explainRefusal(err error, device netdev.Device) error {
	errno, _ := errors.AsType[unix.Errno](err)
	driver := cmp.Or(device.Driver, device.Kind)
	switch errno {
	case 0:
		return fmt.Errorf("its driver %s refused: %w", driver, err)
	case unix.ERANGE, unix.EINVAL:
		return fmt.Errorf("its driver %s refused (%w), as drivers do for too large an MTU; it is %d", driver, errno, device.MTU)
	case unix.ENOSPC, unix.ENOMEM:
		return fmt.Errorf("its driver %s refused (%w), as drivers do for too few queues; see ethtool -l %s", driver, errno, device.Name)
	default:
		return fmt.Errorf("its driver %s has no native XDP, or none with these offloads and this MTU (%w)", driver, errno)
	}
}

func explainChained(err error, device netdev.Device, chained bool) error {
	if !chained || !errors.Is(err, unix.EINVAL) {
		return err
	}
	return fmt.Errorf("%w: the MTU of %d needs multi-buffer AF_XDP (Linux 6.6); lower it, or use packet:%s", err, device.MTU, device.Name)
}

func (p *program) close() error { return errors.Join(p.link.Close(), p.sockets.Close()) }
