package nic_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const guestAddress = "192.0.2.2"

// nic is an emulated device. What is sent on the lab's tap interface of the same name arrives on it.
type nic struct {
	name, device string
	bus          int
}

func (n nic) address() string { return fmt.Sprintf("0000:%02x:00.0", n.bus) }

// guest is a virtual machine whose only network is a lab's.
type guest struct {
	lab     *rig.Lab
	monitor net.Conn
}

func boot(t *testing.T, nics ...nic) *guest {
	testbed.Need(t, "qemu-system-x86_64", "busybox", "cpio", "modprobe", "xz")
	l, directory := rig.NewHost(t), t.TempDir()
	l.Run("sysctl -qw net.ipv6.conf.default.disable_ipv6=1") // or the host would send frames of its own
	args := []string{
		"qemu-system-x86_64", "-nodefaults", "-display", "none", "-serial", "stdio", "-monitor", "tcp:127.0.0.1:4444,server=on,wait=off",
		"-machine", "q35,kernel-irqchip=split", "-cpu", "max", "-smp", "3", "-m", "2G", "-no-reboot", "-device", "intel-iommu,intremap=on",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", initramfs(t, directory),
		"-append", "console=ttyS0 quiet panic=-1 intel_iommu=on iommu=pt mitigations=off ipv6.disable=1 cryptomgr.notests no_timer_check", // a busy host fails that check
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
	}
	for _, n := range append([]nic{{"control", "virtio-net-pci,addr=2", 0}}, nics...) {
		tap, device := fmt.Sprintf("tap,id=%s,ifname=%[1]s,script=no,downscript=no", n.name), n.device+",romfile=,netdev="+n.name
		if strings.Contains(n.device, "mq=on") {
			tap += ",queues=2"
		}
		if n.bus != 0 { // a port of its own gives it an IOMMU group of its own
			args, device = append(args, "-device", fmt.Sprintf("pcie-root-port,id=port%d,chassis=%[1]d,addr=%x", n.bus, 2+n.bus)), fmt.Sprint(device, ",bus=port", n.bus)
		}
		args = append(args, "-netdev", tap, "-device", device)
	}
	l.Start(args...).Await("the guest is ready")
	l.Run("ip address add 192.0.2.1/24 dev control")
	l.Run("ip link set control up")
	for _, n := range nics {
		l.Run("ip link set " + n.name + " mtu 9000 up")
	}
	g := &guest{lab: l, monitor: testbed.Must(l.Dial("tcp", "127.0.0.1:4444"))}
	t.Cleanup(func() { g.monitor.Close() })
	rig.Eventually(t, "the guest's shell", func() bool {
		conn, err := l.Dial("tcp", guestAddress+":23")
		return err == nil && conn.Close() == nil
	})
	return g
}

func initramfs(t *testing.T, directory string) string {
	const build = `set -eu; cd "$1"; mkdir -p root/bin root/modules root/host; cd root
		cp /bin/busybox bin; install "$3" init; n=10
		for module in $(modprobe -d "$2" -S "$(ls "$2/lib/modules")" --show-depends -a virtio_pci virtio_net 9pnet_virtio 9p | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
			xz -dcf "$module" >modules/$((n += 1)).ko
		done
		find . | cpio --quiet -o -H newc >../initramfs`
	rig.Run(t, "sh", "-c", build, "sh", directory, kernel, testbed.Must(filepath.Abs("testdata/init")))
	return filepath.Join(directory, "initramfs")
}

// on returns the guest for use in another test.
func (g *guest) on(t *testing.T) *guest {
	return &guest{&rig.Lab{T: t, Name: g.lab.Name}, g.monitor}
}

// start runs a shell command in the guest. Its output has both streams, between "pid=N" and "status=N".
func (g *guest) start(command string) *rig.Process {
	script := fmt.Sprintf("export PATH=/usr/sbin:/usr/bin:/sbin:/bin MODPROBE_OPTIONS='-d %s' LD_LIBRARY_PATH='%s'\n%s 2>&1 </dev/null &\necho pid=$!; wait $!; echo status=$?",
		kernel, os.Getenv("LD_LIBRARY_PATH"), command)
	return g.lab.Start("sh", "-c", `echo "$0" | busybox nc `+guestAddress+" 23", script)
}

func (g *guest) finish(p *rig.Process) string {
	g.lab.T.Helper()
	out := p.Result()
	if !strings.HasSuffix(out, "status=0\n") {
		g.lab.T.Fatalf("%s\nfailed in the guest:\n%s", p.Args[len(p.Args)-1], out)
	}
	return out
}

// run runs commands that must succeed, and returns their output.
func (g *guest) run(commands ...string) string {
	g.lab.T.Helper()
	return g.finish(g.start("(" + strings.Join(commands, " && ") + ")"))
}

// hideUnusedDrivers leaves DPDK the drivers of the emulated NICs. It loads all that it finds, and
// under emulation those two hundred are two thirds of an agent's start.
func (g *guest) hideUnusedDrivers() {
	g.run("mkdir /run/drivers", "cd $(pkg-config --variable libdir libdpdk)/dpdk/pmds-*",
		"cp -a *_bus_pci.* *_bus_vdev.* *_mempool_ring.* *_net_e1000.* *_net_vmxnet3.* *_net_virtio.* /run/drivers", "mount --bind /run/drivers $PWD")
}

// sendToKernel sends frames as fast as the guest's kernel takes them from an interface. QEMU's virtio
// with RSS stalls for good once a ring has been full.
func (g *guest) sendToKernel(n nic, name string, frames [][]byte) {
	shell := testbed.Must(g.lab.Dial("tcp", guestAddress+":23"))
	defer shell.Close()
	received := func() (count int) {
		testbed.Check(shell.SetDeadline(time.Now().Add(rig.Patience)))
		testbed.Must(fmt.Fprintf(shell, "read count </sys/class/net/%s/statistics/rx_packets; echo $count\n", name))
		testbed.Must(fmt.Fscanln(shell, &count))
		return count
	}
	due := received()
	for chunk := range slices.Chunk(frames, 512) {
		due += g.lab.Send(n.name, chunk, 0)
		rig.Eventually(g.lab.T, "the guest to take the frames", func() bool { return received() >= due })
	}
}

func (g *guest) setLink(n nic, state string) {
	testbed.Check(g.monitor.SetDeadline(time.Now().Add(rig.Patience)))
	testbed.Must(fmt.Fprintf(g.monitor, "set_link %s %s\n", n.name, state))
}
