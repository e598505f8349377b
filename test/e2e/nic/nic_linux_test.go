package nic_test

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// At 1 Gbit/s the ring lasts long enough for idle workers to nap, which leaves QEMU the processor.
const virtioDevice = "virtio-net-pci,mq=on,vectors=6,rss=on,iommu_platform=on,disable-legacy=on,rx_queue_size=1024,speed=1000,duplex=full"

var (
	e1000e  = nic{"e1000e", "e1000e", 1}
	vmxnet3 = nic{"vmxnet3", "vmxnet3", 2}
	virtio  = nic{"virtio", virtioDevice, 3}
	spare   = nic{"spare", virtioDevice, 4}
)

type traffic struct{ small, tagged, multicast, jumbo [][]byte }

func makeTraffic(t *testing.T) (all traffic) {
	frames := func(count, size int, tagged float64) [][]byte {
		options := rig.SmallFrames(count, count)
		options.FrameSize, options.VLAN = size, tagged
		return rig.ReadFrames(rig.Generate(t, options, synth.MaxFrame)[0])
	}
	all = traffic{frames(2000, 64, 0), frames(500, 128, 1), frames(500, 128, 0), frames(200, 9000, 0)}
	for i, frame := range all.multicast {
		copy(frame, []byte{1, 0, 0x5E, 1, byte(i >> 8), byte(i)})
	}
	return all
}

// One guest serves them all, and the order matters: the NICs go to DPDK, and then back to the kernel.
func TestEmulatedNICs(t *testing.T) {
	g, frames := boot(t, e1000e, vmxnet3, virtio, spare), makeTraffic(t)
	scripts := filepath.Join(testbed.Root(), "scripts")
	bind := func(to string, nics ...nic) {
		for _, n := range nics {
			g.run(scripts + "/bind-nic.sh " + to + " " + n.address())
		}
	}
	g.run(scripts + "/hugepages.sh 512")
	bind("dpdk", e1000e, vmxnet3, virtio)

	eachQueueCount := func(n nic) {
		for _, queues := range []int{1, 2} {
			t.Run(fmt.Sprint(n.name, "/", queues), func(t *testing.T) {
				if queues == 1 && n != virtio { // asked for two, these fill only one anyway
					testbed.Long(t)
				}
				everyFrameIsAccountedFor(t, g.on(t), n, queues, frames)
			})
		}
	}
	eachQueueCount(e1000e) // with every driver, as installed
	g.hideUnusedDrivers()
	eachQueueCount(vmxnet3)
	eachQueueCount(virtio)
	t.Run("small MTU", func(t *testing.T) { framesBeyondTheMTU(t, g.on(t), frames) })
	t.Run("forward", func(t *testing.T) { forwarding(t, g.on(t), frames) })
	t.Run("doctor", func(t *testing.T) { doctorDescribesThePort(t, g.on(t)) })
	g.run(scripts + "/hugepages.sh 40")
	t.Run("little memory", func(t *testing.T) { littleMemory(t, g.on(t), frames) })

	bind("kernel", virtio)
	t.Run("xdp", func(t *testing.T) { xdpOnVirtio(t, g.on(t), frames) })
	t.Run("bond", func(t *testing.T) { xdpOnABond(t, g.on(t), frames) })
}

func everyFrameIsAccountedFor(t *testing.T, g *guest, n nic, queues int, frames traffic) {
	a := g.dpdkAgent(fmt.Sprint("--queues ", queues), n)
	a.Await(`msg=measuring.* vector=avx2`)
	a.expectAll(t, "small", n, frames.small)
	if each, _ := a.series("queue_frames_total"); queues > 1 && n == e1000e {
		a.Await("offers no RSS")
	} else if queues > 1 && n == vmxnet3 { // QEMU's takes the RSS set-up, and then fills the first queue only
		a.Await("rss=ip,tcp")
	} else if len(each) != queues || slices.Min(each) < len(frames.small)/queues/2 {
		t.Errorf("the queues have %v frames", each)
	}
	a.expectAll(t, "tagged", n, frames.tagged)
	a.expectAll(t, "multicast", n, frames.multicast)
	a.expectAll(t, "jumbo", n, frames.jumbo)
	if _, got := a.series("bytes_total"); got != len(slices.Concat(slices.Concat(frames.small, frames.tagged, frames.multicast, frames.jumbo)...)) {
		t.Errorf("it counts %d bytes", got)
	}

	g.setLink(n, "off")
	a.awaitHealth(503)
	a.Await("the link is down")
	g.setLink(n, "on")
	a.Await("(?s)the link is down.*the link is up")
	a.expectAll(t, "later", n, frames.tagged)

	flood := slices.Repeat(frames.small, 10)
	got := a.overload(n, func() { g.lab.Send(n.name, flood, 10*time.Millisecond) })
	result := a.stop()
	t.Logf("under overload: %+v", got)
	if got.measured == len(flood) || got.measured+got.dropped != got.sent && !result.DropsUnknown || result.DropsUnknown != (n == virtio) || int(result.Dropped) != got.dropped {
		t.Errorf("under overload %+v, and at the end %+v", got, result)
	}
}

