//go:build dpdk

package dpdk

/*
#include <stdlib.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include "shim.h"
*/
import "C"

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unsafe"

	"github.com/sketchtap/sketchtap/dataplane"
)

type port struct {
	id      C.uint16_t
	traits  traits
	queues  []*queue
	cpus    []int
	patient bool
	closed  bool

	setup     Setup
	holds     int    // frames that a queue can keep waiting; 0 if unknown
	topSpeed  uint64 // stands in while the link's is unknown
	blind     bool
	busyPoll  bool
	formerMTU C.uint16_t
	counters  ownCounters
}

func startPorts(options Options) ([]*port, error) {
	ports := make([]*port, len(options.Ports))
	for i, name := range options.Ports {
		id, err := findPort(name)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(ports[:i], func(p *port) bool { return p.id == id }) {
			return nil, fmt.Errorf("DPDK port %s is given twice", name)
		}
		ports[i] = &port{id: id, cpus: cpusNear(id), patient: bool(C.st_port_reads_file(id))}
	}
	for i, p := range ports {
		peer := C.uint16_t(C.ST_NO_PORT)
		if options.Forward {
			peer = ports[1-i].id
		}
		if err := p.start(options, peer); err != nil {
			return nil, fmt.Errorf("DPDK port %s: %w", options.Ports[i], err)
		}
	}
	return ports, nil
}

func findPort(name string) (C.uint16_t, error) {
	var id C.uint16_t
	if number, err := strconv.ParseUint(name, 10, 16); err == nil {
		if id = C.uint16_t(number); C.rte_eth_dev_is_valid_port(id) != 0 {
			return id, nil
		}
	}
	cName := C.CString(name)
	defer C.free(unsafe.Pointer(cName))
	if C.rte_eth_dev_get_port_by_name(cName, &id) == 0 {
		return id, nil
	}

	var known []string
	for other := C.rte_eth_find_next(0); other < C.RTE_MAX_ETHPORTS; other = C.rte_eth_find_next(other + 1) {
		var text [C.RTE_ETH_NAME_MAX_LEN]C.char
		C.rte_eth_dev_get_name_by_port(other, &text[0])
		known = append(known, fmt.Sprintf("%d (%s)", other, C.GoString(&text[0])))
	}
	if len(known) == 0 {
		return 0, fmt.Errorf("no DPDK port %s: the EAL found none; bind a NIC to vfio-pci or give --vdev in --eal", name)
	}
	return 0, fmt.Errorf("no DPDK port %s: there is only %s", name, strings.Join(known, ", "))
}

func cpusNear(id C.uint16_t) []int {
	node, main := C.rte_eth_dev_socket_id(id), C.rte_get_main_lcore()
	var lcores []C.uint
	for lcore := C.rte_get_next_lcore(^C.uint(0), 0, 0); lcore < C.RTE_MAX_LCORE; lcore = C.rte_get_next_lcore(lcore, 0, 0) {
		lcores = append(lcores, lcore)
	}
	penalty := func(lcore C.uint) (sum int) {
		if node >= 0 && C.int(C.rte_lcore_to_socket_id(lcore)) != node {
			sum += 2
		}
		if lcore == main {
			sum++
		}
		return sum
	}
	slices.SortStableFunc(lcores, func(a, b C.uint) int { return cmp.Compare(penalty(a), penalty(b)) })
	cpus := make([]int, len(lcores))
	for i, lcore := range lcores {
		cpus[i] = int(C.st_lcore_cpu(lcore))
	}
	return cpus
}

func (p *port) CPUs() []int   { return p.cpus }
func (p *port) Patient() bool { return p.patient }

func (p *port) Queues() []dataplane.Source {
	sources := make([]dataplane.Source, len(p.queues))
	for i, q := range p.queues {
		sources[i] = q
	}
	return sources
}

func (p *port) Close() error {
	if p.closed {
		return nil
	}
	p.closed = true
	stopped := C.rte_eth_dev_stop(p.id)
	if p.traits.sharesLink {
		stopped = cmp.Or(stopped, C.rte_eth_dev_set_mtu(p.id, p.formerMTU))
	}
	if rc := cmp.Or(stopped, C.rte_eth_dev_close(p.id)); rc < 0 {
		return fmt.Errorf("stop DPDK port %d: %w", p.id, syscall.Errno(-rc))
	}
	return nil
}
