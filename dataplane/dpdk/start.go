//go:build dpdk

package dpdk

/*
#include <rte_ethdev.h>
#include "shim.h"
*/
import "C"

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"
)

// These do not compile unless the plan's numbers are DPDK's.
var (
	_ [burstSize]byte = [C.ST_BURST]byte{}
	_ [0]byte         = [rssIP ^ C.RTE_ETH_RSS_IP | (rssTCP ^ C.RTE_ETH_RSS_TCP) | (rssUDP ^ C.RTE_ETH_RSS_UDP) | (rssSCTP ^ C.RTE_ETH_RSS_SCTP) |
		(rssL2 ^ C.RTE_ETH_RSS_L2_PAYLOAD) | (rssPPPoE ^ C.RTE_ETH_RSS_PPPOE) | (rssMPLS ^ C.RTE_ETH_RSS_MPLS)]byte{}
)

func (p *port) start(options Options, peer C.uint16_t) error {
	var offered C.struct_st_capabilities
	if rc := cmp.Or(C.st_capabilities(p.id, &offered), C.rte_eth_dev_get_mtu(p.id, &p.formerMTU)); rc < 0 { //nolint:gocritic // it sees cgo's own code
		return fmt.Errorf("cannot read its capabilities: %w", syscall.Errno(-rc))
	}
	limits := func(l C.struct_st_ring_limits) ringLimits {
		return ringLimits{int(l.least), int(l.most), int(l.multiple)}
	}
	driver := C.GoString(offered.driver)
	plans, err := plansFor(capabilities{
		driver: driver, maxMTU: int(offered.max_mtu), maxFrame: int(offered.max_frame),
		rxQueues: int(offered.rx_queues), txQueues: int(offered.tx_queues), rx: limits(offered.rx), tx: limits(offered.tx),
		scatter: bool(offered.scatter), rss: rssTypes(offered.rss),
	}, options)
	if err != nil {
		return err
	}
	p.traits, p.topSpeed, p.busyPoll = drivers[driver], uint64(offered.top_megabits)*1e6, options.BusyPoll
	p.setup.Driver = driver

	// The other port may have had to scatter, and a virtual one does so unasked.
	sendChains := options.Forward && bool(offered.sends_chains)
	best := p.follow(plans[0], sendChains)
	if best != nil {
		if len(plans) == 1 || p.follow(plans[1], sendChains) != nil {
			return best
		}
		p.warn(fmt.Sprintf("it has small buffers, which suits most drivers less, because with large ones it %v", best))
	}
	p.takeEverything()
	p.counters = findOwnCounters(p.id, p.traits)

	for index := range C.uint16_t(p.setup.Queues) {
		state := C.st_queue_new(p.id, index, peer)
		if state == nil {
			return fmt.Errorf("cannot allocate a queue: %w", syscall.ENOMEM)
		}
		p.queues = append(p.queues, &queue{state})
	}
	p.fitNap(0)
	return nil
}

func (p *port) warn(text string) { p.setup.Warnings = append(p.setup.Warnings, text) }

// follow starts the port, and notes what the driver made of the plan.
func (p *port) follow(chosen plan, sendChains bool) error {
	wish := C.struct_st_plan{
		mtu: C.uint32_t(chosen.mtu), mbufs: C.uint32_t(chosen.mbufs), cache: poolCache, buffer: C.uint16_t(chosen.buffer),
		rx_queues: C.uint16_t(chosen.rxQueues), tx_queues: C.uint16_t(chosen.txQueues),
		rx_ring: C.uint16_t(chosen.rxRing), tx_ring: C.uint16_t(chosen.txRing), rss: C.uint64_t(chosen.rss),
		scatter: C.bool(chosen.scatter), send_chains: C.bool(sendChains), confirm_mtu: C.bool(p.traits.jumboNeedsHost && chosen.mtu > usualMTU),
	}
	pool, step := new(*C.struct_rte_mempool), new(*C.char)
	switch rc := C.st_port_start(p.id, &wish, pool, step); {
	case rc < 0 && *pool == nil:
		return fmt.Errorf("cannot allocate its %d MB of mbufs: %w", chosen.poolMegabytes(), syscall.Errno(-rc))
	case rc < 0:
		return fmt.Errorf("cannot %s: %w", C.GoString(*step), syscall.Errno(-rc))
	}

	if p.traits.deviceSizes {
		chosen.rxRing = min(chosen.rxRing, int(C.rte_mempool_in_use_count(*pool))/chosen.rxQueues)
		chosen.holds, chosen.txRing = chosen.rxRing, 0
	}
	var mtu C.uint16_t
	var mode C.struct_rte_eth_burst_mode // stays empty if the driver does not say
	C.rte_eth_dev_get_mtu(p.id, &mtu)
	C.rte_eth_rx_burst_mode_get(p.id, 0, &mode)
	p.holds, p.blind, p.setup = chosen.holds, chosen.blind, Setup{
		Driver: p.setup.Driver, BurstMode: C.GoString(&mode.info[0]), Queues: chosen.rxQueues,
		RxDescriptors: chosen.rxRing, TxDescriptors: chosen.txRing, MTU: int(mtu),
		Mbufs: chosen.mbufs, MbufBytes: chosen.buffer, Scatter: chosen.scatter,
		RSS: chosen.rss.names(), Node: int(C.rte_eth_dev_socket_id(p.id)), Warnings: chosen.warnings,
	}
	return nil
}

// takeEverything asks for multicast too, which promiscuous mode leaves out on some NICs.
func (p *port) takeEverything() {
	unicast, multicast := C.rte_eth_promiscuous_enable(p.id), C.rte_eth_allmulticast_enable(p.id)
	unsupported := -C.int(syscall.ENOTSUP)
	switch {
	case unicast == unsupported && p.traits.virtual: // it has no filter
	case unicast < 0:
		p.warn(fmt.Sprintf("it cannot be promiscuous (%v), so it sees only the frames that are addressed to it", syscall.Errno(-unicast)))
	case multicast < 0 && multicast != unsupported:
		p.warn(fmt.Sprintf("it cannot be made to take all multicast (%v), so it may miss some", syscall.Errno(-multicast)))
	}
	if p.traits.needsTrust {
		p.warn("a virtual function sees other hosts' frames only after: ip link set PHYSICAL vf N trust on")
	}
}

func (p *port) Setup() Setup {
	status, _ := p.Status() // the speed stays unknown
	setup := p.setup
	setup.RSS, setup.Warnings = slices.Clone(setup.RSS), slices.Clone(setup.Warnings)
	setup.Speed, setup.Lasts, setup.Nap = p.timing(status.Speed)
	return setup
}

// poolMegabytes is about what the pool takes of the hugepages.
func (p *plan) poolMegabytes() int {
	const overhead = 384 // an mbuf's headers and headroom
	return (p.mbufs*(p.buffer+overhead) + 1<<20 - 1) >> 20
}
