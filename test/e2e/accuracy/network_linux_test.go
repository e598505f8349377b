package accuracy_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// network is client - router - router - server, in namespaces with no route out. Each has the links
// "left" and "right", which start with no offloads and an MTU of 1,500.
type network struct {
	t                         *testing.T
	client, near, far, server *rig.Lab
	directory                 string
	captures                  []*rig.Process
}

const server4, server6 = "203.0.113.2", "2001:db8:3::2"

func script(l *rig.Lab, commands ...string) {
	l.T.Helper()
	l.Start("sh", "-ec", strings.Join(commands, "\n")).Result()
}

const noOffloads = "tso off gso off gro off tx-udp-segmentation off"

func newNetwork(t *testing.T) *network {
	testbed.Need(t, "tcpdump", "tc", "nft", "editcap")
	n := &network{t: t, client: rig.NewHost(t), near: rig.NewHost(t), far: rig.NewHost(t), server: rig.NewHost(t), directory: t.TempDir()}
	hosts, subnets := []*rig.Lab{n.client, n.near, n.far, n.server}, []string{"192.0.2", "198.51.100", "203.0.113"}
	for _, host := range hosts {
		script(host, "cd /proc/sys/net", "echo 1 >ipv4/ip_forward", "echo 1 >ipv6/conf/all/forwarding", "echo 0 >ipv6/conf/default/accept_dad")
	}
	for i, subnet := range subnets {
		hosts[i].Run("ip link add right type veth peer name left netns " + hosts[i+1].Name)
		for end, link := range []string{"right", "left"} {
			script(hosts[i+end], "ethtool -K "+link+" "+noOffloads, fmt.Sprintf("ip address add %s.%d/24 dev %s", subnet, end+1, link),
				fmt.Sprintf("ip address add 2001:db8:%d::%d/64 dev %s nodad", i+1, end+1, link), "ip link set "+link+" up")
		}
	}
	script(n.client, "ip route add 198.51.100.0/24 via 192.0.2.2", "ip route add 203.0.113.0/24 via 192.0.2.2", "ip route add 2001:db8::/32 via 2001:db8:1::2")
	script(n.near, "ip route add 203.0.113.0/24 via 198.51.100.2", "ip route add 2001:db8:3::/64 via 2001:db8:2::2")
	script(n.far, "ip route add 192.0.2.0/24 via 198.51.100.1", "ip route add 2001:db8:1::/64 via 2001:db8:2::1")
	script(n.server, "ip route add 192.0.2.0/24 via 203.0.113.1", "ip route add 198.51.100.0/24 via 203.0.113.1", "ip route add 2001:db8::/32 via 2001:db8:3::1")
	return n
}

// capture starts tcpdump, and returns the file that it is writing.
func (n *network) capture(name string, host *rig.Lab, link string, snapLength int) string {
	path := filepath.Join(n.directory, name+".pcap")
	p := host.Start("tcpdump", "-Z", "root", "-n", "-B", "65536", "-i", link, "-s", fmt.Sprint(snapLength), "-w", path)
	p.Await("listening on")
	n.captures = append(n.captures, p)
	return path
}

// threeTaps captures at the client, between the routers, and at the server.
func (n *network) threeTaps(snapLength int) []string {
	return []string{
		n.capture("client", n.client, "right", snapLength), n.capture("middle", n.near, "right", snapLength), n.capture("server", n.server, "left", snapLength),
	}
}

// span mirrors what the near router receives and sends on both its links, as a two-way SPAN does.
func (n *network) span() (link string) {
	commands := []string{"ip link add span type veth peer name analyser"}
	for _, link := range []string{"span", "analyser"} {
		commands = append(commands, "echo 1 >/proc/sys/net/ipv6/conf/"+link+"/disable_ipv6", "ip link set "+link+" up")
	}
	for _, link := range []string{"left", "right"} {
		commands = append(commands, "tc qdisc add dev "+link+" clsact")
		for _, way := range []string{"ingress", "egress"} {
			commands = append(commands, "tc filter add dev "+link+" "+way+" u32 match u32 0 0 action mirred egress mirror dev span")
		}
	}
	script(n.near, commands...)
	return "analyser"
}

// bridge puts the server's link under a bridge. Capturing on both gives each frame twice, byte for
// byte, as a bond and its member do.
func (n *network) bridge() {
	script(n.server, "ip address flush dev left", "ip link add upper type bridge", "ip link set left master upper", "ethtool -K upper "+noOffloads,
		"ip address add "+server4+"/24 dev upper", "ip address add "+server6+"/64 dev upper nodad", "ip link set upper up",
		"ip route add 192.0.2.0/24 via 203.0.113.1", "ip route replace 2001:db8::/32 via 2001:db8:3::1")
}

// tunnel carries the hosts' traffic between the routers in VXLAN.
func (n *network) tunnel() {
	for i, router := range []*rig.Lab{n.near, n.far} {
		link, beyond := []string{"right", "left"}[i], [][2]string{{"203.0.113.0/24", "2001:db8:3::/64"}, {"192.0.2.0/24", "2001:db8:1::/64"}}[i]
		script(router, "ip link set "+link+" mtu 1600",
			fmt.Sprintf("ip link add overlay mtu 1500 type vxlan id 7 dstport 4789 local 198.51.100.%d remote 198.51.100.%d", 1+i, 2-i),
			"ethtool -K overlay "+noOffloads, fmt.Sprintf("ip address add 198.18.0.%d/24 dev overlay", 1+i),
			fmt.Sprintf("ip address add 2001:db8:7::%d/64 dev overlay nodad", 1+i), "ip link set overlay up",
			fmt.Sprintf("ip route replace %s via 198.18.0.%d", beyond[0], 2-i), fmt.Sprintf("ip route replace %s via 2001:db8:7::%d", beyond[1], 2-i))
	}
}

// translate hides the client behind the near router's address.
func (n *network) translate() {
	script(n.near, "nft add table inet lab", "nft 'add chain inet lab out { type nat hook postrouting priority 100; }'",
		"nft add rule inet lab out oifname right masquerade")
}

// manage links a host to the near router outside the measured links, and returns the router's address there.
func (n *network) manage(host *rig.Lab, number int) string {
	link := fmt.Sprint("manage", number)
	script(n.near, "ip link add "+link+" type veth peer name manage netns "+host.Name, fmt.Sprintf("ip address add 198.19.%d.1/24 dev %s", number, link), "ip link set "+link+" up")
	script(host, fmt.Sprintf("ip address add 198.19.%d.2/24 dev manage", number), "ip link set manage up")
	return fmt.Sprintf("198.19.%d.1", number)
}
