package netdev

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// Device is an interface as it was when it was found.
type Device struct {
	*netlink.LinkAttrs
	Kind   string // as `ip link` has it: "device", "veth", "bond"
	Driver string
}

// Find looks an interface up, or lists those that there are.
func Find(name string) (Device, error) {
	link, err := netlink.LinkByName(name)
	if err == nil {
		return describe(link), nil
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

func describe(link netlink.Link) Device {
	d := Device{LinkAttrs: link.Attrs(), Kind: link.Type()}
	withEthtool(func(tool *ethtool.Ethtool) { d.Driver, _ = tool.DriverName(d.Name) })
	return d
}

// Members returns the interfaces of a bond, and for any other interface itself.
func (d Device) Members() ([]Device, error) {
	if d.Kind != "bond" {
		return []Device{d}, nil
	}
	links, err := netlink.LinkList()
	var members []Device
	for _, link := range links {
		if link.Attrs().MasterIndex == d.Index {
			members = append(members, describe(link))
		}
	}
	return members, err
}

// InBond reports whether the interface is a member of one.
func (d Device) InBond() bool { return d.Slave != nil && d.Slave.SlaveType() == "bond" }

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
	if queues > 0 {
		return queues
	}
	// Sysfs has the queues in use, but may be that of another namespace. Netlink has the most there can be.
	directory := "/sys/class/net/" + d.Name
	if index, _ := os.ReadFile(directory + "/ifindex"); strings.TrimSpace(string(index)) == strconv.Itoa(d.Index) {
		inUse, _ := filepath.Glob(directory + "/queues/rx-*")
		queues = len(inUse)
	}
	return cmp.Or(queues, d.NumRxQueues, 1)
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