func framesBeyondTheMTU(t *testing.T, g *guest, frames traffic) {
	for _, n := range []nic{e1000e, vmxnet3} {
		a := g.dpdkAgent("--mtu 1500 --descriptors 1024", n)
		a.Await("rx_descriptors=1024 mtu=1500 .*mbuf_bytes=2048")
		got := a.deliver(n, frames.jumbo)
		if result := a.stop(); result.DropsUnknown != (n == e1000e) || !result.DropsUnknown && int(result.Drops.Errors) != got.sent {
			t.Errorf("%s: %+v, and at the end %+v", n.name, got, result)
		}
	}
}

func forwarding(t *testing.T, g *guest, frames traffic) {
	a := g.dpdkAgent("--forward", e1000e, virtio)
	a.burst = 128 // virtio's ring for sending holds 256
	sent := slices.Concat(frames.small[:500], frames.tagged, frames.jumbo[:20])
	for in, out := range map[nic]nic{e1000e: virtio, virtio: e1000e} {
		path := filepath.Join(t.TempDir(), "out.pcap")
		capture := g.lab.Start("tcpdump", "-Z", "root", "-B", "65536", "-Q", "in", "-i", out.name, "-c", fmt.Sprint(len(sent)), "-w", path)
		capture.Await("listening on")
		a.expectAll(t, "forwarded", in, sent)
		if capture.Result(); !slices.EqualFunc(rig.ReadFrames(path), sent, bytes.Equal) {
			t.Errorf("what left %s differs from what came in", out.name)
		}
	}
	a.stop()
}

func doctorDescribesThePort(t *testing.T, g *guest) {
	doctor := rig.Program + " doctor --queues 2 --input dpdk:" + vmxnet3.address()
	out := g.run(doctor)
	for _, want := range []string{"net_vmxnet3; burst mode", "4096 descriptors to receive", "275µs at 10 Gbit/s", "9000;", "over 2 queues", "numa"} {
		if !strings.Contains(out, want) {
			t.Errorf("it does not say %q:\n%s", want, out)
		}
	}
	a := g.dpdkAgent("", vmxnet3)
	if out := g.run(doctor); !strings.Contains(out, "another program has it") {
		t.Errorf("beside an agent it says:\n%s", out)
	}
	a.stop()
}

func littleMemory(t *testing.T, g *guest, frames traffic) {
	for _, n := range []nic{e1000e, vmxnet3} {
		a := g.dpdkAgent("", n)
		a.Await(`(?s)scatter=true.*small buffers.* MB of mbufs`)
		// QEMU's vmxnet3 cannot chain, and counts an error.
		if got := a.deliver(n, frames.jumbo); got.measured+got.dropped != len(frames.jumbo) || n == e1000e && got.dropped > 0 {
			t.Errorf("%s: %+v", n.name, got)
		}
		a.stop()
	}
}

func (g *guest) interfaceOf(n nic) string {
	out := g.run("echo name=$(ls /sys/bus/pci/devices/" + n.address() + "/virtio*/net)")
	_, rest, _ := strings.Cut(out, "name=")
	return strings.Fields(rest)[0]
}

func xdpOnVirtio(t *testing.T, g *guest, frames traffic) {
	name := g.interfaceOf(virtio)
	g.run("ip link set " + name + " mtu 9000 up")
	a := g.agent("--input xdp:" + name)
	a.Await("mode=native,copy queues=2")
	a.expectAll(t, "assorted", virtio, slices.Concat(frames.small, frames.tagged, frames.multicast, frames.jumbo))
	got := a.overload(virtio, func() { g.sendToKernel(virtio, name, slices.Repeat(frames.small, 12)) })
	if result := a.stop(); got.dropped == 0 || got.measured+got.dropped > got.sent || !result.DropsUnknown {
		t.Errorf("under overload %+v, and at the end %+v", got, result)
	}
	t.Logf("under overload: %+v", got)
	g.run("ip link set " + name + " down")
}

func xdpOnABond(t *testing.T, g *guest, frames traffic) {
	g.lab.Run("ip link set virtio mtu 1500")
	g.run("modprobe bonding max_bonds=0", "ip link add bond0 type bond mode 802.3ad miimon 100",
		"ip link set "+g.interfaceOf(virtio)+" master bond0", "ip link set "+g.interfaceOf(spare)+" master bond0", "ip link set bond0 up")
	a := g.agent("--input xdp:bond0")
	a.expectAll(t, "the first member's", virtio, frames.small)
	a.expectAll(t, "the second member's", spare, frames.small)

	// The bond learns its partner's address only if LACP still reaches it.
	partner := []byte{2, 0, 0, 0, 0, 0x77}
	lacp := slices.Concat([]byte{1, 0x80, 0xC2, 0, 0, 2}, partner, []byte{0x88, 9, 1, 1, 1, 20, 0, 1}, partner, []byte{0, 1, 0, 1, 0, 1, 0x3D}, make([]byte, 91))
	rig.Eventually(t, "the bond to hear LACP", func() bool {
		g.lab.Send(spare.name, [][]byte{lacp}, 0)
		return strings.Contains(g.run("cat /proc/net/bonding/bond0"), "02:00:00:00:00:77")
	})
	a.stop()
}
