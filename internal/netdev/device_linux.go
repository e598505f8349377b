package netdev

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/dataplane"
)

// Device is an interface as it was when it was found.
type Device struct {
	*netlink.LinkAttrs
}

// Find looks an interface up, or lists those that there are.
func Find(name string) (Device, error) {
	link, err := netlink.LinkByName(name)
	if err == nil {
		return Device{link.Attrs()}, nil
	}
	interfaces, listErr := net.Interfaces()
	if listErr != nil {
		return Device{}, err
	}
	var names []string
	for _, i := range interfaces {
		names = append(names, i.Name)
	}
	return Device{}, fmt.Errorf("no interface %q: there is only %s", name, strings.Join(names, ", "))
}

// ActiveNames lists the interfaces that are up, except loopback.
func ActiveNames() (names []string) {
	interfaces, _ := net.Interfaces() // none, if they cannot be listed
	for _, i := range interfaces {
		if i.Flags&(net.FlagUp|net.FlagLoopback) == net.FlagUp {
			names = append(names, i.Name)
		}
	}
	return names
}

// IsLoopback reports whether every packet passes the interface twice.
func (d Device) IsLoopback() bool { return d.Flags&net.FlagLoopback != 0 }

// IsEthernet reports whether frames start with an Ethernet header.
func (d Device) IsEthernet() bool { return d.EncapType == "ether" || d.IsLoopback() }

// Status reads the link's state, and its drops since Find.
func (d Device) Status() (dataplane.Status, error) {
	link, err := netlink.LinkByIndex(d.Index)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return dataplane.Status{}, fmt.Errorf("interface %s has disappeared", d.Name)
	} else if err != nil {
		return dataplane.Status{}, fmt.Errorf("read the state of %s: %w", d.Name, err)
	}
	now := link.Attrs()
	status := dataplane.Status{Index: uint32(d.Index), Up: now.RawFlags&unix.IFF_LOWER_UP != 0}
	if now.Statistics != nil && d.Statistics != nil {
		status.NICDropped = now.Statistics.RxMissedErrors - min(now.Statistics.RxMissedErrors, d.Statistics.RxMissedErrors)
	}
	withEthtool(func(tool *ethtool.Ethtool) {
		if megabits, err := tool.CmdGet(&ethtool.EthtoolCmd{}, now.Name); err == nil && megabits != math.MaxUint32 {
			status.Speed = uint64(megabits) * 1e6
		}
	})
	return status, nil
}

// withEthtool does nothing where ethtool cannot be had; all that it tells is optional.
func withEthtool(use func(*ethtool.Ethtool)) {
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		use(tool)
	}
}

// ReceiveQueues is how many queues the driver spreads frames over.
func (d Device) ReceiveQueues() (queues int) {
	withEthtool(func(tool *ethtool.Ethtool) {
		if channels, err := tool.GetChannels(d.Name); err == nil {
			queues = int(channels.RxCount + channels.CombinedCount)
		}
	})
	return max(queues, 1)
}

// Offloads that change what a socket sees, by the kernel's name and that of `ethtool -K`.
var (
	// Merging offloads make one large packet of several.
	Merging = map[string]string{
		"rx-gro": "gro", "rx-lro": "lro", "rx-gro-hw": "rx-gro-hw", "tx-tcp-segmentation": "tso", "tx-generic-segmentation": "gso",
	}
	// BeforeXDP offloads act before an XDP program sees the frame.
	BeforeXDP = map[string]string{"rx-lro": "lro", "rx-gro-hw": "rx-gro-hw", "rx-vlan-hw-parse": "rxvlan"}
)

// Active names those of the offloads that are on, and the command that turns them off.
func (d Device) Active(offloads map[string]string) (names, command string) {
	var on []string
	withEthtool(func(tool *ethtool.Ethtool) {
		features, _ := tool.Features(d.Name)
		for _, feature := range slices.Sorted(maps.Keys(offloads)) {
			if features[feature] {
				on = append(on, offloads[feature])
			}
		}
	})
	if len(on) == 0 {
		return "", ""
	}
	return strings.ToUpper(strings.Join(on, ", ")), fmt.Sprintf("ethtool -K %s %s off", d.Name, strings.Join(on, " off "))
}

// HostUse says how the host depends on the interface's packets, or is empty.
func (d Device) HostUse() (string, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return "", err
	}
	// The interface, and the bridges, bonds and VLANs that are built on it.
	stack := []int{d.Index}
	for i := 0; i < len(stack); i++ {
		for _, link := range links {
			var above int
			switch attrs := link.Attrs(); {
			case attrs.Index == stack[i]:
				if address, err := routableAddress(link); address != "" || err != nil {
					return attrs.Name + " has the address " + address, err
				}
				above = attrs.MasterIndex
			case attrs.ParentIndex == stack[i] && slices.Contains([]string{"vlan", "macvlan", "ipvlan"}, link.Type()):
				above = attrs.Index
			}
			if above != 0 && !slices.Contains(stack, above) {
				stack = append(stack, above)
			}
		}
	}
	return "", nil
}

func routableAddress(link netlink.Link) (string, error) {
	addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	for _, address := range addresses {
		if !address.IP.IsLinkLocalUnicast() {
			return address.IP.String(), nil
		}
	}
	return "", err
}
