package agent

import (
	"errors"
	"fmt"
	"net"

	"github.com/sketchtap/sketchtap/dataplane/afpacket"
	"github.com/sketchtap/sketchtap/dataplane/afxdp"
)

// openInterface attaches to an interface that the kernel drives.
func (a *agent) openInterface(in *input, kind, name string) error {
	c := a.config
	var warnings []string
	if kind == PacketInput {
		port, err := afpacket.Open(afpacket.Options{Interface: name, Queues: c.Queues, Promiscuous: !c.NoPromiscuous})
		if err != nil {
			return err
		}
		in.port, warnings = port, port.Warnings()
		if link, err := net.InterfaceByName(name); err == nil {
			in.mtu = link.MTU
		}
	} else {
		port, err := afxdp.Open(afxdp.Options{Interface: name, Promiscuous: !c.NoPromiscuous, Force: c.Force})
		if errors.Is(err, afxdp.ErrInUse) {
			return fmt.Errorf("%w; use packet:%s, which only copies them, or add --force", err, name)
		} else if err != nil {
			return err
		}
		in.port, in.mode, warnings = port, port.Mode(), port.Warnings()
		if queues := len(port.Queues()); c.Queues != 0 && c.Queues != queues {
			warnings = append(warnings, fmt.Sprintf("AF_XDP needs a worker for each of the %d queues; to change that run: ethtool -L %s combined %d", queues, name, c.Queues))
		}
	}
	a.onClose(in.port.Close)
	for _, warning := range warnings {
		a.log.Warn(warning, "input", in.name)
	}
	return nil
}
