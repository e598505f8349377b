//go:build dpdk

#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>

#include <rte_devargs.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_malloc.h>

#include "shim.h"

int st_eal_init(int argc, char **argv)
{
	rte_openlog_stream(stderr); // rather than syslog as well
	return rte_eal_init(argc, argv) < 0 ? -rte_errno : 0;
}

int st_thread_register(void)
{
	prctl(PR_SET_TIMERSLACK, 1000); // or a nap takes 50 µs longer than was asked
	return rte_thread_register() < 0 ? -rte_errno : 0;
}

int st_lcore_cpu(unsigned lcore)
{
	rte_cpuset_t set = rte_lcore_cpuset(lcore);
	for (int cpu = 0; cpu < CPU_SETSIZE; cpu++)
		if (CPU_ISSET(cpu, &set))
			return cpu;
	return -1;
}

int st_capabilities(uint16_t port, struct st_capabilities *out)
{
	struct rte_eth_dev_info info;
	int rc = rte_eth_dev_info_get(port, &info);
	if (rc < 0)
		return rc;
	*out = (struct st_capabilities){
		.driver = info.driver_name,
		.max_mtu = info.max_mtu,
		.max_frame = info.max_rx_pktlen,
		.rx_queues = info.max_rx_queues,
		.tx_queues = info.max_tx_queues,
		.rx = {info.rx_desc_lim.nb_min, info.rx_desc_lim.nb_max, info.rx_desc_lim.nb_align},
		.tx = {info.tx_desc_lim.nb_min, info.tx_desc_lim.nb_max, info.tx_desc_lim.nb_align},
		.scatter = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER,
		.sends_chains = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
		.rss = info.flow_type_rss_offloads,
	};
	for (uint32_t rest = info.speed_capa & ~RTE_ETH_LINK_SPEED_FIXED; rest != 0; rest &= rest - 1) {
		static const uint32_t speeds[] = {100, 1000, 2500, 5000, 10000, 20000, 25000, 40000, 50000, 56000, 100000, 200000, 400000};
		for (unsigned i = 0; i < RTE_DIM(speeds); i++)
			if (rte_eth_speed_bitflag(speeds[i], RTE_ETH_LINK_FULL_DUPLEX) == (rest & -rest))
				out->top_megabits = RTE_MAX(out->top_megabits, speeds[i]);
	}
	return 0;
}

#define TRY(name, call)          \
	do {                     \
		*step = name;    \
		int rc = (call); \
		if (rc < 0)      \
			return rc; \
	} while (0)

int st_port_start(uint16_t port, const struct st_plan *plan, struct rte_mempool **pool, const char **step)
{
	static unsigned pools; // one that a failed start has left may still be in a queue
	char name[RTE_MEMPOOL_NAMESIZE];
	snprintf(name, sizeof(name), "sketchtap%u", pools++);
	int node = rte_eth_dev_socket_id(port);
	*pool = rte_pktmbuf_pool_create(name, plan->mbufs, RTE_MIN(plan->cache, plan->mbufs / 2), 0, plan->buffer + RTE_PKTMBUF_HEADROOM, node);
	TRY("allocate its mbufs", *pool ? 0 : -rte_errno);

	struct rte_eth_conf conf = {
		.rxmode = {
			.mq_mode = plan->rss ? RTE_ETH_MQ_RX_RSS : RTE_ETH_MQ_RX_NONE,
			.mtu = plan->mtu,
			.offloads = plan->scatter ? RTE_ETH_RX_OFFLOAD_SCATTER : 0,
		},
		.txmode.offloads = plan->send_chains ? RTE_ETH_TX_OFFLOAD_MULTI_SEGS : 0,
		.rx_adv_conf.rss_conf.rss_hf = plan->rss,
	};
	TRY("configure its queues", rte_eth_dev_configure(port, plan->rx_queues, plan->tx_queues, &conf));
	if (plan->confirm_mtu)
		TRY("have its MTU, which the physical function needs first", rte_eth_dev_set_mtu(port, plan->mtu));
	for (uint16_t q = 0; q < plan->rx_queues; q++)
		TRY("set up a receive queue", rte_eth_rx_queue_setup(port, q, plan->rx_ring, node, NULL, *pool));
	for (uint16_t q = 0; q < plan->tx_queues; q++)
		TRY("set up a transmit queue", rte_eth_tx_queue_setup(port, q, plan->tx_ring, node, NULL));
	TRY("start it", rte_eth_dev_start(port));
	return 0;
}

int st_port_status(uint16_t port, struct st_status *status)
{
	struct rte_eth_stats stats;
	struct rte_eth_link link;

	status->removed = rte_eth_dev_is_removed(port);
	int rc = rte_eth_stats_get(port, &stats);
	if (rc < 0 || (rc = rte_eth_link_get_nowait(port, &link)) < 0)
		return rc;
	status->missed = stats.imissed;
	status->errors = stats.ierrors;
	status->no_buffer = stats.rx_nombuf;
	status->up = link.link_status == RTE_ETH_LINK_UP;
	status->megabits = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return 0;
}

bool st_port_reads_file(uint16_t port)
{
	struct rte_eth_dev_info info;
	if (rte_eth_dev_info_get(port, &info) < 0)
		return false;
	const struct rte_devargs *given = rte_dev_devargs(info.device);
	return given && given->args && strstr(given->args, "rx_pcap=") && !strstr(given->args, "infinite_rx=1");
}

struct st_queue *st_queue_new(uint16_t port, uint16_t index, uint16_t peer)
{
	struct st_queue *queue = rte_zmalloc_socket(NULL, sizeof(*queue), RTE_CACHE_LINE_SIZE, rte_eth_dev_socket_id(port));
	if (queue) {
		queue->port = port;
		queue->index = index;
		queue->peer = peer;
	}
	return queue;
}
